"""The detector of preambles beside the plain correlator."""

from collections.abc import Callable
from functools import partial

from gfra_torch.core.seeds import Draw
from gfra_torch.experiments.bench.timing import median_seconds
from gfra_torch.experiments.occasions.conformance import REQUIREMENTS, Case
from gfra_torch.prach.preamble_detector import PrachCorrelator, PrachDetector
from gfra_torch.prach.simulated_occasions import simulate
from gfra_torch.runtime.threads import one_thread

#: What format 0 leaves in real time, with an occasion in every subframe.
REAL_TIME_S = 1e-3
_OCCASIONS = 256


def prach_seconds(repeats: int) -> dict[str, tuple[float, float]]:
    """An occasion's time for the detector and the correlator: two antennas, and one thread."""
    found = {}
    for name in ("0", "B4-30"):
        cell = REQUIREMENTS[name].cell
        for case in (Case("no sender", name, 1, 2), Case("one at 0 dB", name, 1, 2, snr_db=0.0)):
            received = simulate(cell, case.senders(_OCCASIONS, Draw(0)), 2, False, Draw(0))
            jobs: dict[str, Callable[[], object]] = {
                "joint": partial(PrachDetector(cell), received),
                "plain": partial(PrachCorrelator(cell), received),
            }
            with one_thread():
                seconds = median_seconds(jobs, repeats)
            label = f"format {cell.format}, {case.name}"
            found[label] = seconds["joint"] / _OCCASIONS, seconds["plain"] / _OCCASIONS
    return found
