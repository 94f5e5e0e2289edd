"""Finding the antennas that do not hear the senders, and leaving them out."""

import dataclasses
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.core.seeds import complex_normal
from gfra_torch.core.tensors import power
from gfra_torch.core.windowed import distinct
from gfra_torch.detection.levels import antenna_powers
from gfra_torch.pipeline.diagnosis.expected import Expected
from gfra_torch.pipeline.diagnosis.health import OF_ANTENNAS, Cause, Fault
from gfra_torch.pipeline.front_end import dropouts, frame_of, with_frame

# A dead antenna has less than these shares of the noise power and of the AP's loudest antenna's.
_OF_THE_NOISE, _OF_THE_LOUDEST = 0.2, 0.05
# What a copy does not share with its original is less than these shares of the noise and of its
# own power. Two sound antennas each have their own noise.
_OWN_NOISE, _OWN_POWER = 0.03, 0.01
_FEWEST_SAMPLES = 16
# The senders make a noisy antenna this many nats less likely than white samples, where they make
# another one as much likelier.
_NATS = 25.0
# Or it has this many times the noise of its AP's quieter antennas, with this many standard errors
# beyond, and the excess is this share of its power, on flat channels and with delays. What the
# model misses of a loud sender is a smaller share, but in a single window it can be this much more.
_NOISIER, _ERRORS, _MOST_FADING = 1.5, 4.0, 10.0
_FLAT_SHARE, _SHARE, _SHARE_IN_ONE = 0.02, 0.1, 0.6
# One that gains this share of the best one's nats from the senders is sound in any case.
_FOLLOWS = 0.8
# An antenna is suspect if it has this many times the power of its AP's median one.
_LOUD = 3.0


def plain_antenna_faults(received: Tensor) -> tuple[Fault, ...]:
    """The dead antennas and the copies in samples [batch, ap, symbol, antenna] over the noise."""
    streams = received.transpose(0, 1).flatten(1, 2).to(torch.complex128)
    if streams.shape[1] < _FEWEST_SAMPLES:
        return ()
    gram = streams.mH @ streams / streams.shape[1]
    level = gram.diagonal(dim1=1, dim2=2).real
    dead = (level < _OF_THE_NOISE) & (level < _OF_THE_LOUDEST * level.amax(1, keepdim=True))
    own = level[:, None] - power(gram) / (level[..., None] + 1e-300)  # of a column, beside a row
    alike = (own < _OWN_NOISE) & (own < _OWN_POWER * level[:, None]) & ~dead[..., None]
    copied = alike.triu(1).any(1) & ~dead
    return *_faults(dead, "dead antenna"), *_faults(copied, "copied antenna")


def noisy_antennas(expected: Expected, known: Iterable[Fault], is_flat: bool) -> tuple[Fault, ...]:
    """Those that do not follow the senders which the AP's others follow, or that have far more
    noise than the others. Antennas with a `known` fault are neither judged nor compared with."""
    _, num_aps, length, num_antennas = expected.samples.shape
    judged = sound_antennas(known, num_aps, num_antennas).to(expected.samples.device)
    gains = expected.gains_over_white().sum(0).where(judged, 0)
    best = gains.amax(1, keepdim=True)
    deaf = (gains < -_NATS) & (best > _NATS)

    # By their medians over the windows: a loud sender that was missed is there in only a few.
    hears = expected.hears[..., None]
    noise, level = (
        each.where(hears, torch.nan).nanmedian(0).values
        for each in (expected.likeliest_noise(expected.by_antenna), expected.by_antenna.mean(2))
    )
    usual = noise.where(judged & ~deaf, torch.nan).nanquantile(0.25, 1, True, interpolation="lower")
    usual = usual.clamp_min(1)
    count = hears.sum(0).clamp_min(1)
    chance = (_ERRORS * (2 / (length * count)).sqrt()).exp()
    # The noise shows only along the directions that the senders leave free.
    free = (usual / (usual + expected.signal)).square().mul(hears).sum((0, 2))[:, None]
    chance = chance.maximum(1 + _ERRORS * (2 / free).sqrt())
    # Far above the stated noise, what is left is the model's misfit, which fades like its sender.
    fading = usual.sqrt().clamp_max(_MOST_FADING)
    loud = noise > _NOISIER * chance * fading * usual
    share = _FLAT_SHARE + _SHARE_IN_ONE / count**2 if is_flat else _SHARE + _SHARE_IN_ONE / count
    loud &= noise - usual > share * level
    loud &= (gains < _FOLLOWS * best) | (best < _NATS)
    return _faults(judged & (deaf | loud), "noisy antenna")


def loud_antennas(observation: Observation) -> tuple[Fault, ...]:
    """Suspects. They may as well have a strong sender that has faded at the others."""
    powers = antenna_powers(observation)
    upper_median = -(-powers).nanmedian(1, keepdim=True).values
    return _faults(powers > _LOUD * upper_median, "noisy antenna")


def sound_antennas(faults: Iterable[Fault], num_aps: int, num_antennas: int) -> Tensor:
    """[ap, antenna], bool."""
    sound = torch.ones(num_aps, num_antennas, dtype=torch.bool, device="cpu")
    for fault in faults:
        if fault.cause in OF_ANTENNAS:
            sound[fault.ap, int(fault.size)] = False
    return sound


def _faults(marked: Tensor, cause: Cause) -> tuple[Fault, ...]:
    return tuple(Fault(ap, cause, antenna) for ap, antenna in marked.nonzero().tolist())


@dataclass(frozen=True)
class Selection:
    """A front-end step that keeps each AP's `sound` [ap, antenna] antennas, or all if it has none.

    APs keep one size, so one with fewer antennas left is filled up with zeros, at its old power.

    Attributes:
        keeps_size: Put white noise in place of the faulty antennas, for a receiver that goes by
            their number. Zeros would make it overconfident.
        noise_power: [ap], of that noise, if it is not the observation's own.
    """

    sound: Tensor
    keeps_size: bool
    noise_power: Tensor | None = None

    def __call__(self, observation: Observation) -> Observation:
        if self.sound.all():
            return observation
        if self.keeps_size:
            return self._with_noise(observation)
        matrices = self._matrices().to(observation.received)
        covariance = observation.spatial_covariance
        if covariance is not None:
            own = matrices.mT[:, None] @ distinct(covariance) @ matrices[:, None]
            own = own + 1e-9 * torch.eye(own.shape[-1]).to(own)
            own = own / own.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
            covariance = own.expand(len(covariance), *own.shape[1:])
        block = observation.received_data
        return dataclasses.replace(
            observation,
            received=_times(observation.received, matrices),
            received_data=None if block is None else _times(block, matrices),
            spatial_covariance=covariance,
        )

    def restored(self, estimate: Estimate) -> Estimate:
        """With all antennas again. The channels of those that were left out are 0."""
        if self.sound.all() or not estimate.has_channels:
            return estimate
        matrices = self._matrices().to(estimate.mean)
        back = matrices.mT / matrices.real.amax((1, 2), keepdim=True).square()
        fields = estimate.channels, estimate.mean, estimate.mode_mean
        channels, mean, mode_mean = (_times(each, back) for each in fields)
        return dataclasses.replace(estimate, channels=channels, mean=mean, mode_mean=mode_mean)

    def _with_noise(self, observation: Observation) -> Observation:
        """Each window's noise follows from its own samples, and so not from its batch."""
        frames = frame_of(observation)
        signs = (observation.received.real > 0).numpy(force=True)
        generators = (torch.Generator().manual_seed(zlib.crc32(each.tobytes())) for each in signs)
        noise = torch.stack([complex_normal(each, *frames.shape[1:]) for each in generators])
        level = ~dropouts(observation) * (
            1.0 if observation.extra_noise is None else 1 + observation.extra_noise
        )
        if self.noise_power is not None:
            level = level * self.noise_power.to(level.device) / observation.noise_power
        noise = noise.to(frames) * level.sqrt()[..., None, None].to(frames.real)
        return with_frame(observation, frames.where(self._kept().to(frames.device)[:, None], noise))

    def _kept(self) -> Tensor:
        return self.sound | ~self.sound.any(1, keepdim=True)

    def _matrices(self) -> Tensor:
        """[ap, antenna, kept]."""
        sound = self._kept()
        if self.keeps_size:
            return sound.float().diag_embed()
        counts = sound.sum(1)
        size = int(counts.max())
        is_placed = sound.cumsum(1)[..., None] - 1 == torch.arange(size, device=sound.device)
        return (is_placed & sound[..., None]) * (size / counts).sqrt()[:, None, None]


def _times(values: Tensor, matrices: Tensor) -> Tensor:
    """[batch, ap, ..., antenna] by each AP's matrix."""
    return torch.einsum("bl...a,lak->bl...k", values, matrices).contiguous()
