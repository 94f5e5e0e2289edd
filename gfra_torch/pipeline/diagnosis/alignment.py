"""The shift, the carrier offset or the mirroring that lines one AP up with the senders."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.tensors import power
from gfra_torch.pipeline.diagnosis.expected import Expected

#: In cycles a symbol. A smaller carrier offset may be the UEs' own.
LEAST_CARRIER = 0.0125
# Carrier offsets are tried this much finer than a window resolves them.
_OVERSAMPLING = 8
# An AP's stream is sought this many windows to either side, at up to this many lags.
_REACH, _LAGS = 4, 32


class Alignment(NamedTuple):
    """How a stream lies against the senders.

    Attributes:
        late: Samples by which it starts late; negative if early.
        carrier: Cycles a symbol by which it turns, once it is no longer mirrored.
        mirrored: It is conjugated, as when I and Q are swapped.
    """

    late: int = 0
    carrier: float = 0.0
    mirrored: bool = False

    def undone(self, received: Tensor) -> Tensor:
        """Windows [..., symbol, antenna] in line, with zeros for the samples that they lack."""
        length = received.shape[-2]
        time = torch.arange(length, device=received.device)[:, None]
        turn = (-2j * math.pi * self.carrier * time).exp().to(received.dtype)
        moved = (received.conj() if self.mirrored else received).roll(self.late, -2)
        return moved * turn * self.held(length, received.device)[:, None]

    def held(self, length: int, device: torch.device) -> Tensor:
        """[symbol], bool: the part of each true window that was recorded."""
        time = torch.arange(length, device=device)
        return (time >= self.late) & (time < length + self.late)


class Match(NamedTuple):
    """How well one AP's samples correlate with its senders, in standard errors of chance.

    Attributes:
        as_is, wanted: As recorded, and what the model expects of that.
        best, alignment: The most that any alignment gives, and which.
    """

    as_is: float
    wanted: float
    best: float
    alignment: Alignment


def matches(expected: Expected) -> list[Match]:
    """For each AP, correlate ZZᴴ with the Wiener filter of its senders, off their diagonals.

    Laid out by time and lag, a shift moves ZZᴴ along the first axis and a carrier offset turns it
    along the second. So two Fourier transforms try all pairs of them.
    """
    samples = expected.samples
    length, num_antennas = samples.shape[2:]
    level = expected.energies.mean(-1, keepdim=True).clamp_min(1e-30)
    modelled = expected.noise + expected.signal.mean(-1, keepdim=True)
    hears = expected.hears[..., None]
    seen = _by_lag(samples @ samples.mH / (num_antennas * level[..., None]))
    # Against the AP's whole power, so that the filter's faint directions do not count as much.
    template = _by_lag(expected.matrix(hears * expected.signal / (expected.signal + modelled)))
    wanted = _by_lag(expected.matrix(expected.signal / modelled))
    return [_match(*parts, length) for parts in zip(seen, template, wanted, strict=True)]


def _by_lag(matrices: Tensor) -> Tensor:
    """[batch, ap, symbol, symbol] to [ap, batch·symbol, lag]: entry (i + lag, i); lag 0 is 0."""
    length = matrices.shape[-1]
    time = torch.arange(length, device=matrices.device)[:, None]
    lag = torch.arange(min(length, _LAGS), device=matrices.device)
    inside = (time + lag < length) & (lag > 0)
    return (matrices[:, :, (time + lag) * inside, time] * inside).transpose(0, 1).flatten(1, 2)


def _match(seen: Tensor, template: Tensor, wanted: Tensor, length: int) -> Match:
    count, num_lags = seen.shape
    template = template / (power(template).mean() + 1e-200).sqrt()
    reach = min(count - 1, _REACH * length)
    shifts = torch.arange(-reach, reach + 1, device=seen.device)
    both = torch.stack([seen, seen.conj()]).to(torch.complex64)
    spectra = torch.fft.fft(both, count + reach, 1)
    spectra = spectra * torch.fft.fft(template.to(both), count + reach, 0).conj()
    by_shift = torch.fft.ifft(spectra, dim=1)[:, -shifts]
    surface = torch.fft.fft(by_shift, _OVERSAMPLING * num_lags).real
    # Chance is what the other alignments give, unless this one's loud windows give more.
    variance = (power(seen) * power(template)).sum() / 2
    chance = float(variance.maximum(surface.square().mean()) + 1e-30) ** 0.5
    surface = surface / chance
    mirrored, shift, turn = map(int, torch.unravel_index(surface.argmax(), surface.shape))
    carrier = _peak(surface[mirrored, shift], turn)
    return Match(
        as_is=float(surface[0, reach, 0]),
        wanted=float((wanted * template.conj()).real.sum()) / chance,
        best=float(surface.max()),
        alignment=Alignment(int(shifts[shift]), carrier, bool(mirrored)),
    )


def _peak(values: Tensor, place: int) -> float:
    """The frequency from −½ to ½ of a spectrum's peak, by a parabola through its neighbours."""
    count = len(values)
    before, top, after = (float(values[(place + step) % count]) for step in (-1, 0, 1))
    between = (after - before) / max(2 * (2 * top - before - after), 1e-30)
    return ((place + between) / count + 0.5) % 1 - 0.5
