"""A UE's SINRs beside drawn sets of other senders. No fading and no noise is drawn.

A link whose paths are the columns of A, with a spatial covariance F·Fᴴ, adds B·Bᴴ to C, where
B = A ⊗ F. Its SINRs are the eigenvalues of S = BᴴC⁻¹B. With no directions B = A, and each counts
once for each antenna.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gfra_torch.channel.beams import with_floor
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.seeds import Draw, uniform
from gfra_torch.core.tensors import along, first_marked, identity_like, pick, power
from gfra_torch.planning.prediction.tails import Sinrs
from gfra_torch.simulation.deployment import Deployment
from gfra_torch.simulation.path_delays import Delays
from gfra_torch.simulation.sampling import Sampler
from gfra_torch.simulation.scattering import scattering_of
from gfra_torch.simulation.scenario import Scenario

# Each UE's strongest links get their eigenvalues. A weaker one is one Gamma variable of the same
# mean and variance.
_EXACT_LINKS = 4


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
