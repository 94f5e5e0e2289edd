"""One path of a preamble: its carrier offset, and the waveforms that take it out."""

from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from gfra_torch.core.tensors import highest, power
from gfra_torch.core.waveforms.waveform import phasor
from gfra_torch.prach.zones import Zones

#: A path's own waveform, and its slopes in delay and in carrier offset.
NUM_SHAPES = 3
# Neighbouring subcarriers on either side that a carrier offset is judged by.
_NEIGHBOURS = 2
_OFFSETS_PER_REPETITION = 16


class Path(NamedTuple):
    """One path at each AP.

    Attributes:
        preamble: [occasion].
        delay, offset, strength: [occasion, ap]; the last is its matched energy when it was found.
        shapes: [occasion, ap, shape, repetition·subcarrier].
    """

    preamble: Tensor
    delay: Tensor
    offset: Tensor
    strength: Tensor
    shapes: Tensor


class PathModel:
    """Delays are in samples of the sequence, and carrier offsets ε in subcarriers.

    An offset turns each repetition by ε cycles against the last, and leaks sinc(ε − m) of each
    subcarrier into the one m above. To a Zadoff–Chu sequence such a step is a cyclic shift, so a
    correlator sees the leak as other preambles.
    """

    def __init__(self, length: int, num_repetitions: int, like: Tensor) -> None:
        def centred(count: int) -> Tensor:
            return (torch.arange(count, device="cpu") - (count - 1) / 2).double()

        size = next_fast_len(length + length // 8)
        count = _OFFSETS_PER_REPETITION * num_repetitions
        # One step past half a subcarrier, so that every offset within has two neighbours.
        offsets = centred(count + 3) / count
        gaps = offsets - centred(2 * _NEIGHBOURS + 1).flip(0)[:, None]
        leaks = torch.sinc(gaps) * phasor(gaps / 2)
        turns = phasor(centred(num_repetitions)[:, None] * offsets)
        expected = turns[:, None] * leaks / leaks.norm(dim=0)
        self._matched = expected.flatten(0, 1).conj().to(like).resolve_conj()
        self._offsets = offsets.to(like.real)
        self._subcarriers = (centred(length) / length).to(like.real)
        self._within = (centred(size) / size).to(like.real)
        self._repetitions = centred(num_repetitions).to(like.real)

    def fitted(self, residual: Tensor, zones: Zones, preamble: Tensor, energies: Tensor) -> Path:
        """A preamble's strongest path, from its zone's `energies` [occasion, ap, delay]."""
        delay = zones.peaks(energies, preamble[:, None])
        delayed = zones.preambles[preamble, None] * phasor(-delay[..., None] * self._subcarriers)
        offset, strength = self.carrier_offset(residual, delayed)
        return Path(preamble, delay, offset, strength, self.shapes(delayed, offset))

    def carrier_offset(self, residual: Tensor, delayed: Tensor) -> tuple[Tensor, Tensor]:
        """The likeliest ε [...] of this path in [..., antenna, repetition, subcarrier], and the
        matched energy there."""
        padded = torch.nn.functional.pad(delayed.conj(), (_NEIGHBOURS, _NEIGHBOURS))
        shifted = padded.unfold(-1, delayed.shape[-1], 1).contiguous()
        seen = (residual.flatten(-3, -2) @ shifted.mT).view(*residual.shape[:-2], -1)
        fit = power(seen @ self._matched).sum(-2)
        place, beside = highest(fit)
        offset = self._offsets[place] + beside * (self._offsets[1] - self._offsets[0])
        return offset, fit.amax(-1)

    def shapes(self, delayed: Tensor, offset: Tensor) -> Tensor:
        """[..., shape, repetition·subcarrier], each of about unit energy. The slopes take up what
        is wrong in the delay and the offset, and fading that moves."""
        length, count = delayed.shape[-1], len(self._repetitions)
        signal = torch.fft.ifft(delayed, len(self._within))
        signal = signal * phasor(offset[..., None] * self._within)
        own = torch.fft.fft(signal)[..., None, :length]
        moving = torch.fft.fft(signal * self._within)[..., None, :length]
        slope = 12**0.5
        by_delay = own * (slope * self._subcarriers)
        by_offset = (moving + own * self._repetitions[:, None]) * (slope / count)
        turns = phasor(offset[..., None] * self._repetitions)[..., None] / (length * count) ** 0.5
        return torch.stack([each * turns for each in (own, by_delay, by_offset)], -3).flatten(-2)
