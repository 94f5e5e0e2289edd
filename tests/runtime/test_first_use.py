"""Small work does without code that is not compiled yet. Long work compiles it, and says so."""

import os
import subprocess
import sys

CODE = """
import pathlib, sys, torch, gfra_torch as gfra
small = gfra.Scenario(num_aps=4, num_ues=20, num_active=3)

def backend(name, **options):
    return gfra.receiver(name, **options)(small.sample(2).observation).backend

assert gfra.main("simulate --out r.npz --num-windows 2 --scenario.num_ues 40".split()) == 0
assert gfra.main("detect r.npz --out found.npz".split()) == 0
assert {backend(name) for name in ("robust", "vb", "vb-gamp", "unfolded-neural")} == {"torch"}
assert not list(pathlib.Path().rglob("*.nbc"))
print("small work is done", file=sys.stderr, flush=True)
"""
# vb-gamp has the least to compile.
LONG = {
    "a sweep": "gfra.evaluate(gfra.Experiment(['vb-gamp'], small, num_windows=1))",
    "many rounds": "backend('vb-gamp', num_iterations=10**4, tolerance=0.4)",
}


def stderr(code, folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_only_long_work_compiles_and_later_runs_take_what_it_left(tmp_path):
    after = "\nassert backend('vb-gamp') == 'compiled kernel'"
    for name, long_work in LONG.items():
        (folder := tmp_path / name).mkdir()
        small, long = stderr(CODE + long_work + after, folder).split("small work is done")
        assert (small.count("compiling"), long.count("compiling")) == (0, 1)
    assert "compiling" not in stderr(CODE.partition("assert")[0] + after, folder)
