"""What a prediction can model of a scenario, and its draws of the other senders."""

from collections.abc import Iterator
from dataclasses import fields

import torch
from torch import Tensor

from gfra_torch.core.errors import require
from gfra_torch.core.limits import MAX_SNR_DB, require_memory
from gfra_torch.core.seeds import Draw, uniform
from gfra_torch.planning.prediction.interference import Devices, Interference
from gfra_torch.simulation.sampling import Sampler
from gfra_torch.simulation.scenario import Scenario
from gfra_torch.simulation.settings.fault_settings import FaultSettings

_NOT_MODELLED = {
    "its fading is Rayleigh's, from the scenario's own paths": (
        "rician_factor",
        "rician_by_distance",
        "antenna_correlation",
        "channels",
        "paths",
        "channel_model",
    ),
    "its channels stay as they are within a window": ("speed_m_per_s",),
    "the bound is told the true gains, noise and covariances": (
        "gain_error_db",
        "gain_bias_db",
        "noise_error_db",
        "angle_error_deg",
        "phase_error_deg",
    ),
    "the bound knows all links of each UE": ("links_per_ap", "pilot_pool"),
    "its radios are ideal": ("adc_bits", *(field.name for field in fields(FaultSettings))),
}
# Draws that share their pilots and offsets, and the complex numbers that they may take.
_AT_ONCE, _NUMBERS = 16, 2**22


def require_modelled(scenario: Scenario) -> None:
    """Refuse, by name, each setting that a prediction would have to ignore."""
    require(isinstance(scenario, Scenario), f"expected a gfra.Scenario, got {scenario!r}")
    for why, names in _NOT_MODELLED.items():
        given = " or ".join(name for name in names if scenario.is_set(name))
        require(not given, f"predict does not model {given}: {why}; a sweep can simulate that")
    require(
        scenario.power_control != "active",
        "predict does not model power_control active: its powers depend on who sends",
    )
    require(
        scenario.spatial_covariance is not False or not scenario.has_directions,
        "predict does not model spatial_covariance false: the bound is told the covariances",
    )


def has_parts(scenario: Scenario) -> bool:
    """Whether links differ by more than their gains."""
    return scenario.has_delays or scenario.has_directions


def activity_probabilities(scenario: Scenario) -> tuple[Tensor, Tensor]:
    """[ue]: how often each UE sends, and the prior log-odds that the bound gives it."""
    own = scenario.activity_probability
    free = max(1, scenario.num_ues - scenario.num_scheduled)
    chance = torch.tensor(scenario.num_active / free if own is None else own, dtype=torch.float64)
    chance = chance.expand(scenario.num_ues).clone()
    odds = chance.logit()
    if not isinstance(own, list):
        odds = torch.full_like(chance, scenario.activity_rate).logit(1e-6)
    chance[: scenario.num_scheduled] = 1
    odds[: scenario.num_scheduled] = torch.inf
    return chance, odds


def load_draws(
    scenario: Scenario, num_draws: int, seed: int, num_tested: int, most: int
) -> Iterator[tuple[Devices, Tensor, Interference]]:
    """At `most` so many draws at a time: the UEs, which of them send [draw, ue], and their C."""
    parts = scenario.num_paths if scenario.symbols("delay_spread_ns") else 1
    rows = scenario.window_length
    if scenario.has_directions:
        parts, rows = parts * scenario.num_antennas, rows * scenario.num_antennas
    senders = round(scenario.activity_rate * scenario.num_ues)
    numbers = scenario.num_aps * rows * (rows + parts * (num_tested + senders))
    require_memory("predicting one window", 64 * numbers, "use fewer APs, antennas or UEs")
    size = max(1, min(_AT_ONCE, most, _NUMBERS // numbers))
    for index, first in enumerate(range(0, num_draws, size)):
        draw = Draw(seed, "calibration", index)
        sampler = Sampler(scenario, scenario.inputs, min(size, num_draws - first), draw)
        active = sampler.active
        if scenario.activity_probability is None and scenario.num_active:
            # Of a fixed number of senders, the UE that is tested is one.
            ranks = uniform(draw.generator("flaws"), *active.shape) * active
            ranks[:, : scenario.num_scheduled] = 0
            active = active.scatter(1, ranks.argmax(1, keepdim=True), False)
        devices = Devices.of(scenario, sampler, draw)
        require(
            devices.snr.max() <= 10 ** (MAX_SNR_DB / 10),
            f"a link lies more than {MAX_SNR_DB:.0f} dB over the noise; check the powers and gains",
        )
        yield devices, active, Interference(devices, active)
