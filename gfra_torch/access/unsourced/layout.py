"""How a frame is cut into slots, pilots and packets."""

import math
from collections.abc import Mapping
from typing import NamedTuple, cast

from gfra_torch.core.errors import require, require_count, require_flags, require_number
from gfra_torch.packets.format import MAX_POLAR_LENGTH, POLAR_CRC_BITS, PREFIX, SUFFIX

# These were tuned on 100 bits in 3,200 symbols.
_SYMBOLS_A_BIT, _FEWEST_A_BIT, _LONGEST_SLOT = 4, 1.5, 700
_PILOT_A_SENDER, _MOST_PILOT, _LONGEST_PILOT = 2.4, 0.36, 256
# Pairs of a slot and a pilot for each sender, so that about one in this many collides.
_CELLS_A_SENDER = 80
_POOL_A_SENDER, _CHEAP_POOL, _LARGEST_POOL = 32, 4096, 8192
_PILOT_SHARE, _CHECK_BITS, _LIST_SIZE = 0.31, 12, 128
_LEAST_PAYLOAD, _MOST_POLAR_BITS = 12, 1024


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

    def count(name: str, usual: int, least: int = 1) -> int:
        value = usual if chosen[name] is None else chosen[name]
        require_count(name, value, least)
        return cast(int, value)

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
        require_number(
            "pilot_share",
            _PILOT_SHARE if chosen["pilot_share"] is None else chosen["pilot_share"],
            0,
            1,
            strict=True,
        ),
        count("check_bits", _CHECK_BITS, POLAR_CRC_BITS),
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
    return layout


def _require_feasible(purpose: Purpose) -> None:
    require_count("bits", purpose.bits, _LEAST_PAYLOAD + 4)
    require_count("symbols", purpose.symbols, 32)
    for name in ("usual_senders", "num_aps", "num_antennas"):
        require_count(name, purpose._asdict()[name])
    require_flags(delays=purpose.delays)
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
