"""Whole receivers: throughput, latency, floors, and growth with the system's size."""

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
from gfra_torch.core.seeds import Draw
from gfra_torch.core.truth import Batch
from gfra_torch.detection.detector import run
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.experiments.bench.timing import median_seconds, timed_receiver
from gfra_torch.experiments.occasions.conformance import REQUIREMENTS, Case
from gfra_torch.ops.dictionary import Dictionary
from gfra_torch.packets.decoder import PacketReceiver
from gfra_torch.pipeline.front_end import without_covariance
from gfra_torch.planning.prediction.prediction import predict
from gfra_torch.prach.detector import PrachCorrelator, PrachDetector
from gfra_torch.prach.simulation import simulate
from gfra_torch.runtime.threads import on_threads, one_thread
from gfra_torch.simulation.scenario import Scenario

_OVERLOAD = 4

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

#: What format 0 leaves in real time, with an occasion in every subframe.
REAL_TIME_S = 1e-3
_OCCASIONS = 256


@torch.no_grad()
def _run(module: nn.Module, batch: Batch) -> None:
    run(module, batch.observation, batch.truth).score.cpu()  # waits for a GPU to finish


def _run_each(module: nn.Module, batch: Batch) -> None:
    for window in range(len(batch)):
        _run(module, batch[window])


def receiver_seconds(
    scenario: Scenario, names: list[str], num_windows: int, repeats: int, device: str = "cpu"
) -> dict[str, float]:
    """Seconds per window in a batch of this size, for the receivers and for the simulator."""
    batch = scenario.sample(num_windows, device=device)
    jobs: dict[str, Callable[[], object]] = {
        name: partial(_run, timed_receiver(name).to(device), batch) for name in names
    }

    def simulate(each: Scenario) -> None:
        each.sample(num_windows, device=device, draw="device").truth.offset[0, 0].item()  # waits

    jobs["(simulator)"] = partial(simulate, scenario)
    if not scenario.has_delays and scenario.gain_source is None and scenario.profile is None:
        jobs["(simulator, urban)"] = partial(simulate, scenario.replace(profile="urban"))
    seconds = median_seconds(jobs, repeats)
    return {name: total / num_windows for name, total in seconds.items()}


@torch.no_grad()
def backends(scenario: Scenario, names: list[str], device: str = "cpu") -> dict[str, str]:
    """The back end that each receiver runs on."""
    batch = scenario.sample(1, device=device)
    return {
        name: run(timed_receiver(name).to(device), batch.observation, batch.truth).backend
        for name in names
    }


def packet_seconds(
    scenario: Scenario, num_windows: int, repeats: int
) -> dict[str, tuple[float, float]]:
    """Seconds per window to deliver packets on one thread, in a batch and one window at a time.
    They have 80 bits, unless the scenario has its own."""
    scenario = scenario.replace(payload_bits=scenario.payload_bits or 80)
    profile = scenario.profile or "urban"
    load = min(_OVERLOAD * round(scenario.activity_rate * scenario.num_ues), scenario.num_ues)
    overloaded = scenario.replace(num_active=load, activity_probability=None, num_scheduled=0)
    cases = {
        "evidence": ("evidence", scenario),
        f"robust, {profile}": ("robust", scenario.replace(profile=profile)),
        f"evidence, {load} senders": ("evidence", overloaded),
    }
    found = {}
    for label, (name, each) in cases.items():
        module, batch = PacketReceiver(timed_receiver(name)), each.sample(num_windows)
        jobs = {"batch": partial(_run, module, batch), "alone": partial(_run_each, module, batch)}
        with one_thread():
            together, alone = median_seconds(dict(jobs), repeats).values()
        found[label] = together / num_windows, alone / num_windows
    return found


def space_seconds(num_windows: int, repeats: int) -> dict[str, tuple[float, float]]:
    """Seconds per window without the spatial covariance and with it, in a new drop each window."""
    found = {}
    for num_aps, num_antennas, snr_db in ((4, 8, -7), (16, 4, -4)):
        batch = Scenario(
            num_aps=num_aps,
            num_antennas=num_antennas,
            angular_spread_deg=10,
            power_control="target",
            target_snr_db=snr_db,
            max_power_mw=1e9,
        ).sample(num_windows)
        both = {"plain": Batch(without_covariance(batch.observation), batch.truth), "told": batch}
        for name in ("evidence", "robust"):
            module = timed_receiver(name)
            jobs = {key: partial(_run, module, each) for key, each in both.items()}
            plain, told = (s / num_windows for s in median_seconds(dict(jobs), repeats).values())
            found[f"{name}, {num_aps} × {num_antennas}"] = plain, told
    return found


def prediction_seconds(repeats: int) -> dict[str, float]:
    """Of `predict` at the paper's size."""
    scenarios = {
        "flat": Scenario(),
        "urban": Scenario(profile="urban"),
        "with directions": Scenario(angular_spread_deg=10),
        "with both": Scenario(profile="urban", angular_spread_deg=10),
    }
    return median_seconds({k: partial(predict, each) for k, each in scenarios.items()}, repeats)


def growth(scenario: Scenario, num_windows: int, repeats: int) -> dict[str, dict[str, float]]:
    """How many times longer a fixed number of iterations takes with ten times the UEs or APs."""
    larger = {
        "base": scenario,
        "10 times the UEs": scenario.replace(num_ues=10 * scenario.num_ues),
        "10 times the APs": scenario.replace(num_aps=10 * scenario.num_aps),
    }
    # More APs or UEs shift the power control, and with it the precision; a fixed SNR does not.
    fixed = {"power_control": "target", "target_snr_db": 5.0}
    batches = {name: each.replace(**fixed).sample(num_windows) for name, each in larger.items()}
    ratios = {}
    for name, count in (("vb", 30), ("evidence", 10)):
        module = timed_receiver(name, num_iterations=count, tolerance=0)
        seconds = median_seconds({k: partial(_run, module, b) for k, b in batches.items()}, repeats)
        ratios[name] = {size: seconds[size] / seconds["base"] for size in list(larger)[1:]}
    return ratios


def form_seconds(repeats: int) -> dict[int, dict[str, float]]:
    """Seconds for `evidence` on one window with each kernel form, as the table nears its limit."""
    found = {}
    for length in (24, 64, 128, 224):
        sizes = {"min_pilot_length": length - 4, "max_pilot_length": length}
        batch = (
            Scenario().replace(window_length=length, max_power_mw=240 / length, **sizes).sample(1)
        )
        modules = {"auto": Kernel(), "factored": Kernel("factored")}
        jobs = {
            k: partial(_run, timed_receiver("evidence", kernel=v), batch)
            for k, v in modules.items()
        }
        found[length] = median_seconds(dict(jobs), repeats)
    return found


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
