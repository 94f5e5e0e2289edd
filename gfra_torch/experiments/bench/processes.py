"""What needs a process of its own to be measured: peak memory, and a newcomer's wait."""

import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

from gfra_torch.core.observation import Observation
from gfra_torch.experiments.bench.timing import median_seconds, timed_receiver
from gfra_torch.experiments.engine.job import Running
from gfra_torch.experiments.frames.job import UnsourcedExperiment
from gfra_torch.experiments.study import evaluate
from gfra_torch.experiments.windows.job import Experiment
from gfra_torch.runtime.threads import one_thread
from gfra_torch.simulation.scenario import Scenario

T = TypeVar("T")
LARGE = Scenario(
    num_ues=2000, num_active=100, window_length=128, min_pilot_length=120, max_pilot_length=128
)
_SWEEP_MARKS = (1024, 10_016, 50_016, 100_000)

_PROGRAMS = {
    "the README's lines": "batch = gfra.Scenario(profile='urban').sample(16, seed=0); "
    "gfra.receiver('robust')(batch.observation)",
    "gfra detect, 16 windows": "assert not gfra.main('detect r.npz --out found.npz'.split())",
}
_SIMULATE = "assert not gfra.main('simulate --out r.npz --scenario.profile urban'.split())"
_COMPILE = "from gfra_torch.runtime import execution; execution._WORTH_COMPILING = 0; "


def large_system() -> tuple[float, float | None]:
    """Seconds and peak bytes for `evidence` on one window of `LARGE`, in a process of its own."""
    return _in_new_process(_measure_large)


def city(name: str, square_km: int) -> tuple[float, float, float | None]:
    """One window at the paper's density, with 128 links for each AP, in a process of its own:
    seconds to simulate it, seconds to detect, and peak bytes."""
    return _in_new_process(partial(_measure_city, name, square_km))


def sweep_memory() -> dict[int, float | None]:
    """Peak bytes of a saved sweep as it passes ever more windows, in a process of its own."""
    return _in_new_process(_measure_sweep)


def unsourced(num_frames: int) -> tuple[float, float | None]:
    """The median seconds, on one thread, for a frame of 100 senders at one AP of 50 antennas, and
    peak bytes, in a process of its own."""
    return _in_new_process(partial(_measure_unsourced, num_frames))


def _measure_unsourced(num_frames: int) -> tuple[float, float | None]:
    experiment = UnsourcedExperiment(
        Scenario(num_aps=1, num_antennas=50), eb_n0_db=-12.8, num_frames=num_frames + 1
    )
    job = experiment.job(Running())
    with one_thread():
        seconds = [job.run(0, frame, [0])[0].seconds for frame in range(num_frames + 1)]
    return statistics.median(seconds[1:]), _peak_bytes()


def _in_new_process(measure: Callable[[], T]) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure).result()


def _measure_large() -> tuple[float, float | None]:
    began = time.perf_counter()
    timed_receiver("evidence")(LARGE.sample(1).observation)
    return time.perf_counter() - began, _peak_bytes()


def _measure_city(name: str, square_km: int) -> tuple[float, float, float | None]:
    def window(area: int) -> Observation:
        sizes = {"num_aps": 20 * area, "num_ues": 200 * area, "num_active": 20 * area}
        scenario = Scenario().replace(**sizes, area_side_m=1000 * area**0.5, links_per_ap=128)
        return scenario.sample(1).observation

    module = timed_receiver(name)
    module(window(1))  # loads the compiled code
    began = time.perf_counter()
    observation = window(square_km)
    drawn = time.perf_counter()
    module(observation)
    return drawn - began, time.perf_counter() - drawn, _peak_bytes()


def _measure_sweep() -> dict[int, float | None]:
    peaks: dict[int, float | None] = {}

    def note(done: int, _: int) -> None:
        if done in _SWEEP_MARKS:
            peaks[done] = _peak_bytes()

    with tempfile.TemporaryDirectory() as folder:
        evaluate(
            Experiment(["unfolded-evidence"], num_windows=_SWEEP_MARKS[-1]), folder, progress=note
        )
    return peaks


def _peak_bytes() -> float | None:
    """The most resident memory so far, on Linux.

    Not getrusage's figure: that starts from the peak of the process that launched this one.
    """
    status = Path("/proc/self/status")
    peak = status.read_text().partition("VmHWM:")[2] if status.exists() else ""
    return 1024 * float(peak.split()[0]) if peak else None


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
