"""One carrier with a raised-cosine pulse, whose root is the matched filter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, final

import torch
from torch import Tensor

from gfra_torch.core.options import Limits, Share, require_limits
from gfra_torch.core.waveforms.waveform import (
    TURNS,
    CarrierBasis,
    DelayBasis,
    Multipath,
    PacketWaveform,
    phasor,
)

# A 0/0 within this many symbols costs the split form of the pulse its digits.
_NEAR = 1e-4
# A stream's shifts are worth writing out if a link shares it for every so many lags.
_LAGS_PER_LINK = 8


def raised_cosine(time: Tensor, roll_off: float) -> Tensor:
    """p(t), for t in symbols.

    The usual cos(πβt)/(1 − 4β²t²) is 0/0 at t = ±1/(2β). It equals the two sincs here.
    """
    edge = roll_off * time
    return time.sinc() * ((edge + 0.5).sinc() + (edge - 0.5).sinc()) * (math.pi / 4)


def root_raised_cosine(time: Tensor, roll_off: float) -> Tensor:
    """The pulse of unit energy whose square in frequency is p. This form has no 0/0 either."""
    edge = roll_off * time
    turn = math.pi * time
    later = (edge + 0.25).sinc() * (turn + math.pi / 4).cos()
    earlier = (edge - 0.25).sinc() * (turn - math.pi / 4).cos()
    return (1 - roll_off) * ((1 - roll_off) * time).sinc() + roll_off * (later + earlier)


def all_lags(window_length: int, device: torch.device) -> Tensor:
    """Every lag at which a symbol of the window can reach another."""
    return torch.arange(1 - window_length, window_length, device=device)


def pulse_taps(delays: Tensor, lags: Tensor, roll_off: float) -> Tensor:
    """[..., lag, path]: p(lag − τ) for delays [..., path] and whole lags.

    On a CPU the angle sums are split, so that no sine is taken for each tap. The few paths with a
    tap near a 0/0 of that form come from `raised_cosine`.
    """
    lags = lags.to(delays)
    time = lags - delays[..., None]
    if not delays.is_cpu:  # where sines are cheap, and to find those paths would mean a wait
        return raised_cosine(time, roll_off).mT
    turn = math.pi * roll_off
    sine = (math.pi * delays).sin() / math.pi
    of_paths = torch.stack([sine * (turn * delays).cos(), sine * (turn * delays).sin()], -1)
    of_lags = (2 * (lags % 2) - 1) * torch.stack([(turn * lags).cos(), (turn * lags).sin()])
    below = time.new_ones(()).addcmul(time, time, value=-4 * roll_off**2).mul_(time)
    taps = (of_paths @ of_lags).div_(below)
    edge = 0.5 / roll_off if roll_off else 0.0
    zeros = torch.stack([delays, delays - edge, delays + edge])
    near = ((zeros - zeros.round()).abs().amin(0) < _NEAR).nonzero(as_tuple=True)
    return taps.index_put_(near, raised_cosine(time[near], roll_off)).mT


@final
@dataclass(frozen=True)
class SingleCarrier(PacketWaveform):
    """The default waveform, at one sample a symbol: y[n] = e^(2πi·f·n)·Σ x[i]·p(n − i − τ).

    A delay is a filter with taps at whole lags, so its bases have closed forms.

    Args:
        roll_off: Of the raised-cosine pulse p.
        sample_rate_hz: The symbol rate, if it is known.

    Example:
        >>> import gfra_torch as gfra
        >>> pulse = gfra.SingleCarrier(roll_off=0.25).matrix(delay=0.5, carrier=0, length=4)
        >>> pulse[:2, 0].real.round(decimals=2).tolist()  # half a symbol late
        [0.63, 0.63]
    """

    roll_off: Share = 0.25
    sample_rate_hz: Annotated[float, Limits(1e-3, 1e12)] | None = None

    spreads = True

    def __post_init__(self) -> None:
        require_limits(self)

    def delayed(self, samples: Tensor, delay: Tensor) -> Tensor:
        return self.copies(samples, delay[..., None].to(samples.real))[..., 0]

    def copies(self, samples: Tensor, delays: Tensor) -> Tensor:
        if not delays.is_floating_point():
            return shifted(samples, delays)
        lags = all_lags(samples.shape[-1], samples.device)
        taps = pulse_taps(delays.to(samples.real), lags, self.roll_off)
        length = samples.shape[-1]
        if delays.ndim == 1 and samples.numel() >= length * len(delays):  # one product serves all
            time = torch.arange(length, device=samples.device)
            matrix = taps[time - time[:, None] + length - 1].flatten(1).to(samples)
            return (samples @ matrix).unflatten(-1, (length, -1))
        moved = shifted(samples, lags)
        parts = (torch.einsum("...sg,...gp->...sp", x, taps) for x in (moved.real, moved.imag))
        return torch.complex(*parts)

    def multipath(self, delays: Tensor, amplitudes: Tensor, window_length: int) -> Multipath:
        lags = all_lags(window_length, delays.device)
        parts = torch.view_as_real(amplitudes.resolve_conj()).flatten(-2)
        taps = pulse_taps(delays, lags, self.roll_off) @ parts
        taps = torch.view_as_complex(taps.unflatten(-1, (-1, 2)))

        def through(streams: Tensor) -> Tensor:
            count = streams.shape[-1]
            # Where many links share a stream, one product with its shifts beats their FFTs.
            if taps[..., 0, :].numel() * _LAGS_PER_LINK >= streams[..., 0].numel() * len(lags):
                return torch.einsum("...sg,...ga->...sa", shifted(streams, lags), taps)
            size = count + 2 * window_length  # so that nothing wraps into the samples that are kept
            spectra = torch.fft.fft(streams, size)[..., None] * torch.fft.fft(taps, size, dim=-2)
            return torch.fft.ifft(spectra, dim=-2).narrow(-2, window_length - 1, count)

        return Multipath(through, taps)

    def delay_basis(self, groups: Sequence[Tensor], margin: float, length: int) -> DelayBasis:
        centres = [float(group.mean()) for group in groups]
        reach = 2 + margin
        lags = torch.arange(math.floor(min(centres) - reach), math.ceil(max(centres) + reach) + 1)
        taps = (pulse_taps(group, lags, self.roll_off) for group in groups)
        covariances = torch.stack([each @ each.T / each.shape[1] for each in taps])
        return DelayBasis(lags, torch.eye(len(lags), dtype=torch.float64), covariances)

    def carrier_basis(self, bound: float, length: int) -> CarrierBasis:
        time = torch.arange(length, dtype=torch.float64)
        values, vectors = torch.linalg.eigh((2 * bound * (time[:, None] - time)).sinc())
        values = values.flip(0)[:TURNS].clamp_min(0)
        turns = (vectors.flip(1)[:, :TURNS] * values.sqrt()).T
        return CarrierBasis(values / length, turns.diag_embed())

    def response(self, delays: Tensor, count: int) -> Tensor:
        frequency = torch.arange(count, device=delays.device, dtype=torch.float64)[:, None] / count
        if not delays.is_floating_point():
            return phasor(-frequency * delays)
        lags = all_lags(count, delays.device)
        taps = pulse_taps(delays, lags, self.roll_off)
        turns = phasor(-frequency * lags)
        return torch.complex(turns.real.to(taps) @ taps, turns.imag.to(taps) @ taps)


def shifted(samples: Tensor, lags: Tensor) -> Tensor:
    """[..., symbol, lag]: the samples later by each whole lag, and cut to their length."""
    length = samples.shape[-1]
    symbol = torch.arange(length, device=samples.device)[:, None] - lags
    inside = (symbol >= 0) & (symbol < length)
    return samples[..., symbol.clamp(0, length - 1)] * inside
