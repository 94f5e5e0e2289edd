"""Whole receivers in floors: the time of the kernel's two real products for one window."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import nn

from gfra_torch.core.observation import Observation
from gfra_torch.experiments.bench.timing import median_seconds, timed_receiver
from gfra_torch.ops.dictionary import Dictionary
from gfra_torch.runtime.threads import on_threads, one_thread
from gfra_torch.simulation.scenario import Scenario

_TIMED = {
    "evidence": None,
    "unfolded-evidence": None,
    "robust": "urban",
    "unfolded-robust": "urban",
    "unfolded-neural": "urban",
    "auto": "urban",
}
_PRODUCTS = 10
_SPACING_HZ = 30e3
#: The sizes of the literature on one massive array. Every UE arrives at 0 dB a symbol.
ONE_ARRAY = Scenario(
    num_aps=1,
    num_antennas=64,
    num_ues=2000,
    num_active=100,
    window_length=100,
    pilot_length=100,
    area_side_m=250,
    power_control="target",
    target_snr_db=0,
)
_ONE_ARRAY_WINDOWS = 4


class Floors(NamedTuple):
    """A window's time in a batch on one thread, and two other times over that one."""

    milliseconds: float
    floors: float
    one_at_a_time: float
    two_threads_on_a_busy_machine: float


@torch.no_grad()
def receiver_floors(scenario: Scenario, num_windows: int, repeats: int) -> dict[str, Floors]:
    """`evidence` in the scenario, and `robust` in its urban form, with their unfolded versions."""
    flat = scenario.sample(num_windows).observation
    table = Dictionary(flat.codebook, torch.complex64).table
    variance = torch.ones(num_windows, scenario.num_aps, len(table))
    found = {}
    for name, profile in _TIMED.items():
        module = timed_receiver(name)
        windows = scenario.replace(profile=profile or scenario.profile).sample(num_windows)
        batched = partial(module, windows.observation)
        jobs: dict[str, Callable[[], object]] = {
            "floor": lambda: sum((variance @ table @ table.T).ndim for _ in range(_PRODUCTS)),
            "batch": batched,
            "single": partial(
                _one_at_a_time, module, [windows.observation[n] for n in range(num_windows)]
            ),
        }
        with one_thread():
            idle = median_seconds(jobs, repeats)
        with _one_of_two_cores_taken():
            busy = median_seconds({str(n): on_threads(n)(batched) for n in (1, 2)}, repeats)
        found[f"{name}, {profile}" if profile else name] = Floors(
            1e3 * idle["batch"] / num_windows,
            _PRODUCTS * idle["batch"] / idle["floor"],
            idle["single"] / idle["batch"],
            busy["2"] / busy["1"],
        )
    return found


@torch.no_grad()
def one_array_floors(names: list[str], repeats: int) -> dict[str, tuple[float, float]]:
    """Milliseconds and floors for a window of `ONE_ARRAY` on one thread. With no table, a floor is
    D·Γ·Dᴴ, C⁻¹·D and the product of that with the samples."""
    observation = ONE_ARRAY.sample(_ONE_ARRAY_WINDOWS).observation
    matrix = observation.codebook.matrix.to(observation.received)
    adjoint = matrix.mH.resolve_conj().contiguous()

    def floor() -> None:
        for _ in range(_PRODUCTS):
            for samples in observation.received[:, 0]:
                samples.mT @ ((matrix @ adjoint) @ matrix)

    jobs: dict[str, Callable[[], object]] = {
        n: partial(timed_receiver(n), observation) for n in names
    }
    with one_thread():
        seconds = median_seconds(jobs | {"floor": floor}, repeats)
    return {
        name: (1e3 * seconds[name] / len(observation), _PRODUCTS * seconds[name] / seconds["floor"])
        for name in names
    }


@torch.no_grad()
def grid_seconds(scenario: Scenario, num_windows: int, repeats: int) -> dict[str, float]:
    """`robust`'s time for an urban window on one thread, on each waveform at the same bandwidth."""
    module = timed_receiver("robust")
    length = scenario.window_length
    rate_hz = length * _SPACING_HZ
    urban = scenario.replace(profile=scenario.profile or "urban", bandwidth_hz=rate_hz)
    scenarios = {"single carrier": urban}
    for count in (count for count in (1, 2) if length % count == 0):
        scenarios[f"{length // count} × {count}"] = urban.replace(
            num_subcarriers=length // count, subcarrier_spacing_hz=count * _SPACING_HZ
        )
    jobs: dict[str, Callable[[], object]] = {
        name: partial(module, each.sample(num_windows).observation)
        for name, each in scenarios.items()
    }
    with one_thread():
        return {name: time / num_windows for name, time in median_seconds(jobs, repeats).items()}


def _one_at_a_time(module: nn.Module, windows: list[Observation]) -> None:
    for window in windows:
        module(window)


@contextmanager
def _one_of_two_cores_taken() -> Iterator[None]:
    """Keep to two cores, where the system allows it, beside a process that never waits."""
    cores = os.sched_getaffinity(0) if sys.platform == "linux" else None
    if cores:
        os.sched_setaffinity(0, sorted(cores)[:2])
    # It ends by itself if this process is killed.
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(10**5))"
    rival = subprocess.Popen([sys.executable, "-c", spin])
    try:
        yield
    finally:
        rival.kill()
        rival.wait()
        if cores:
            os.sched_setaffinity(0, cores)
