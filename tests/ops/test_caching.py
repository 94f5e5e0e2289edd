import errno
import importlib

import pytest
from numba.core.caching import IndexDataCacheFile

SOURCE = """
from gfra_torch.ops.numba.caching import entry_point

@entry_point
def twice(x):
    return 2 * x
"""


@pytest.fixture
def twice(tmp_path):
    """Loads a compiled function anew, as a fresh process would."""
    (tmp_path / "own.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("own", tmp_path / "own.py")
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module.twice

    return load


def test_a_full_disk_only_costs_the_cache(twice, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    assert twice()(4) == 8


def test_a_cache_that_was_cut_short_is_made_again(twice, tmp_path):
    twice()(1)
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:30])
    assert twice()(4) == 8
    assert index.stat().st_size > 30
