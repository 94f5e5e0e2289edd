"""What the candidates' symbols, of power 1, become at each antenna and frequency."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from gfra_torch.core.tensors import power
from gfra_torch.core.waveforms.waveform import PacketWaveform, phasor


class Response(Protocol):
    """H, a matrix for each AP and frequency."""

    @property
    def values(self) -> Tensor:
        """[batch, ap, frequency or 1, candidate, antenna]."""

    @property
    def mean_power(self) -> Tensor:
        """[batch, ap, candidate], over the frequencies and the antennas."""

    def times(self, symbols: Tensor) -> Tensor:
        """H·x, from [batch, frequency, candidate] to [batch, ap, frequency, antenna]."""


class SelectiveResponse(NamedTuple):
    """A `Response` that is written out."""

    values: Tensor

    @property
    def mean_power(self) -> Tensor:
        return power(self.values).mean((2, 4))

    def times(self, symbols: Tensor) -> Tensor:
        if self.values.shape[2] == 1:
            return symbols[:, None] @ self.values[:, :, 0]
        return (self.values * symbols[:, None, :, :, None]).sum(3)


class FlatResponse(NamedTuple):
    """A `Response` that is the same at all frequencies, but that each leaves its own sample out of
    the estimate. At an AP it is `common` − `leverage`·`surprise`ᵀ.

    Attributes:
        common: [batch, candidate, ap, antenna].
        leverage, surprise: [batch, frequency, ap, candidate or antenna].
    """

    common: Tensor
    leverage: Tensor
    surprise: Tensor

    @classmethod
    def of(cls, common: Tensor, leverage: Tensor, surprise: Tensor) -> "FlatResponse":
        """From the same with the APs on their second axis."""
        return cls(*(each.transpose(1, 2).contiguous() for each in (common, leverage, surprise)))

    @property
    def values(self) -> Tensor:
        common, leverage, surprise = (each.transpose(1, 2) for each in self)
        return common[:, :, None] - leverage[..., None] * surprise[:, :, :, None]

    @property
    def mean_power(self) -> Tensor:
        return power(self.common).mean(3).mT

    def times(self, symbols: Tensor) -> Tensor:
        arrived = (symbols @ self.common.flatten(2)).view_as(self.surprise)
        return (arrived - (self.leverage @ symbols[..., None]) * self.surprise).transpose(1, 2)

    def adjoint_times(self, samples: Tensor) -> Tensor:
        """Hᴴ·y, summed over the APs: the reverse of `times`."""
        mirrored = samples.transpose(1, 2).conj().resolve_conj()
        own = (self.surprise * mirrored).sum(3)[:, :, None] @ self.leverage
        return (mirrored.flatten(2) @ self.common.flatten(2).mT - own[:, :, 0]).conj()


@dataclass(frozen=True)
class Block:
    """The block of some candidates. Its tensors have the symbols on their last axis.

    Attributes:
        start: [batch, candidate], the time from the middle of each pilot to the block's zero.
        turns: False where no candidate can have a carrier offset.
    """

    waveform: PacketWaveform
    start: Tensor
    turns: bool = True

    def turned(self, symbols: Tensor, carrier: Tensor) -> Tensor:
        """Symbols [batch, candidate, ..., symbol] under carrier offsets that broadcast to them."""
        if not self.turns:
            return symbols
        start = self.start.view(*self.start.shape, *[1] * (symbols.ndim - 3))
        return self.waveform.turned(symbols, carrier) * phasor(carrier * start)[..., None]

    def pooled(self, values: Tensor) -> Tensor:
        """A value for each frequency as the symbols meet it, or the reverse: symbols that are
        spread over all frequencies get the mean."""
        return values.mean(-1, keepdim=True) if self.waveform.spreads else values


def spectrum_of(waveform: PacketWaveform, symbols: Tensor) -> Tensor:
    """[..., symbol] to [..., frequency]."""
    return torch.fft.fft(symbols, norm="ortho") if waveform.spreads else symbols


def symbols_of(waveform: PacketWaveform, spectrum: Tensor) -> Tensor:
    """The reverse."""
    return torch.fft.ifft(spectrum, norm="ortho") if waveform.spreads else spectrum
