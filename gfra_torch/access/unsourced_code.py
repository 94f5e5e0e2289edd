"""The codebook that all senders share, and how it cuts a frame into slots, pilots and packets."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.errors import require
from gfra_torch.core.limits import require_memory
from gfra_torch.core.options import (
    Flag,
    Length,
    Limits,
    NumAntennas,
    NumAps,
    NumUes,
    Rate,
    Whole,
    checks_names,
    require_limits,
)
from gfra_torch.core.plain import called, fields_of
from gfra_torch.core.tensors import Numbers, numeric
from gfra_torch.core.waveforms.single_carrier import SingleCarrier
from gfra_torch.core.waveforms.waveform import PacketWaveform, Waveform, phasor
from gfra_torch.io.paths import PathLike, writable
from gfra_torch.io.settings_file import read_settings, write_settings
from gfra_torch.packets.format import (
    MAX_POLAR_LENGTH,
    POLAR_CRC_BITS,
    PREFIX,
    SUFFIX,
    Checks,
    PacketFormat,
    hashed_bits,
)

# These were tuned on 100 bits in 3,200 symbols.
_SYMBOLS_A_BIT, _FEWEST_A_BIT, _LONGEST_SLOT = 4, 1.5, 700
_PILOT_A_SENDER, _MOST_PILOT, _LONGEST_PILOT = 2.4, 0.36, 256
# Pairs of a slot and a pilot for each sender, so that about one in this many collides.
_CELLS_A_SENDER = 80
_POOL_A_SENDER, _CHEAP_POOL, _LARGEST_POOL = 32, 4096, 8192
_PILOT_SHARE, _CHECK_BITS, _LIST_SIZE = 0.31, 12, 128
_LEAST_PAYLOAD, _MOST_POLAR_BITS = 12, 1024

# Sionna takes a shorter CRC for a polar codeword of fewer bits.
_FEWEST_BITS = 20

_KIND = "unsourced"
# Keeps a codeword's energy within its limit when it is rounded to single precision.
_BELOW = 1 - 1e-6


class Purpose(NamedTuple):
    """What a code is laid out for, as in `UnsourcedCode`."""

    bits: int
    symbols: int
    usual_senders: int
    num_aps: int
    num_antennas: int
    delays: bool


class Layout(NamedTuple):
    """As in `UnsourcedCode`."""

    num_slots: int
    pool_size: int
    pilot_length: int
    data_symbols: int
    pilot_share: float
    check_bits: int
    list_size: int

    @property
    def index_bits(self) -> int:
        """Those of a message that choose its slot and its pilot."""
        return (self.num_slots * self.pool_size).bit_length() - 1

    @staticmethod
    def guard(delays: bool) -> int:
        """Symbols of a packet's prefix and suffix."""
        return (PREFIX + SUFFIX) * delays


def laid_out(purpose: Purpose, chosen: Mapping[str, object]) -> Layout:
    """Fill in the choices that are None, each to suit those before it, or say what cannot work."""
    _require_feasible(purpose)
    bits, symbols, senders, num_aps, _, delays = purpose

    def count(name: str, usual: int) -> int:
        return usual if chosen[name] is None else cast(int, chosen[name])

    # Over many APs, shorter slots lose nothing and take less time.
    wanted = min(_SYMBOLS_A_BIT * bits, _LONGEST_SLOT) / (1 if num_aps == 1 else 2)
    wanted = max(wanted, _FEWEST_A_BIT * bits)
    num_slots = count("num_slots", _power_of_two(min(symbols / wanted, 2 ** (bits / 4))))
    room = symbols // num_slots - Layout.guard(delays)
    needed = max(room / 4, min(_PILOT_A_SENDER * senders / num_slots, _MOST_PILOT * room))
    left = room - count("data_symbols", 1)
    pilot_length = count("pilot_length", max(1, min(round(needed), _LONGEST_PILOT, left)))
    data_symbols = count("data_symbols", max(1, min(room - pilot_length, MAX_POLAR_LENGTH // 2)))
    require(
        pilot_length + data_symbols <= room,
        f"a slot has {symbols // num_slots} symbols, too few for a pilot_length of {pilot_length} "
        f"and {data_symbols} data_symbols{' with their prefix' * delays}",
    )
    # A larger pool carries more of the message's bits at no energy, but takes longer to search.
    cheap = min(_POOL_A_SENDER * senders, _CHEAP_POOL if num_aps == 1 else _CHEAP_POOL / 4)
    pool = 2 * max(cheap, _CELLS_A_SENDER * senders / num_slots) - 1
    most = min(pilot_length**2, _LARGEST_POOL, 2 ** min(bits - _LEAST_PAYLOAD, 60) / num_slots)
    layout = Layout(
        num_slots,
        count("pool_size", _power_of_two(min(pool, most))),
        pilot_length,
        data_symbols,
        cast(float, chosen["pilot_share"] or _PILOT_SHARE),
        count("check_bits", _CHECK_BITS),
        count("list_size", _LIST_SIZE),
    )
    for name in ("num_slots", "pool_size", "list_size"):
        value = layout._asdict()[name]
        require(value == _power_of_two(value), f"{name} must be a power of two, got {value}")
    payload = bits - layout.index_bits
    require(
        payload >= _LEAST_PAYLOAD,
        f"the slot and the pilot take {layout.index_bits} of the {bits} bits, and must leave "
        f"{_LEAST_PAYLOAD}; lower num_slots or pool_size",
    )
    require(
        payload + layout.check_bits <= _MOST_POLAR_BITS,
        f"a packet is one polar codeword, which cannot carry {payload} bits and their check",
    )
    require(
        payload + layout.check_bits <= 2 * data_symbols <= MAX_POLAR_LENGTH,
        f"{data_symbols} data_symbols cannot carry {payload} bits and their check: a codeword "
        f"takes from {-(-(payload + layout.check_bits) // 2)} to {MAX_POLAR_LENGTH // 2} in QPSK",
    )
    require_memory(
        f"a pool of {layout.pool_size} pilots of {pilot_length} symbols",
        48 * layout.pool_size * pilot_length,
        "lower pool_size or pilot_length",
    )
    return layout


def _require_feasible(purpose: Purpose) -> None:
    antennas = purpose.num_aps * purpose.num_antennas
    most = max(1, antennas * purpose.symbols // purpose.bits)
    require(
        purpose.usual_senders <= most,
        f"{purpose.usual_senders} usual_senders are more than one bit for each symbol and antenna, "
        f"which this code cannot carry; {antennas} antenna(s) have room for {most} at most",
    )


def _power_of_two(most: float) -> int:
    """The largest up to `most`, and at least 1."""
    return 2 ** max(0, math.floor(math.log2(most)))


@dataclass(frozen=True)
class SlotFormat(PacketFormat):
    """Its check and its scrambling are tied to the pilot.

    Attributes:
        power: Of a symbol, over that of the pilot's.
        pilots: Those that the UEs stand for, over and over. By default, all of the pool.
    """

    pool_size: int = 1
    check_bits: int = POLAR_CRC_BITS
    list_size: int = 8
    power: float = 1.0
    seed: int = 0
    pilots: tuple[int, ...] | None = None

    @property
    def relative_power(self) -> float:
        return self.power

    def require_suits(self, waveform: Waveform) -> PacketWaveform:
        """On flat channels a single carrier needs no prefix."""
        assert isinstance(waveform, SingleCarrier)
        return waveform

    @property
    def _checks(self) -> Checks:
        hashed = max(self.check_bits - POLAR_CRC_BITS, _FEWEST_BITS - self.payload_bits)
        return Checks(hashed, self.list_size)

    def _keys(self, ues: Tensor) -> list[int]:
        pilots = self.pilots or range(self.pool_size)
        return [self.seed * self.pool_size + pilots[ue % len(pilots)] for ue in ues.tolist()]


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

    bits: Annotated[int, Limits(_LEAST_PAYLOAD + 4, 1100)] = 100
    symbols: Annotated[int, Limits(32, 10**7)] = 3200
    usual_senders: NumUes = 100
    num_aps: NumAps = 1
    num_antennas: NumAntennas = 50
    _: dataclasses.KW_ONLY
    delays: Flag = False
    num_slots: Length | None = None
    pool_size: NumUes | None = None
    pilot_length: Length | None = None
    data_symbols: Annotated[int, Limits(1, MAX_POLAR_LENGTH // 2)] | None = None
    pilot_share: Rate | None = None
    check_bits: Annotated[int, Limits(POLAR_CRC_BITS, 256)] | None = None
    list_size: Annotated[int, Limits(1, 4096)] | None = None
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
        require_memory(
            f"{len(flat)} codewords of {self.symbols} symbols",
            torch.complex64.itemsize * len(flat) * self.symbols,
            "encode fewer messages at a time, or lower symbols",
        )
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
