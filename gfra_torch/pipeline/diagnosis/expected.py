"""What each AP should have heard, given the senders that all APs found together."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import identity_like, power
from gfra_torch.detection.activity_prior import probabilities
from gfra_torch.detection.channel_prior import ChannelPrior, checked_parts
from gfra_torch.detection.windows import Windows
from gfra_torch.pipeline.diagnosis.samples import periodogram

# Each AP models its strongest columns, up to this many for each symbol, and no more than hold this
# share of its noise. The others count as noise.
_COLUMNS, _FAINT = 2, 0.02

_NOISE_STEPS = 12


class Signals(NamedTuple):
    """Samples Z and their covariance C = noise·I + A·Aᴴ, in double precision and in time order.

    Attributes:
        samples, waveforms: [batch, ap, symbol, antenna], and A [batch, ap, symbol, link·mode].
        columns: [batch, ap, link].
        noise: [batch, ap, 1], with what the model leaves out.
        naming: The nats that it takes to say who sent.
    """

    samples: Tensor
    waveforms: Tensor
    columns: Tensor
    noise: Tensor
    naming: float

    @classmethod
    def of(cls, observation: Observation, log_odds: Tensor, prior: ChannelPrior) -> "Signals":
        """From the log-odds [batch, column] that a receiver found."""
        windows = Windows.of(observation)
        book = observation.codebook
        length = book.window_length
        basis, shares = checked_parts(prior, windows)
        belief = probabilities(book, log_odds.double())
        strength = windows.snr * windows.to_aps(belief)
        count = min(_COLUMNS * length, max(1, int((strength > _FAINT).sum(2).max())))
        strongest, places = strength.topk(count)
        columns = places if windows.columns is None else windows.columns.gather(2, places)
        classes = windows.per_column(shares.classes).gather(2, places)
        kept = shares.table.mT[classes, columns][..., :-1] * strongest[..., None]
        in_time = book.sent_on().in_time
        waveforms = in_time((basis.shapes[columns] * kept.sqrt()[..., None]).flatten(2, 3)).mT
        rest = (strength.sum(2) - kept.sum((2, 3))).clamp_min(0) / length
        senders = belief.sum(1)
        naming = float((senders * (1 + (book.num_columns / (senders + 1)).log())).sum())
        return cls(in_time(windows.received, 2), waveforms, columns, 1 + rest[..., None], naming)

    def factor(self) -> Tensor:
        """[batch, ap, symbol, symbol], of C over the noise, by Cholesky."""
        signal = self.waveforms @ self.waveforms.mH / self.noise[..., None]
        return torch.linalg.cholesky(signal + identity_like(signal))

    def explained_nats(self, held: int) -> float:
        """The log-likelihood of all samples over that of white ones, each AP's at its likeliest
        level, less `naming`. It compares answers under different priors.

        Args:
            held: Symbols that were recorded. The others are 0, and outside the signal's span.
        """
        factor = self.factor()
        whitened = torch.linalg.solve_triangular(factor, self.samples, upper=False)
        before, after = (power(each).mean((2, 3)) for each in (self.samples, whitened))
        shaping = 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
        gains = (held * (before / after).log() - shaping)[before > 1e-9]
        return float(gains.sum()) * self.samples.shape[3] - self.naming


@dataclass(frozen=True)
class Expected:
    """Samples Z and their covariance C = noise·I + U·diag(signal)·Uᴴ, in double precision, and in
    the order of time.

    Attributes:
        samples: [batch, ap, symbol, antenna].
        directions, signal: [batch, ap, symbol, symbol] and [batch, ap, symbol].
        noise: [batch, ap, 1], with what the model leaves out.
    """

    samples: Tensor
    directions: Tensor
    signal: Tensor
    noise: Tensor

    @classmethod
    def of(cls, signals: Signals) -> "Expected":
        """The same model, along its own directions."""
        signal, directions = torch.linalg.eigh(signals.waveforms @ signals.waveforms.mH)
        return cls(signals.samples, directions, signal.clamp_min(0), signals.noise)

    @cached_property
    def _by_antenna(self) -> Tensor:
        return power(self.directions.mH @ self.samples)

    @cached_property
    def energies(self) -> Tensor:
        """[batch, ap, symbol]: the samples' power along each direction."""
        return self._by_antenna.mean(-1)

    def gains_over_white(self) -> Tensor:
        """[batch, ap, antenna]: each one's log-likelihood over that of white samples, both at
        their likeliest level. It is 0 where there are none."""
        variances = (self.noise + self.signal)[..., None]
        before, after = self._by_antenna.mean(2), (self._by_antenna / variances).mean(2)
        gains = variances.shape[2] * (before / after).log() - variances.log().sum(2)
        return gains.where(before > 1e-9, 0)

    @cached_property
    def hears(self) -> Tensor:
        """[batch, ap], bool: false where an AP lost the window, or has been given no say."""
        return self.energies.mean(-1) > 1e-9

    @cached_property
    def scale(self) -> Tensor:
        """[batch, ap]: the likeliest factor on all of C."""
        return (self.energies / (self.noise + self.signal)).mean(-1)

    def likeliest_noise(self) -> Tensor:
        """[batch, ap], with the signal as it is."""
        energies = self.energies
        noise = energies.mean(-1, keepdim=True).maximum(self.noise)
        for _ in range(_NOISE_STEPS):
            inverse = (noise + self.signal).reciprocal()
            ratio = (energies * inverse.square()).sum(-1) / inverse.sum(-1)
            noise = (noise * ratio[..., None]).clamp_min(0.1)
        return noise[..., 0]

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
