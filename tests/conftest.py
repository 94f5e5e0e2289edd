import os

import pytest
from hypothesis import HealthCheck, settings

import gfra_torch as gfra
from gfra_torch.runtime import execution as compiler

if os.environ.get("GFRA_TEST_DEVICE") != "cuda":
    os.environ["TRITON_INTERPRET"] = "1"
compiler._WORTH_COMPILING = 0  # so that no test depends on what is cached

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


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
