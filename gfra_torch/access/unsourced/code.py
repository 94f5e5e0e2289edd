"""The codebook that all senders share."""

import dataclasses
import hashlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gfra_torch.access.unsourced.layout import Layout, Purpose, laid_out
from gfra_torch.access.unsourced.slot_format import SlotFormat
from gfra_torch.core.errors import require
from gfra_torch.core.options import Whole, checks_names, require_limits
from gfra_torch.core.plain import called, fields_of
from gfra_torch.core.tensors import Numbers, numeric
from gfra_torch.core.waveforms.waveform import phasor
from gfra_torch.io.paths import PathLike, writable
from gfra_torch.io.settings_file import read_settings, write_settings
from gfra_torch.packets.format import hashed_bits

_KIND = "unsourced"
# Keeps a codeword's energy within its limit when it is rounded to single precision.
_BELOW = 1 - 1e-6


@checks_names("code setting")
@dataclass(frozen=True)
class UnsourcedCode:
    """One codebook for all senders, which have no identity and no pilot of their own.

    A message's first bits, masked with a hash of the rest, choose a slot and a pilot from a pool.
    The rest follow that pilot as a polar codeword in QPSK, scrambled by it. What you leave out of
    num_slots to list_size is laid out for the first six settings, and can be read afterwards.

    Args:
        bits: Of a message.
        symbols: Complex symbols in a frame.
        usual_senders, num_aps, num_antennas: What the code is laid out for. Others work too.
        delays: Give packets a cyclic prefix, and let the receiver allow for delays.
        num_slots, pool_size: Powers of two.
        pilot_length, data_symbols: In each slot.
        pilot_share: Of a codeword's energy.
        check_bits: Of the CRC, at least 11. Each further bit halves the false messages.
        list_size: Of the list decoder.
        seed: Of the pilots and the scrambling. It gives the same in every version.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> code = gfra.UnsourcedCode(100, 3200, usual_senders=100, num_aps=1, num_antennas=50)
        >>> codewords = code.encode(torch.zeros(2, 100))
        >>> codewords.shape, round(codewords[0].abs().square().sum().item())
        (torch.Size([2, 3200]), 3200)
    """

    bits: int = 100
    symbols: int = 3200
    usual_senders: int = 100
    num_aps: int = 1
    num_antennas: int = 50
    _: dataclasses.KW_ONLY
    delays: bool = False
    num_slots: int | None = None
    pool_size: int | None = None
    pilot_length: int | None = None
    data_symbols: int | None = None
    pilot_share: float | None = None
    check_bits: int | None = None
    list_size: int | None = None
    seed: Whole = 0

    def __post_init__(self) -> None:
        require_limits(self)
        for name, value in self.layout._asdict().items():
            object.__setattr__(self, name, value)
        _ = self.packets

    @cached_property
    def layout(self) -> Layout:
        """All choices."""
        own = fields_of(self)
        purpose = called(Purpose, {name: own[name] for name in Purpose._fields})
        return laid_out(purpose, {name: own[name] for name in Layout._fields})

    @cached_property
    def packets(self) -> SlotFormat:
        """The format of what follows a pilot."""
        layout = self.layout
        block = layout.data_symbols + layout.guard(self.delays)
        share = layout.pilot_share
        return SlotFormat(
            self.bits - layout.index_bits,
            layout.data_symbols,
            code="polar",
            cyclic=self.delays,
            pool_size=layout.pool_size,
            check_bits=layout.check_bits,
            list_size=layout.list_size,
            power=(1 - share) / block * layout.pilot_length / share,
            seed=self.seed,
        )

    @cached_property
    def pilots(self) -> Tensor:
        """[pilot, symbol]: the pool, at random phases and power 1."""
        size = self.layout.pool_size, self.layout.pilot_length
        data = hashlib.shake_128(b"pilots %d" % self.seed).digest(math.prod(size))
        return phasor(torch.from_numpy(np.frombuffer(data, np.uint8).reshape(size) / 256))

    def encode(self, bits: Numbers) -> Tensor:
        """Messages [..., sender, bit] to codewords [..., sender, symbol] of energy `symbols`."""
        messages = numeric("bits", bits)
        require(
            messages.ndim >= 2 and messages.shape[-1] == self.bits,
            f"bits must have shape [senders, {self.bits}], got {list(messages.shape)}",
        )
        require(((messages == 0) | (messages == 1)).all(), "bits must be 0 or 1")
        flat = messages.flatten(0, -2) == 1
        layout = self.layout
        codewords = torch.zeros(len(flat), self.symbols, dtype=torch.complex64, device=flat.device)
        if len(flat):
            slot, pilot = self.places(flat)
            block = (
                self.packets.encode(flat[:, layout.index_bits :], pilot) * self.packets.power**0.5
            )
            sent = torch.cat([self.pilots.to(codewords)[pilot], block], 1)
            level = _BELOW * layout.pilot_share * self.symbols / layout.pilot_length
            time = torch.arange(sent.shape[1], device=flat.device)
            codewords.scatter_(1, slot[:, None] * self.slot_length + time, sent * level**0.5)
        return codewords.unflatten(0, messages.shape[:-1])

    @property
    def slot_length(self) -> int:
        """Symbols from the start of one slot to that of the next."""
        return self.symbols // self.layout.num_slots

    def places(self, messages: Tensor) -> tuple[Tensor, Tensor]:
        """The slot and the pilot that each of messages [sender, bit] takes."""
        count = self.layout.index_bits
        index = (messages[:, :count] == 1) ^ self._mask(messages[:, count:] == 1)
        number = (index.long() << torch.arange(count, device=index.device)).sum(1)
        return number // self.layout.pool_size, number % self.layout.pool_size

    def messages(self, slot: Tensor, pilot: Tensor, payload: Tensor) -> Tensor:
        """The reverse, [sender, bit], from where each packet [sender, bit] was found."""
        number = slot * self.layout.pool_size + pilot
        index = (number[:, None] >> torch.arange(self.layout.index_bits, device=slot.device)) % 2
        return torch.cat([(index == 1) ^ self._mask(payload), payload], 1).byte()

    def save(self, path: PathLike) -> None:
        """Write all settings, those that were laid out too, to a .yaml file."""
        write_settings(writable(path, (".yaml", ".yml")), {"code": _KIND} | fields_of(self))

    @classmethod
    def load(cls, path: PathLike) -> "UnsourcedCode":
        """The code that `save` wrote."""
        settings = read_settings(path)
        require(settings.pop("code", None) == _KIND, f"{path} holds no unsourced code")
        return cls(**settings)

    def _mask(self, payload: Tensor) -> Tensor:
        """So that messages that begin alike, as with a header, spread over the pool too."""
        keys = [b"place " + row.tobytes() for row in np.packbits(payload.cpu().numpy(), -1)]
        return hashed_bits(keys, self.layout.index_bits).to(payload.device)
