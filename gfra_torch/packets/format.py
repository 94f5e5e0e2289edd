"""What a sender transmits after the window."""

import copy
import hashlib
import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from gfra_torch.core.errors import InputError, require, require_choice
from gfra_torch.core.observation import Decode
from gfra_torch.core.options import Flag, Limits, checks_names, require_limits
from gfra_torch.core.tensors import Numbers, numeric
from gfra_torch.core.waveforms.waveform import PacketWaveform, Waveform
from gfra_torch.packets.codes import LIST_SIZE, LdpcCode, PolarCode, channel_code, modulate

Modulation = Literal["qpsk", "16qam"]
Code = Literal["auto", "polar", "ldpc"]
_FEWEST_SYMBOLS = 16
# The codes hold fewer. `PacketFormat` says how many, for each code and modulation.
PayloadBits = Annotated[int, Limits(12, 10**6)]
NumSymbols = Annotated[int, Limits(_FEWEST_SYMBOLS, 10**6)]
PREFIX, SUFFIX = 3, 1
# The polar code brings a CRC of 11 bits, and the LDPC code none.
_CHECK_BITS = {"polar": 8, "ldpc": 24}
POLAR_CRC_BITS = 11
_MAX_POLAR_BITS, MAX_POLAR_LENGTH = 1013, 1088
_MAX_LDPC_BITS, _HIGHEST_LDPC_RATE = 8448, 0.92
# LDPC's base graph 2 goes down to a rate of 1/5, and the standard takes it at any rate below 2/3
# for this many bits. Longer codewords get base graph 1, which stops at 1/3.
_MAX_THIN_LDPC_BITS = 3824
# Base graph 2 holds a few more, and is taken for those at rates up to 1/4.
_MAX_GRAPH_2_BITS = 3840
# Above this, LDPC is about as good and its decoder much faster.
_AUTO_POLAR_LENGTH = 512
# A codeword must explain the samples this much better, in nats, than the best of all payloads would
# by chance.
_MARGIN = 4.0


class Checks(NamedTuple):
    """What stands between a list of codewords and a delivery: bits beside the code's own CRC, and
    the list's length."""

    hashed_bits: int
    list_size: int


@checks_names("packet setting")
@dataclass(frozen=True)
class PacketFormat:
    """A payload, a check tied to the UE's number, a channel code, the UE's own scrambling, and
    symbols between a cyclic prefix of 3 and a suffix of 1.

    Args:
        payload_bits: Bits that a packet delivers.
        num_symbols: Coded symbols, without the prefix and the suffix.
        modulation: qpsk or 16qam.
        code: 5G's polar or ldpc. "auto" is polar up to 512 coded bits, and where LDPC's rate
            would fall below its least, a fifth.
        cyclic: False leaves out the prefix and the suffix: on an OFDM grid the symbols fill the
            subcarriers, and each OFDM symbol has its own prefix.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> packets = gfra.PacketFormat(payload_bits=80, num_symbols=96)
        >>> packets.code_name, packets.encode(torch.zeros(3, 80)).shape
        ('polar', torch.Size([3, 100]))
    """

    payload_bits: PayloadBits = 80
    num_symbols: NumSymbols = 96
    modulation: Modulation = "qpsk"
    code: Code = "auto"
    cyclic: Flag = True

    def __post_init__(self) -> None:
        require_limits(self)
        require_choice("modulation", self.modulation, get_args(Modulation))
        require_choice("code", self.code, get_args(Code))
        if not self._is_carried:
            raise InputError(
                f"the {self.code_name} code cannot carry {self.payload_bits} payload_bits in "
                f"{self.num_symbols} {self.modulation} symbols; {self._nearest_that_works()}"
            )

    @property
    def _is_carried(self) -> bool:
        length = self.coded_bits
        size = self._size
        if self.code_name == "polar":
            return size <= _MAX_POLAR_BITS and size + POLAR_CRC_BITS <= length <= MAX_POLAR_LENGTH
        thin = size <= _MAX_THIN_LDPC_BITS or (size <= _MAX_GRAPH_2_BITS and length >= 4 * size)
        least = math.ceil(size / _HIGHEST_LDPC_RATE)
        return size <= _MAX_LDPC_BITS and least <= length <= (5 if thin else 3) * size

    def _nearest_that_works(self) -> str:
        """The run of num_symbols nearest to this one. They are tried one by one, because auto
        changes its code with the length, and LDPC its base graph, which leaves gaps."""
        other = copy.copy(self)

        def works(num_symbols: int) -> bool:
            object.__setattr__(other, "num_symbols", num_symbols)
            return other._is_carried

        longest = max(MAX_POLAR_LENGTH, 5 * min(self._size + _CHECK_BITS["ldpc"], _MAX_LDPC_BITS))
        tried = range(_FEWEST_SYMBOLS, longest // self.bits_per_symbol + 1)
        runs = [list(run) for is_good, run in itertools.groupby(tried, works) if is_good]
        if not runs:
            name = "polar" if self.code == "polar" else "ldpc"
            most = (_MAX_POLAR_BITS if name == "polar" else _MAX_LDPC_BITS) - _CHECK_BITS[name]
            return f"{name} holds at most {most} payload_bits, in any number of symbols"
        run = min(runs, key=lambda run: min(abs(each - self.num_symbols) for each in run))
        return f"with its checks, that payload needs num_symbols from {run[0]} to {run[-1]}"

    @property
    def bits_per_symbol(self) -> int:
        """2 or 4."""
        return 2 if self.modulation == "qpsk" else 4

    @property
    def coded_bits(self) -> int:
        """Bits in the symbols."""
        return self.num_symbols * self.bits_per_symbol

    @property
    def block_length(self) -> int:
        """Symbols sent, with the prefix and the suffix."""
        return self.num_symbols + (PREFIX + SUFFIX) * self.cyclic

    @property
    def prefix_length(self) -> int:
        """Symbols sent before the first."""
        return PREFIX * self.cyclic

    @property
    def relative_power(self) -> float:
        """Of a symbol, over that of the pilot's."""
        return 1.0

    @property
    def code_name(self) -> str:
        """The code that `code` comes to."""
        if self.code != "auto":
            return self.code
        thin = 5 * (self.payload_bits + _CHECK_BITS["ldpc"]) < self.coded_bits <= MAX_POLAR_LENGTH
        return "polar" if self.coded_bits <= _AUTO_POLAR_LENGTH or thin else "ldpc"

    def on(self, waveform: Waveform | None) -> "PacketFormat":
        """The same packets as this waveform sends them; None is the single carrier."""
        if waveform is None:
            return replace(self, cyclic=True)
        suited = replace(self, cyclic=isinstance(waveform, PacketWaveform) and waveform.spreads)
        suited.require_suits(waveform)
        return suited

    def require_suits(self, waveform: Waveform) -> PacketWaveform:
        """The waveform, unless it cannot carry these packets."""
        if not isinstance(waveform, PacketWaveform):
            raise InputError("payload_bits needs a single carrier or a grid, not your own waveform")
        require(
            self.cyclic == waveform.spreads,
            f"on this waveform, packet_format needs cyclic={waveform.spreads}",
        )
        waveform.require_fits(self.num_symbols, "num_symbols")
        return waveform

    def encode(self, bits: Numbers, ues: Numbers | None = None) -> Tensor:
        """Payloads [..., ue, payload_bits] to blocks [..., ue, block], at mean power 1 a symbol.

        Args:
            ues: The senders' numbers, shaped like `bits` without its last axis. By default a
                payload's place on the UE axis is its sender's number.
        """
        payload = numeric("bits", bits)
        require(
            payload.ndim >= 2 and payload.shape[-1] == self.payload_bits and payload.numel(),
            f"bits must have shape [..., UEs, {self.payload_bits}], got {list(payload.shape)}",
        )
        require(((payload == 0) | (payload == 1)).all(), "bits must be 0 or 1")
        shape = payload.shape[:-1]
        device = payload.device
        numbers = (
            torch.arange(shape[-1], device=device) if ues is None else numeric("ues", ues, device)
        )
        require(
            numbers.shape in (shape, shape[-1:]) and ((numbers >= 0) & (numbers % 1 == 0)).all(),
            f"ues must be whole numbers from 0, of shape {list(shape)}",
        )
        sent = self._sent_bits(payload.flatten(0, -2) == 1, numbers.long().expand(shape).flatten())
        symbols = modulate(sent, self.bits_per_symbol).unflatten(0, shape)
        if not self.cyclic:
            return symbols
        return torch.cat([symbols[..., -PREFIX:], symbols, symbols[..., :SUFFIX]], -1)

    def decode(self, log_odds: Tensor, ues: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From the sent bits' log-odds [codeword, coded_bits] and the senders' numbers [codeword]:
        the payloads, whether each passed every check, and its symbols [codeword, num_symbols]."""
        return self._decoded(False, log_odds, ues)

    def decoder(self, compiled: bool) -> Decode:
        """`decode`, with the compiled list decoder if asked, unless `decode` is your own."""
        is_ours = type(self).decode is PacketFormat.decode
        return partial(self._decoded, compiled) if is_ours else self.decode

    def _decoded(
        self, compiled: bool, log_odds: Tensor, ues: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        log_odds = log_odds.clamp(-30, 30)
        plain = log_odds.where(~self._scrambling(ues), -log_odds)
        bits, passed = self._code(ues.device).decode(plain, compiled)
        payload = bits[:, : self.payload_bits]
        passed = passed & (bits[:, self.payload_bits :] == self._check(payload, ues)).all(-1)
        sent = self._sent_bits(payload, ues)
        # Π 2·P(bit) has mean 1 over random codewords, however wrong the log-odds are.
        information = (np.log(2) - softplus(log_odds.where(~sent, -log_odds))).sum(-1)
        passed = passed & (information > self.payload_bits * np.log(2) + _MARGIN)
        return payload, passed, modulate(sent, self.bits_per_symbol)

    def prepare(self, device: torch.device) -> None:
        """Load the code now, and not on its first use."""
        self._code(device)

    @property
    def _checks(self) -> Checks:
        return Checks(_CHECK_BITS[self.code_name], LIST_SIZE)

    def _keys(self, ues: Tensor) -> list[int]:
        """The numbers that these UEs' checks and scrambling are tied to."""
        return ues.tolist()

    @property
    def _size(self) -> int:
        return self.payload_bits + self._checks.hashed_bits

    def _code(self, device: torch.device) -> PolarCode | LdpcCode:
        return channel_code(
            self.code_name, self._size, self.coded_bits, str(device), self._checks.list_size
        )

    def _sent_bits(self, payload: Tensor, ues: Tensor) -> Tensor:
        codeword = torch.cat([payload, self._check(payload, ues)], -1)
        return self._code(ues.device).encode(codeword) ^ self._scrambling(ues)

    def _check(self, payload: Tensor, ues: Tensor) -> Tensor:
        packed = np.packbits(payload.cpu().numpy(), -1)
        keys = [
            b"check %d " % ue + row.tobytes()
            for ue, row in zip(self._keys(ues), packed, strict=True)
        ]
        return hashed_bits(keys, self._checks.hashed_bits).to(ues.device)

    def _scrambling(self, ues: Tensor) -> Tensor:
        return hashed_bits([b"scrambling %d" % ue for ue in self._keys(ues)], self.coded_bits).to(
            ues.device
        )


def hashed_bits(keys: list[bytes], count: int) -> Tensor:
    """[key, count], bool: SHAKE-128 of each key, which no library's version can change."""
    data = b"".join(hashlib.shake_128(key).digest(-(-count // 8)) for key in keys)
    rows = np.frombuffer(data, np.uint8).reshape(len(keys), -(-count // 8))
    return torch.from_numpy(np.unpackbits(rows, -1)[:, :count].astype(bool))
