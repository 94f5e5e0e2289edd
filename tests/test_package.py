import ast
import inspect
import os
import subprocess
import sys

from helpers import ROOT, SMALL_FLAGS

import gfra_torch as gfra

LAYERS = [
    "core",
    "runtime",
    "ops",
    "channel",
    "detection",
    "pipeline",
    "packets",
    "io",
    "access",
    "simulation",
    "planning",
    "catalog",
    "builder",
    "prach",
    "experiments",
    "training",
    "cli",
    "__init__",
    "__main__",
]


def python(code, *arguments, **options):
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_imports_run_one_way():
    def layer(name):
        return LAYERS.index(name)

    for path in (ROOT / "gfra_torch").rglob("*.py"):
        own = path.relative_to(ROOT / "gfra_torch").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gfra_torch."):
                assert layer(node.module.split(".")[1]) <= layer(own), f"{path}: {node.module}"


def test_every_public_name_exists_and_is_documented():
    """A dataclass makes up a docstring, and a subclass could inherit one, so the source is read."""
    named = [getattr(gfra, name) for name in gfra.__all__ if name != "RECEIVERS"]
    sources = {each.__name__: ast.parse(inspect.getsource(each)).body[0] for each in named}
    assert [name for name, source in sources.items() if not ast.get_docstring(source)] == []


def test_nothing_heavy_loads_before_it_is_needed():
    code = """
import contextlib, sys, gfra_torch as gfra
with contextlib.suppress(SystemExit):
    gfra.main(["--version"])
assert "torch" not in sys.modules
gfra.receiver("unfolded-vb"), gfra.Scenario(), gfra.evaluate
heavy = {"lightning", "matplotlib", "numba", "distributed", "sionna", "triton"}
assert not heavy & set(sys.modules)
"""
    assert python(code) == f"gfra {gfra.__version__}\n"


def test_a_built_wheel_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,), site = tmp_path.glob("*.whl"), tmp_path / "site"
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        site,
        wheel,
    ]
    subprocess.run(install, check=True, capture_output=True)
    assert (site / "gfra_torch/py.typed").exists()
    assert (site / "bin/gfra").exists()
    code = """
import sys, gfra_torch as gfra
small = " ".join(sys.argv[1:])
for command in (
    f"eval paper --backend torch --num-windows 1 --sweep.max_power_mw 1 --figures [] {small}",
    f"simulate --out r.npz --scenario.max_power_mw 1 {small}",
    "detect r.npz --receiver unfolded-vb --out found.csv",
    "train unfolded-evidence --trainer.max_epochs 1 --data.steps_per_epoch 1 --data.batch_size 1 "
    "--backend torch --data.validation_batches 1 --data.cases [{}] --data.ranges.max_power_mw 1 2",
):
    assert gfra.main(command.split()) == 0
print(gfra.__file__)
"""
    printed = python(code, *SMALL_FLAGS, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert printed.splitlines()[-1].startswith(str(site))
    assert (tmp_path / "runs/unfolded-evidence/best.safetensors").exists()


def test_only_parsers_ask_objects_what_they_have_and_nothing_chooses_by_a_name():
    parsers = (
        "core/errors.py",
        "core/options.py",
        "core/plain.py",
        "io/own_code.py",
        "io/named_arrays.py",
        "io/command_line.py",
        "simulation/settings/subject.py",
        "pipeline/wrapper.py",
        "simulation/inputs.py",
        "detection/detector.py",
    )

    def calls(node, *names):
        return isinstance(node, ast.Call) and getattr(node.func, "id", None) in names

    for path in (ROOT / "gfra_torch").rglob("*.py"):
        name = path.relative_to(ROOT / "gfra_torch").as_posix()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            where = f"{name}:{getattr(node, 'lineno', 0)}"
            assert name.startswith(parsers) or not calls(node, "getattr", "hasattr"), where
            if isinstance(node, ast.Subscript | ast.Attribute) and calls(node.value, "vars"):
                assert getattr(node, "attr", "") in ("items", "values"), where
            if isinstance(node, ast.Compare):
                assert "__name__" not in [getattr(n, "attr", "") for n in ast.walk(node)], where
            is_ours = name == "core/base_module.py"  # which tells a user's classes from ours
            assert is_ours or getattr(node, "attr", "") != "__module__", where
