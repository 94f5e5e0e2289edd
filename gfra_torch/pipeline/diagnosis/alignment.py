"""The shift, the carrier offset or the mirroring that lines up one AP, or all of them."""

import dataclasses
import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.observation import Observation, spread_windows
from gfra_torch.core.tensors import power
from gfra_torch.detection.channel_prior import Basis, ChannelPrior
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.receiver import as_helper
from gfra_torch.detection.signals import Signals
from gfra_torch.detection.windows import Windows
from gfra_torch.pipeline.diagnosis.expected import Expected
from gfra_torch.runtime.execution import Request

#: In cycles a symbol. A smaller carrier offset may be the UEs' own.
LEAST_CARRIER = 0.0125
# Carrier offsets are tried this much finer than a window resolves them.
_OVERSAMPLING = 8
# An AP's stream is sought this many windows to either side, at up to this many lags.
_REACH, _LAGS = 4, 32

# The search looks at no more than these.
_WINDOWS, _APS, _ANTENNAS = 6, 24, 16
# A wrong alignment never converges, so the trials stop early.
_ROUNDS = 12
# Another alignment must explain this share more, and this many nats beyond.
_BETTER, _NATS = 0.04, 40.0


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


def common_alignment(observation: Observation, prior: ChannelPrior, request: Request) -> Alignment:
    """The alignment whose senders make the samples likeliest; the plain one unless it is clear."""
    some = spread_windows(observation, _WINDOWS)
    length = some.codebook.window_length
    waveform = some.codebook.sent_on()
    in_time = waveform.in_time(some.received, 2)

    @cache
    def explained(alignment: Alignment) -> float:
        """Scaled to whole windows."""
        undone = dataclasses.replace(
            some, received=waveform.from_time(alignment.undone(in_time), 2)
        )
        own = _PartlyHeld(prior, alignment) if alignment.late else prior
        with some.device:
            receiver = as_helper(Robust(channel_prior=own, num_iterations=_ROUNDS), request)
        held = length - abs(alignment.late)
        return (
            Signals.of(undone, receiver(undone).column_score, own).explained_nats(held)
            * length
            / held
        )

    plain = Alignment()
    shift, turn = _proposed(some)
    # Most pilots also fit a sample or two to either side, at another offset.
    best = max(shift, plain, key=explained)
    while True:
        near = [best.late + step for step in (0, -1, 1) if abs(best.late + step) <= length // 2]
        if (better := max(map(Alignment, near), key=explained)) == best:
            break
        best = better
    if abs(turn.carrier) > LEAST_CARRIER:
        best = max(best, turn, key=explained)
    # Far from the plain alignment, little of what that explains would be left.
    distance = min(1, abs(best.carrier) * length / 2 + abs(best.late) / length)
    # Fewer samples are easier to explain, so the opposite shift must do clearly worse too.
    rival = max(explained(plain), explained(Alignment(-best.late)))
    least = rival + (_BETTER + distance / 2) * abs(rival) + _NATS
    return best if explained(best) > least else plain


def _proposed(observation: Observation) -> tuple[Alignment, Alignment]:
    """The shift, and the carrier offset, under which a correlator's outputs are most skewed."""
    book = observation.codebook
    length = book.window_length
    in_time = book.sent_on().in_time
    received = in_time(observation.received[:, :_APS, :, :_ANTENNAS], 2).to(torch.complex64)
    level = power(received).mean((2, 3))[..., None] + 1e-30
    received = received * level.rsqrt()[..., None]
    weight = torch.ones_like(level)
    if observation.snr is not None and observation.links is None:
        snr = book.per_column(observation.snr[:, :_APS]).float()
        weight = snr / (snr + level * length / 4)
    weight = weight / (weight.square().sum(1, keepdim=True) + 1e-30).sqrt()
    pilots = in_time(book.matrix, 0).to(received)
    adjoint = pilots.conj().resolve_conj()

    @cache
    def skewness(alignment: Alignment) -> float:
        energy = power(pilots[alignment.held(length, pilots.device)]).sum(0).clamp_min(0.1)
        outputs = power(alignment.undone(received).mT.contiguous() @ adjoint).mean(2) / energy
        fused = (weight * (outputs - outputs.mean(2, keepdim=True))).sum(1)
        return float(fused.pow(3).mean() / (fused.square().mean() ** 1.5 + 1e-30))

    shift = max(map(Alignment, range(-(length // 2), length // 2 + 1)), key=skewness)
    turn = max((Alignment(0, step / (2 * length)) for step in range(-length, length)), key=skewness)
    fine = (turn.carrier + step / (16 * length) for step in range(-4, 5))
    return shift, max((Alignment(0, carrier) for carrier in fine), key=skewness)


class _PartlyHeld(ChannelPrior):
    """A prior for `Alignment.undone` windows: its modes end where the recorded samples do."""

    def __init__(self, whole: ChannelPrior, alignment: Alignment) -> None:
        self.whole = whole
        self.alignment = alignment
        self.num_modes = whole.num_modes
        self.expected = whole.expected

    def basis(self, windows: Windows) -> Basis:
        waveform = windows.codebook.sent_on()
        shapes = waveform.in_time(self.whole.basis(windows).shapes)
        held = self.alignment.held(shapes.shape[-1], shapes.device)
        return Basis(windows, waveform.from_time(shapes * held))

    def link_shares(self, windows: Windows) -> tuple[Tensor, Tensor]:
        return self.whole.link_shares(windows)
