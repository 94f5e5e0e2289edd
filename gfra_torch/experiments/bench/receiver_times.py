"""Whole receivers: throughput, latency, and growth with the system's size."""

from functools import partial

import torch
from torch import nn

from gfra_torch.core.truth import Batch
from gfra_torch.detection.detector import run
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.experiments.bench.timing import median_seconds, timed_receiver
from gfra_torch.packets.decoder import PacketReceiver
from gfra_torch.pipeline.front_end import without_covariance
from gfra_torch.planning.prediction.prediction import predict
from gfra_torch.runtime.threads import one_thread
from gfra_torch.simulation.scenario import Scenario

_OVERLOAD = 4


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
    jobs = {name: partial(_run, timed_receiver(name).to(device), batch) for name in names}
    seconds = median_seconds(
        {**jobs, "(simulator)": partial(scenario.sample, num_windows)}, repeats
    )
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
