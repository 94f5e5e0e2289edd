"""How the symbols of a block of packets reach its frequencies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gfra_torch.core.waveforms.waveform import PacketWaveform, phasor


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
