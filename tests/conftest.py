import os
import subprocess
import sys
from pathlib import Path

import compile_once
import pytest
from hypothesis import HealthCheck, settings

import gfra_torch as gfra

if os.environ.get("GFRA_TEST_DEVICE") != "cuda":
    os.environ["TRITON_INTERPRET"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    """Once for each version of the loops, and before any worker starts."""
    if os.environ.get("PYTEST_XDIST_WORKER") or os.environ.get("GFRA_TEST_DEVICE"):
        return
    from gfra_torch.ops.numba import caching

    stamp = (
        Path(caching.__file__).parent / f"__pycache__/{sys.version_info[1]}-{caching._sources()}"
    )
    if not stamp.exists():
        command = [sys.executable, compile_once.__file__]
        running = [subprocess.Popen([*command, part]) for part in compile_once.PARTS]
        assert [each.wait() for each in running] == [0, 0]
        stamp.touch()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `gfra` in an empty folder. Returns stdout, or the message of an expected failure."""
    monkeypatch.chdir(tmp_path)

    def run(*words, fails=False):
        before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
        capsys.readouterr()
        status = gfra.main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert status == (2 if fails else 0), err
        if not fails:
            return out
        after = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
        assert after == before, "bad input must leave every file as it was"
        assert "Traceback" not in err
        return err.splitlines()[-1]

    return run
