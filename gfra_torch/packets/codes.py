"""The 5G polar and LDPC codes, from Sionna, and the square constellations that carry their bits."""

import warnings
from collections.abc import Iterator
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.devices import sionna_module
from gfra_torch.core.errors import InputError, reason
from gfra_torch.core.plain import Untyped
from gfra_torch.core.tensors import power

LIST_SIZE = 8
_LDPC_ITERATIONS = 25
# TS 38.212, 5.4.1.2: up to this rate a polar codeword is punctured, and above it shortened.
_PUNCTURED = 7 / 16
_KNOWN = 100.0

#: Each axis's level for each label. A label's first bit is its most significant.
_LEVELS = {2: (0.5**0.5, -(0.5**0.5)), 4: tuple(x * 0.1**0.5 for x in (1, 3, -1, -3))}


class PolarCode:
    """`size` bits and their CRC in `length`. Sionna builds the code, which is linear."""

    def __init__(self, fec: Untyped, size: int, length: int, list_size: int, device: str) -> None:
        where = {"device": device, "precision": "single"}
        encoder = fec.polar.Polar5GEncoder(size, length, **where)
        crc = encoder.enc_crc
        self.device = device
        self.size = size
        self.list_size = list_size
        self.decoder = fec.polar.PolarSCLDecoder(
            encoder.frozen_pos, encoder.n_polar, list_size, crc.crc_degree, **where
        )
        units = torch.eye(size, device=device)
        self.generator = encoder(units)
        self.checks = torch.cat([crc(units)[:, size:], torch.eye(crc.crc_length, device=device)])

        mother = encoder.n_polar
        is_shortened = length < mother and encoder.k_polar / length > _PUNCTURED
        first = 0 if is_shortened else max(0, mother - length)
        order = (encoder.channel_interleaver(np.arange(length)) + first) % mother
        places = encoder.subblock_interleaving(np.arange(mother))[order]
        self.places = torch.as_tensor(places, device=device)
        self.unsent = torch.full((mother,), -_KNOWN * is_shortened, device=device)
        self.unsent[self.places] = 0
        self.leaves = np.array(list(_leaves(~np.isin(np.arange(mother), encoder.frozen_pos))))

    def encode(self, bits: Tensor) -> Tensor:
        """[codeword, size] to [codeword, length], both bool."""
        return _product(bits.to(self.device), self.generator).to(bits.device)

    @torch.no_grad()
    def decode(self, log_odds: Tensor, compiled: bool = False) -> tuple[Tensor, Tensor]:
        """Bits [codeword, size] from log-odds of 1 [codeword, length], and if their CRC passed."""
        sent = log_odds.to(self.unsent)
        whole = self.unsent.expand(len(sent), -1).index_add(1, self.places, sent)
        bits = self._compiled(whole) if compiled else self.decoder(whole) > 0.5
        passed = ~_product(bits, self.checks).any(1)
        return bits[:, : self.size].to(log_odds.device), passed.to(log_odds.device)

    def _compiled(self, log_odds: Tensor) -> Tensor:
        from gfra_torch.ops.numba.list_decoder import decode

        syndromes = self.checks.long().numpy() @ (1 << np.arange(self.checks.shape[1]))
        bits = np.empty((len(log_odds), len(syndromes)), bool)
        decode(-log_odds.numpy(), self.leaves, syndromes, self.list_size, bits)
        return torch.from_numpy(bits)


class LdpcCode:
    """`size` bits in `length`, with no CRC."""

    def __init__(self, fec: Untyped, size: int, length: int, device: str) -> None:
        where = {"device": device, "precision": "single"}
        self.device = device
        self.encoder = fec.ldpc.LDPC5GEncoder(size, length, **where)
        self.decoder = fec.ldpc.LDPC5GDecoder(self.encoder, num_iter=_LDPC_ITERATIONS, **where)

    @torch.no_grad()
    def encode(self, bits: Tensor) -> Tensor:
        """As for `PolarCode`."""
        return (self.encoder(bits.to(self.device).float()) > 0.5).to(bits.device)

    @torch.no_grad()
    def decode(self, log_odds: Tensor, compiled: bool = False) -> tuple[Tensor, Tensor]:
        """As for `PolarCode`. Every codeword passes."""
        bits = (self.decoder(log_odds.to(self.device).float()) > 0.5).to(log_odds.device)
        return bits, bits.new_ones(len(bits))


@lru_cache(8)
def channel_code(
    name: str, size: int, length: int, device: str, list_size: int = LIST_SIZE
) -> PolarCode | LdpcCode:
    """A code, built once: that takes longer than decoding a window. Sionna knows only CUDA and the
    CPU, so codewords from any other device are coded on the CPU."""
    device = device if device.startswith("cuda") else "cpu"
    need = "packets need Sionna's channel codes"
    with sionna_module("sionna.phy.fec", need, "packets") as fec, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # remarks on 5G's own choices for short codewords
        try:
            if name == "polar":
                return PolarCode(fec, size, length, list_size, device)
            return LdpcCode(fec, size, length, device)
        except ValueError as error:
            raise InputError(
                f"the {name} code cannot carry {size} bits in {length}: {reason(error)}"
            ) from error


def _product(bits: Tensor, matrix: Tensor) -> Tensor:
    """Modulo 2, in double precision, which no autocast and no TF32 rounds."""
    return (bits.double() @ matrix.double()) % 2 == 1


def _leaves(is_free: np.ndarray) -> Iterator[tuple[int, int]]:
    """The largest subtrees that hold no bit, or one in their last place, for `list_decoder`."""
    if is_free[:-1].any():
        for half in np.split(is_free, 2):
            yield from _leaves(half)
    else:
        yield len(is_free).bit_length() - 1, int(is_free[-1])


def modulate(bits: Tensor, bits_per_symbol: int) -> Tensor:
    """Bits [..., symbol·bits] to symbols [..., symbol]: the real axis's bits, then the other's."""
    levels, labels = _axis(bits_per_symbol, bits.device)
    grouped = bits.unflatten(-1, (-1, 2, 1, bits_per_symbol // 2))
    return torch.view_as_complex(((grouped == labels).all(-1) * levels).sum(-1))


def demodulate(seen: Tensor, sinr: Tensor, bits_per_symbol: int) -> tuple[Tensor, Tensor, Tensor]:
    """From symbols [..., symbol] in noise of power 1/`sinr`: each bit's log-odds of 1
    [..., symbol·bits], and each symbol's posterior mean and variance."""
    if bits_per_symbol == 2:  # each axis has one bit
        half = torch.view_as_real(seen * (2**0.5 * sinr))
        soft = half.tanh()
        mean = torch.view_as_complex(soft * 0.5**0.5)
        return -2 * half.flatten(-2), mean, (1 - power(mean)).clamp_min(0)
    levels, labels = _axis(bits_per_symbol, seen.device)
    levels = levels.to(sinr.dtype)
    log_weight = -(torch.view_as_real(seen)[..., None] - levels).square() * sinr[..., None, None]
    ones, zeros = (
        log_weight[..., None].masked_fill(labels != bit, -torch.inf).logsumexp(-2)
        for bit in (True, False)
    )
    weight = log_weight.softmax(-1)
    mean = weight @ levels
    variance = (weight @ levels.square() - mean.square()).sum(-1).clamp_min(0)
    return (ones - zeros).flatten(-3), torch.view_as_complex(mean), variance


def log_likelihood(seen: Tensor, sinr: Tensor, bits_per_symbol: int) -> Tensor:
    """[..., symbol]: ln p of each symbol as it was seen, up to a constant."""
    parts = torch.view_as_real(seen).abs()
    # The far side's levels are left out but for the nearest, which matters around 0.
    levels = [level for level in _LEVELS[bits_per_symbol] if level > 0]
    terms = [-(parts - level).square() * sinr[..., None] for level in (-levels[0], *levels)]
    return reduce(torch.logaddexp, terms).sum(-1)


def _axis(bits_per_symbol: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The levels [level] and their bits [level, bit]."""
    levels = torch.tensor(_LEVELS[bits_per_symbol], device=device)
    places = torch.arange(bits_per_symbol // 2 - 1, -1, -1, device=device)
    return levels, (torch.arange(len(levels), device=device)[:, None] >> places) % 2 == 1
