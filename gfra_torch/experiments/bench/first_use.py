"""What a newcomer waits for: whole programs with nothing compiled, and with all of it."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from gfra_torch.experiments.bench.timing import median_seconds

_PROGRAMS = {
    "the README's lines": "batch = gfra.Scenario(profile='urban').sample(16, seed=0); "
    "gfra.receiver('robust')(batch.observation)",
    "gfra detect, 16 windows": "assert not gfra.main('detect r.npz --out found.npz'.split())",
}
_SIMULATE = "assert not gfra.main('simulate --out r.npz --scenario.profile urban'.split())"
_COMPILE = "from gfra_torch.runtime import compiler; compiler._WORTH_COMPILING = 0; "


def first_use_seconds(repeats: int) -> dict[str, tuple[float, float]]:
    """Each program's seconds from start to exit, with an empty cache and with a full one."""
    with tempfile.TemporaryDirectory() as folder:

        def python(code: str, full: bool) -> None:
            cache = Path(folder, "cache") if full else tempfile.mkdtemp(dir=folder)
            subprocess.run(
                [sys.executable, "-c", f"import gfra_torch as gfra; {code}"],
                cwd=folder,
                env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
                check=True,
                capture_output=True,
            )

        python(_COMPILE + "; ".join([_SIMULATE, *_PROGRAMS.values()]), full=True)
        found = {}
        for name, code in _PROGRAMS.items():
            jobs = {"first": partial(python, code, False), "later": partial(python, code, True)}
            seconds = median_seconds(dict(jobs), repeats)
            found[name] = seconds["first"], seconds["later"]
        return found
