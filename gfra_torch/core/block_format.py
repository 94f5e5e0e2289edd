"""What the stages need to know of the packets that follow a window."""

from typing import Protocol

import torch
from torch import Tensor

from gfra_torch.core.waveforms.waveform import PacketWaveform, Waveform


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
    def code_name(self) -> str: ...

    def decode(self, log_odds: Tensor, ues: Tensor) -> tuple[Tensor, Tensor, Tensor]: ...

    def require_suits(self, waveform: Waveform) -> PacketWaveform: ...

    def prepare(self, device: torch.device) -> None: ...
