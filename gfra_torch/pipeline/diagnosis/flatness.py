"""Whether `evidence`'s model holds: flat channels, at the levels that are stated."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.codebook import Codebook
from gfra_torch.core.tensors import identity_like, power
from gfra_torch.pipeline.diagnosis.signals import Signals

# What is tried beside flat channels: delays in samples, and carrier offsets in cycles a window.
_DELAYS, _CYCLES = (-0.4, 0.6), (-0.25, 0.25)
# A departure counts from this many standard errors.
_ERRORS = 5.0
# Levels may be off within these. Choosing the senders pulls the noise down and the gains up.
_NOISE, _GAINS = (-0.35, 0.15), (-0.1, 0.9)


class Departure(NamedTuple):
    """How far the samples pull one part of the model, and that in standard errors."""

    size: float
    errors: float

    def beyond(self, lowest: float, highest: float) -> bool:
        """Whether it lies outside these, and is no chance."""
        return abs(self.errors) > _ERRORS and not lowest <= self.size <= highest


class Departures(NamedTuple):
    """One step of Fisher's scoring, from the flat model with its senders.

    Attributes:
        noise, gains: Relative changes of their levels.
        delays, carrier: The shares of the signal that would have those which are tried.
    """

    noise: Departure
    gains: Departure
    delays: Departure
    carrier: Departure

    @classmethod
    def of(cls, signals: Signals, codebook: Codebook) -> "Departures":
        """For `signals` under the flat prior."""
        factor = signals.factor()
        whitener = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        whitener = whitener * signals.noise.rsqrt()[..., None]
        samples = whitener @ signals.samples
        noise = whitener @ whitener.mH * signals.noise[..., None]
        flat = identity_like(noise) - noise
        amplitudes = power(signals.waveforms).sum(2).sqrt()[..., None, None]
        parts = [noise, flat]
        for shapes in _changed(codebook):
            other = whitener @ (shapes[signals.columns] * amplitudes).flatten(2, 3).mT
            parts.append(other @ other.mH / shapes.shape[1] - flat)
        hears = power(signals.samples).mean((2, 3)) > 1e-9
        slopes = torch.view_as_real(torch.stack([part[hears] for part in parts])).flatten(1)
        size = samples.shape[3]
        surprise = (samples @ samples.mH - size * identity_like(noise))[hears]
        information = size * slopes @ slopes.T
        covariance = torch.linalg.inv(information + identity_like(information))
        steps = covariance @ slopes @ torch.view_as_real(surprise).flatten()
        errors = steps * covariance.diagonal().rsqrt()
        return cls(*map(Departure, steps.tolist(), errors.tolist()))

    def cause(self) -> str | None:
        """Words for the likeliest reason why the model does not hold, if there is one."""
        moves = {"delays": self.delays, "the UEs' carrier offsets": self.carrier}
        name = max(moves, key=lambda each: moves[each].errors)
        if moves[name].beyond(-torch.inf, 0):
            return name
        if self.noise.beyond(*_NOISE) or self.gains.beyond(*_GAINS):
            return "faint delays under loud signals, or gains and noise_power that are off"
        return None


def _changed(codebook: Codebook) -> tuple[Tensor, Tensor]:
    """[column, trial, symbol] in the order of time: the pilots when delayed, and when turned."""
    waveform = codebook.sent_on()
    pilots = codebook.matrix.T.to(torch.complex128)
    delays, cycles = pilots.real.new_tensor([_DELAYS, _CYCLES])
    delayed = waveform.copies(pilots, delays).mT
    turned = [waveform.turned(pilots, each / codebook.window_length) for each in cycles]
    return waveform.in_time(delayed), waveform.in_time(torch.stack(turned, 1))
