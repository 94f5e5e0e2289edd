"""A UE's SINRs beside drawn sets of other senders. No fading and no noise is drawn.

A link whose paths are the columns of A, with a spatial covariance F·Fᴴ, adds B·Bᴴ to C, where
B = A ⊗ F. Its SINRs are the eigenvalues of S = BᴴC⁻¹B. With no directions B = A, and each counts
once for each antenna.

Both tails of a UE's log-likelihood ratio at the detection bound, by the saddle point.

With x the SINRs of its links' independent parts, and G ~ Gamma(shape) for each,

    λ = Σ w·G − Σ shape·ln(1 + x),    w = x if it sends, and x/(1 + x) if it does not.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.channel.beams import with_floor
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.errors import require
from gfra_torch.core.limits import MAX_SNR_DB, require_memory
from gfra_torch.core.seeds import Draw, uniform
from gfra_torch.core.tensors import along, first_marked, identity_like, pick, power
from gfra_torch.simulation.deployment import Deployment
from gfra_torch.simulation.fading import scattering_of
from gfra_torch.simulation.path_delays import Delays
from gfra_torch.simulation.sampling import Sampler
from gfra_torch.simulation.scenario import Scenario, require_stages_followed
from gfra_torch.simulation.settings.radios import FaultSettings

_NEWTON_STEPS = 6
_FAINTEST = 1e-12

# Each UE's strongest links get their eigenvalues. A weaker one is one Gamma variable of the same
# mean and variance.
_EXACT_LINKS = 4

_NOT_MODELLED = {
    "its fading is Rayleigh's, from the scenario's own paths": (
        "rician_factor",
        "rician_by_distance",
        "antenna_correlation",
        "channels",
        "paths",
        "channel_model",
        "fading",
    ),
    "its UEs send independently": ("activity",),
    "its channels stay as they are within a window": ("speed_m_per_s",),
    "the bound is told the true gains, noise and covariances": (
        "gain_error_db",
        "gain_bias_db",
        "noise_error_db",
        "angle_error_deg",
        "phase_error_deg",
    ),
    "the bound knows all links of each UE": ("links_per_ap", "pilot_pool"),
    "its radios are ideal": ("radio", "adc_bits", *(field.name for field in fields(FaultSettings))),
}
# Draws that share their pilots and offsets, and the complex numbers that they may take.
_AT_ONCE, _NUMBERS = 16, 2**22


class Sinrs(NamedTuple):
    """`values` and `shapes`, [..., part], in double precision."""

    values: Tensor
    shapes: Tensor

    def miss(self, threshold: Tensor) -> Tensor:
        """[...]: P(λ ≤ threshold) if the UE sends."""
        return (
            _deviate(self.values, self.shapes, threshold + self._cost()).neg().mul(0.5**0.5).erfc()
            / 2
        )

    def false_alarm(self, threshold: Tensor) -> Tensor:
        """[...]: P(λ > threshold) if it does not."""
        weights = self.values / (1 + self.values)
        return _deviate(weights, self.shapes, threshold + self._cost()).mul(0.5**0.5).erfc() / 2

    def _cost(self) -> Tensor:
        return (self.shapes * self.values.log1p()).sum(-1)


def _deviate(weights: Tensor, shapes: Tensor, level: Tensor) -> Tensor:
    """The z with P(Σ w·G ≤ level) ≈ Φ(z): Lugannani and Rice's formula in Barndorff-Nielsen's form,
    which stays a probability."""
    poles = weights.clamp_min(_FAINTEST).reciprocal()
    total = level.clamp_min(_FAINTEST**2)
    # 1/K' is concave and nearly straight, so Newton's steps fall to the root from this start.
    saddle = (poles - shapes / total[..., None]).amin(-1)
    for _ in range(_NEWTON_STEPS):
        tilted = (poles - saddle[..., None]).reciprocal()
        terms = shapes * tilted
        slope, bend = terms.sum(-1), (terms * tilted).sum(-1)
        saddle = saddle - slope * (slope / total - 1) / bend
    tilted = (poles - saddle[..., None]).reciprocal()
    terms = shapes * tilted.square()
    bend = terms.sum(-1)
    cumulant = -(shapes * (-saddle[..., None] / poles).log1p()).sum(-1)
    root = saddle.sign() * (2 * (saddle * total - cumulant)).clamp_min(0).sqrt()
    at_the_mean = (terms * tilted).sum(-1) / (3 * bend**1.5)
    correction = ((saddle * bend.sqrt() / root).log() / root).where(root.abs() > 1e-3, at_the_mean)
    return (root + correction).where(level > 0, -torch.inf)


@dataclass(frozen=True)
class Devices:
    """Some draws of devices that may send.

    Attributes:
        snr: [draw, ap, ue].
        pilots, carrier: [ue, symbol] at a random offset, and [ue]; all these draws share them.
    """

    scenario: Scenario
    codebook: Codebook
    site: Deployment
    snr: Tensor
    delays: Delays | None
    pilots: Tensor
    carrier: Tensor

    @classmethod
    def of(cls, scenario: Scenario, sampler: Sampler, draw: Draw) -> "Devices":
        """The scenario's UEs."""
        codebook = sampler.codebook
        places, turns = uniform(draw.generator("carrier"), 2, scenario.num_ues)
        places[: scenario.num_scheduled] = 0
        pilots = codebook.matrix.T[codebook.first_column + (places * codebook.num_offsets).long()]
        carrier = (2 * turns - 1) * scenario.in_force("frequency_offset_hz") / scenario.bandwidth_hz
        return cls(
            scenario, codebook, sampler.site, sampler.snr(), sampler.delays(), pilots, carrier
        )

    def waves(self, ues: Tensor) -> tuple[Tensor, Tensor]:
        """For `ues` [draw or 1, n]: B at ρ = 1, [draw or 1, ap or 1, n, row, part], and ρ."""
        waveform = self.codebook.sent_on(self.scenario.roll_off)
        waves = self.pilots[ues][:, None, :, :, None]
        if self.delays is not None:
            delays, shares = (along(each, ues[:, None]).float() for each in self.delays[:2])
            waves = (
                waveform.copies(waves[..., 0].to(torch.complex64), delays)
                * shares.sqrt()[..., None, :]
            )
        if self.carrier.any():
            waves = waveform.turned(waves.mT, self.carrier[ues][:, None, :, None].to(waves.real)).mT
        waves = waves.to(torch.complex128)
        snr = along(self.snr, ues[:, None])
        site = self.site
        angles = site.distance_m, site.azimuth, site.elevation
        distance_m, azimuth, elevation = (
            None if each is None else along(each.expand_as(self.snr), ues[:, None])
            for each in angles
        )
        own = Deployment(snr, distance_m, azimuth=azimuth, elevation=elevation)
        if (scattering := scattering_of(self.scenario, own)) is not None:
            factor = torch.linalg.cholesky(with_floor(scattering.covariance))
            waves = waves[..., :, None, :, None] * factor[..., None, :, None, :]
            waves = waves.flatten(-2).flatten(-3, -2)
        return waves, snr


class Interference:
    """C of each draw and AP, for the `active` [draw, ue] of some devices."""

    def __init__(self, devices: Devices, active: Tensor) -> None:
        senders = first_marked(active)
        waves, snr = devices.waves(senders)
        amplitude = (snr * pick(active, senders)[:, None]).sqrt()
        columns = (waves * amplitude[..., None, None]).transpose(2, 3).flatten(3)
        covariance = columns @ columns.mH
        identity = identity_like(covariance)
        factor = torch.linalg.cholesky(identity + covariance)
        self.whitener = torch.linalg.solve_triangular(factor, identity, upper=False)

    def sinrs(self, devices: Devices, ues: Tensor, is_within: Tensor) -> Sinrs:
        """[draw, n, part] of `ues` [n]. Those marked in `is_within` [draw, n] leave C first."""
        waves, snr = devices.waves(ues[None])
        columns = waves.transpose(2, 3).flatten(3)
        whitened = self.whitener @ (columns[0, 0] if columns.shape[:2] == (1, 1) else columns)
        size = waves.shape[-1]
        if size == 1:
            values = (snr * power(whitened).sum(2)).mT
            shapes = torch.ones_like(values)
        else:
            whitened = whitened.unflatten(3, (-1, size)).permute(0, 3, 1, 2, 4)
            values, shapes = _eigenvalues(whitened.mH @ whitened * snr.mT[..., None, None])
        left_out = values / (1 - values).clamp_min(torch.finfo(values.dtype).eps)
        repeats = 1 if devices.scenario.has_directions else devices.scenario.num_antennas
        return Sinrs(left_out.where(is_within[..., None], values), shapes * repeats)


def _eigenvalues(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Of S [draw, ue, ap, part, part]: [draw, ue, value], and how often each counts."""
    trace = matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    order = trace.argsort(-1, descending=True)
    exact = (
        torch.linalg.eigvalsh(along(matrices, order[..., :_EXACT_LINKS])).flatten(2).clamp_min(0)
    )
    trace, squares = (
        each.gather(2, order[..., _EXACT_LINKS:]).clamp_min(1e-100)
        for each in (trace, power(matrices).sum((-2, -1)))
    )
    shapes = (trace.square() / squares).clamp(1, matrices.shape[-1])
    return torch.cat([exact, trace / shapes], -1), torch.cat([torch.ones_like(exact), shapes], -1)


def require_modelled(scenario: Scenario) -> None:
    """Refuse, by name, each setting that a prediction would have to ignore."""
    require(isinstance(scenario, Scenario), f"expected a gfra.Scenario, got {scenario!r}")
    require_stages_followed(scenario, "predict")
    for why, names in _NOT_MODELLED.items():
        given = " or ".join(name for name in names if scenario.is_set(name))
        require(not given, f"predict does not model {given}: {why}; a sweep can simulate that")
    require(
        scenario.power_control != "active",
        "predict does not model power_control active: its powers depend on who sends; "
        "choose another rule, or simulate it in a sweep",
    )
    require(
        scenario.spatial_covariance is not False or not scenario.has_directions,
        "predict does not model spatial_covariance false: the bound is told the covariances; "
        "leave it out",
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


def grant_free(scenario: Scenario) -> Tensor:
    """[ue], bool: those of which receivers are not told whether they send."""
    return activity_probabilities(scenario)[1].isfinite()


def numbers_in_a_draw(scenario: Scenario, num_tested: int) -> int:
    """The complex numbers that testing so many UEs takes. Too many are refused."""
    parts = _parts_of_a_link(scenario)
    rows = scenario.window_length * (scenario.num_antennas if scenario.has_directions else 1)
    senders = round(scenario.activity_rate * scenario.num_ues)
    numbers = scenario.num_aps * rows * (rows + parts * (num_tested + senders))
    products = scenario.num_aps * num_tested * parts**2
    offsets = scenario.window_length - scenario.pilot_length_range[0] + 1
    dictionary = scenario.window_length * scenario.num_ues * offsets
    sizes = ["num_aps", "num_ues", "window_length"]
    sizes += ["num_antennas"] * scenario.has_directions
    sizes += ["num_paths"] * bool(scenario.symbols("delay_spread_ns"))
    require_memory(
        "one draw of the prediction",
        64 * (numbers + products) + 16 * dictionary + scenario.bytes_per_window,
        f"lower {', '.join(sizes[:-1])} or {sizes[-1]}",
    )
    return numbers


def sinrs_of_a_ue(scenario: Scenario) -> int:
    """How many `Interference.sinrs` gives for each."""
    return scenario.num_aps + min(scenario.num_aps, _EXACT_LINKS) * (_parts_of_a_link(scenario) - 1)


def _parts_of_a_link(scenario: Scenario) -> int:
    paths = scenario.num_paths if scenario.symbols("delay_spread_ns") else 1
    return paths * (scenario.num_antennas if scenario.has_directions else 1)


def load_draws(
    scenario: Scenario, num_draws: int, seed: int, num_tested: int, most: int
) -> Iterator[tuple[Devices, Tensor, Interference]]:
    """At `most` so many draws at a time: the UEs, which of them send [draw, ue], and their C."""
    size = max(1, min(_AT_ONCE, most, _NUMBERS // numbers_in_a_draw(scenario, num_tested)))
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
            f"a link lies more than {MAX_SNR_DB:.0f} dB over the noise; lower the power, or check "
            "the gains and the noise",
        )
        yield devices, active, Interference(devices, active)
