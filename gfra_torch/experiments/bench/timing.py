"""Timing on a machine whose speed drifts."""

import statistics
import time
from collections.abc import Callable

from gfra_torch.builder import receiver
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.receiver import Receiver
from gfra_torch.runtime.execution import Compiler


def median_seconds(jobs: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Each job's median time. Jobs take turns, so drift hits all alike; a first turn warms up."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def timed_receiver(name: str, **options: object) -> Receiver:
    """One that compiles whatever it can use, however little work it is given."""
    return configured(receiver(name, **options), compiler=Compiler.for_long_work())
