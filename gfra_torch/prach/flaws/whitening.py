"""One linear map for each AP that leaves a flawed occasion's noise white."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from gfra_torch.core.windowed import Windowed
from gfra_torch.prach.flaws import levels
from gfra_torch.prach.flaws.tones import Tones, find_tones_and_leakage, without
from gfra_torch.prach.zones import mean_power

# Before any sender is taken out, only a subcarrier with so many times the mean power is a tone's.
_SPUR = 16.0
_ZERO = 1e-7
# The sharp ends of the band make a loud spell ring into the quiet time, and those of a repetition
# do the same along the band. That ringing passes for preambles. So beyond this ratio of levels,
# this share at either end is tapered.
_RINGS, _TAPERED = 30.0, 0.06
#: A place whose noise is raised by less is not counted as jammed.
_JAMMED = 2.0


@dataclass(frozen=True, repr=False)
class Whitening(Windowed):
    """Tones are projected out, then each subcarrier is weighted, and then each sample in time.

    Attributes:
        shapes, number, loudest, leaks: As in `Tones`.
        band: [occasion, ap, subcarrier], 1 where the noise is at its clean level.
        time: [occasion, ap, repetition, sample], the same, and 0 where samples are lost.
    """

    shapes: Tensor
    number: Tensor
    loudest: Tensor
    leaks: Tensor
    band: Tensor
    time: Tensor

    @classmethod
    def at_first(cls, received: Tensor) -> "Whitening":
        """Only what no senders can look like: loud tones, and gaps."""
        tones = find_tones_and_leakage(
            received, levels.along_band(received).median(-1, True).values + 1e-30
        )
        lost = levels.is_lost(levels.along_time(received))
        band = _taper(received.shape[-1], _is_cut(lost, received), received)
        return cls._of(tones, band, _kept(lost))

    @classmethod
    def of(cls, received: Tensor, signal: Tensor, left: Tensor) -> "Whitening":
        """From what the senders' `signal` leaves of the occasions; `left` is as for `is_flawed`."""
        rest = received - signal
        _, _, num_antennas, count, length = rest.shape
        before, after = (levels.blocks(levels.along_time(each)) for each in (received, rest))
        # Taking a sender out adds power only where its samples never came.
        lost = (before < after / 2) | (before < _ZERO * before.mean(-1, keepdim=True))
        tones = find_tones_and_leakage(rest, _floor(signal, left))
        rest = without(rest, tones.shapes)
        scale = mean_power(rest.flatten(3)).clamp_min(1e-30).rsqrt()[..., None, None]
        rest, floor = rest * scale, _floor(signal * scale, left)

        def in_band(values: Tensor) -> Tensor:
            return levels.raised(levels.along_band(values) + floor, count, num_antennas)

        def in_time(values: Tensor) -> Tensor:
            return levels.raised(levels.along_time(values) + floor, 1, num_antennas, lost)

        band, time = in_band(rest), in_time(rest)
        # A weight that a loud spell's own ripple has set would spread it over the quiet time.
        spell = time.log().mean(-1) > band.log().mean(-1)
        taper = _taper(length, (spell & (time.amax(-1) > _RINGS)) | _is_cut(lost, rest), rest)
        if spell.any():
            weights = time.rsqrt().unflatten(-1, (count, -1))
            band = in_band(_timed(rest, weights)).where(spell[..., None], band)
        edges = _taper(length + 1, band.amax(-1) > _RINGS, rest).repeat(1, 1, count)
        band = band[..., :length].rsqrt() * taper
        if (band < 1).any():
            time = in_time(rest * band[:, :, None, None])
        return cls._of(tones, band, time.rsqrt() * edges * _kept(lost))

    @classmethod
    def _of(cls, tones: Tones, band: Tensor, time: Tensor) -> "Whitening":
        return cls(*tones, band, time.to(band).unflatten(-1, (-1, band.shape[-1] + 1)))

    def __call__(self, values: Tensor) -> Tensor:
        """For [occasion, ap, any, repetition, subcarrier]."""
        return _timed(without(values, self.shapes) * self.band[:, :, None, None], self.time)

    def adjoint(self, values: Tensor) -> Tensor:
        """Correlating a preamble with this is correlating the whitened one with `values`."""
        return without(_timed(values, self.time) * self.band[:, :, None, None], self.shapes)

    def gain(self) -> Tensor:
        """[occasion, ap]: the share of a preamble's energy that passes."""
        kept = 1 - self.shapes.square().sum(2)
        gain = (kept * self.band.square()).mean(-1) * self.time.square().mean((2, 3))
        return gain.clamp_min(1e-6)

    def report(self) -> Tensor:
        """[occasion, ap, 6]: the tones' count, the loudest one's place, whether something leaks
        in, the jammed shares of the band and of the time, and the lost share of the time."""
        time = self.time.flatten(2)
        shares = self.band**2 < 1 / _JAMMED, (time**2 < 1 / _JAMMED) & (time > 0), time == 0
        found = self.number, self.loudest, self.leaks, *(each.to(time).mean(2) for each in shares)
        return torch.stack([each.to(time) for each in found], -1)


def _floor(signal: Tensor, left: Tensor) -> Tensor:
    return left * mean_power(signal.flatten(2))[..., None] + 1e-30


def screened(received: Tensor) -> tuple[Tensor, Tensor]:
    """[occasion] each: whether `Whitening.at_first` has anything to do, and whether the power is
    uneven, which senders may yet explain."""
    band, time = levels.along_band(received), levels.along_time(received)
    gross = (band.amax(-1) > _SPUR * band.mean(-1)) | levels.is_lost(time).any(-1)
    return gross.any(1), _is_uneven(band, time, received)


def is_flawed(rest: Tensor, signal: Tensor, left: Tensor) -> Tensor:
    """[occasion]: whether what the senders' `signal` leaves is not white at some AP. Nothing counts
    below the share `left` [occasion, ap, 1] of its power."""
    floor = _floor(signal, left)
    return _is_uneven(levels.along_band(rest) + floor, levels.along_time(rest) + floor, rest)


def _is_uneven(band: Tensor, time: Tensor, like: Tensor) -> Tensor:
    antennas, count = like.shape[2:4]
    return (levels.is_uneven(band, count, antennas) | levels.is_uneven(time, 1, antennas)).any(1)


def _kept(lost: Tensor) -> Tensor:
    """[..., sample]. A block beside a lost one may be lost in part."""
    near = max_pool1d(lost.float(), 3, 1, 1)
    return (near == 0).repeat_interleave(levels.BLOCK, -1)


def _is_cut(lost: Tensor, like: Tensor) -> Tensor:
    """[occasion, ap]: whether some repetition is lost in part."""
    each = lost.unflatten(-1, (like.shape[3], -1))
    return (each.any(-1) & ~each.all(-1)).any(-1)


def _taper(size: int, where: Tensor, like: Tensor) -> Tensor:
    """[occasion, ap, size]: weights that rise smoothly from both ends, or else ones."""
    places = torch.arange(size, device=like.device).to(like.real) + 0.5
    rising = (places.minimum(size - places) / (_TAPERED * size)).clamp_max(1)
    return (torch.pi / 2 * rising).sin().square().where(where[..., None], 1)


def _timed(values: Tensor, weights: Tensor) -> Tensor:
    if (weights == 1).all():
        return values
    spectrum: Tensor = torch.fft.fft(levels.in_time(values) * weights[:, :, None], norm="ortho")
    return spectrum[..., :-1].contiguous()
