"""What each AP should have heard, given the senders that all APs found together."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gfra_torch.detection.signals import Signals
from gfra_torch.pipeline.diagnosis.samples import periodogram

_NOISE_STEPS = 12


@dataclass(frozen=True)
class Expected:
    """Samples Z and their covariance C = noise·I + U·diag(signal)·Uᴴ, in double precision, and in
    the order of time.

    Attributes:
        samples: [batch, ap, symbol, antenna].
        directions, signal: [batch, ap, symbol, symbol] and [batch, ap, symbol].
        by_antenna: [batch, ap, symbol, antenna], the samples' power along each direction.
        noise: [batch, ap, 1], with what the model leaves out.
    """

    samples: Tensor
    directions: Tensor
    signal: Tensor
    by_antenna: Tensor
    noise: Tensor

    @classmethod
    def of(cls, signals: Signals) -> "Expected":
        """The same model, along its own directions."""
        return cls(signals.samples, *signals.spectra(), signals.noise)

    @cached_property
    def energies(self) -> Tensor:
        """[batch, ap, symbol]: the mean of `by_antenna` over the antennas."""
        return self.by_antenna.mean(-1)

    @cached_property
    def variances(self) -> Tensor:
        """[batch, ap, symbol]: C's eigenvalues."""
        return self.noise + self.signal

    def gains_over_white(self) -> Tensor:
        """[batch, ap, antenna]: each one's log-likelihood over that of white samples, both at
        their likeliest level. It is 0 where there are none."""
        variances = self.variances[..., None]
        before, after = self.by_antenna.mean(2), (self.by_antenna / variances).mean(2)
        gains = variances.shape[2] * (before / after).log() - variances.log().sum(2)
        return gains.where(before > 1e-9, 0)

    @cached_property
    def hears(self) -> Tensor:
        """[batch, ap], bool: false where an AP lost the window, or has been given no say."""
        return self.energies.mean(-1) > 1e-9

    @cached_property
    def scale(self) -> Tensor:
        """[batch, ap]: the likeliest factor on all of C."""
        return (self.energies / self.variances).mean(-1)

    def likeliest_noise(self, energies: Tensor) -> Tensor:
        """[batch, ap, n], for `energies` [batch, ap, symbol, n] and with the signal as it is."""
        noise = energies.mean(2, keepdim=True).maximum(self.noise[..., None])
        for _ in range(_NOISE_STEPS):
            inverse = (noise + self.signal[..., None]).reciprocal()
            ratio = (energies * inverse.square()).sum(2) / inverse.sum(2)
            noise = (noise * ratio[:, :, None]).clamp_min(0.1)
        return noise[:, :, 0]

    def log_likelihood(self, noise: Tensor, gain: Tensor | float) -> Tensor:
        """[batch, ap], per antenna, for another noise and a factor on all of C, [batch, ap, 1]."""
        variances = gain * (noise + self.signal) + 1e-30
        return -(variances.log() + self.energies / variances).sum(-1)

    def tone_spectra(self, noise: Tensor) -> Tensor:
        """[batch, ap, frequency]: |aᴴC⁻¹z|²/aᴴC⁻¹a for each tone a. Senders leave it flat."""
        inverse = (noise[..., None] + self.signal).reciprocal()
        seen = periodogram(self.matrix(inverse) @ self.samples)
        factors = (self.directions * inverse.sqrt()[..., None, :]).to(torch.complex64)
        return seen / torch.stack([periodogram(window) for window in factors])

    def matrix(self, values: Tensor) -> Tensor:
        """[batch, ap, symbol, symbol]: U·diag(values)·Uᴴ."""
        return (self.directions * values[..., None, :]) @ self.directions.mH
