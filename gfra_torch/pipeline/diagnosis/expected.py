"""What each AP should have heard, given the senders that all APs found together."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import power
from gfra_torch.detection.activity_prior import probabilities
from gfra_torch.detection.ep.rounds import with_mode_snr
from gfra_torch.detection.priors.channel_prior import ChannelPrior, checked_parts
from gfra_torch.detection.windows import Windows
from gfra_torch.pipeline.diagnosis.samples import periodogram

# Each AP models its strongest columns, this many for each symbol. The others count as noise.
_COLUMNS = 2
_NOISE_STEPS = 12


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
    def of(cls, observation: Observation, log_odds: Tensor, prior: ChannelPrior) -> "Expected":
        """From the log-odds [batch, column] that a receiver found."""
        windows = Windows.of(observation)
        length = observation.codebook.window_length
        basis, shares = checked_parts(prior, windows)
        mode_snr = with_mode_snr(windows, shares).mode_snr
        assert mode_snr is not None
        belief = probabilities(windows.codebook, log_odds.double())
        variances = mode_snr * windows.to_aps(belief)[:, :, None]
        places = variances.sum(2).topk(min(_COLUMNS * length, variances.shape[3])).indices
        kept = variances[:, :, :-1].gather(
            3, places[:, :, None].expand(-1, -1, prior.num_modes, -1)
        )
        columns = places if windows.columns is None else windows.columns.gather(2, places)
        waveforms = (basis.shapes[columns] * kept.mT.sqrt()[..., None]).flatten(2, 3)
        in_time = observation.codebook.sent_on().in_time
        waveforms = in_time(waveforms)
        signal, directions = torch.linalg.eigh(waveforms.mT @ waveforms.conj())
        rest = (variances.sum((2, 3)) - kept.sum((2, 3))).clamp_min(0) / length
        return cls(
            in_time(windows.received, 2), directions, signal.clamp_min(0), 1 + rest[..., None]
        )

    @cached_property
    def energies(self) -> Tensor:
        """[batch, ap, symbol]: the samples' power along each direction."""
        return power(self.directions.mH @ self.samples).mean(-1)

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

    def gain_over_white(self, held: int) -> Tensor:
        """The log-likelihood of all samples over that of white ones, each at its likeliest level.

        Args:
            held: Symbols that were recorded. The others are 0, and outside the signal's span.
        """
        shaping = (self.signal / self.noise).log1p().sum(-1)
        narrowing = self.energies.mean(-1) / (self.scale * self.noise[..., 0])
        return (held * narrowing.log() - shaping)[self.hears].sum() * self.samples.shape[3]

    def tone_spectra(self, noise: Tensor) -> Tensor:
        """[batch, ap, frequency]: |aᴴC⁻¹z|²/aᴴC⁻¹a for each tone a. Senders leave it flat."""
        inverse = (noise[..., None] + self.signal).reciprocal()
        seen = periodogram(self.matrix(inverse) @ self.samples)
        factors = (self.directions * inverse.sqrt()[..., None, :]).to(torch.complex64)
        return seen / torch.stack([periodogram(window) for window in factors])

    def matrix(self, values: Tensor) -> Tensor:
        """[batch, ap, symbol, symbol]: U·diag(values)·Uᴴ."""
        return (self.directions * values[..., None, :]) @ self.directions.mH


def explained_nats(
    observation: Observation, log_odds: Tensor, prior: ChannelPrior, held: int | None = None
) -> float:
    """How much likelier these senders make the samples than white noise, less what naming them
    takes. It compares answers under different priors; `held` is as in `gain_over_white`."""
    book = observation.codebook
    gain = Expected.of(observation, log_odds, prior).gain_over_white(held or book.window_length)
    senders = probabilities(book, log_odds).sum(1)
    return float(gain - (senders * (1 + (book.num_columns / (senders + 1)).log())).sum())
