"""What the stages need to know of the packets that follow a window."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from gfra_torch.core.waveforms.waveform import PacketWaveform, Waveform

#: As `PacketFormat.decode`.
Decode = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


class BlockFormat(Protocol):
    """The part of `PacketFormat` that an `Observation` carries along."""

    @property
    def payload_bits(self) -> int: ...

    @property
    def num_symbols(self) -> int: ...

    @property
    def bits_per_symbol(self) -> int: ...

    @property
    def block_length(self) -> int: ...

    @property
    def prefix_length(self) -> int: ...

    @property
    def relative_power(self) -> float: ...

    @property
    def code_name(self) -> str: ...

    def decoder(self, compiled: bool) -> Decode: ...

    def require_suits(self, waveform: Waveform) -> PacketWaveform: ...

    def prepare(self, device: torch.device) -> None: ...
