"""The 5G polar and LDPC codes, from Sionna."""

import warnings
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.errors import InputError, reason
from gfra_torch.core.sionna_modules import sionna_module

_LIST_SIZE, _LDPC_ITERATIONS = 8, 25


class ChannelCode:
    """One code of `length` bits that carries `size`, on one device. Sionna knows only CUDA and the
    CPU, so words from any other device are coded on the CPU."""

    def __init__(self, name: str, size: int, length: int, device: str) -> None:
        self.device = device = device if device.startswith("cuda") else "cpu"
        need = "packets need Sionna's channel codes"
        with sionna_module("sionna.phy.fec", need, "packets") as fec, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # remarks on 5G's own choices for short words
            where = {"device": device, "precision": "single"}
            self._repeats: tuple[Tensor, Tensor] | None = None
            try:
                if name == "polar":
                    self.encoder = fec.polar.Polar5GEncoder(size, length, **where)
                    self.decoder = fec.polar.Polar5GDecoder(
                        self.encoder, "SCL", _LIST_SIZE, return_crc_status=True, **where
                    )
                    order = self.encoder.channel_interleaver(np.arange(length))
                    self._repeats = _later_repeats(order, self.encoder.n_polar, device)
                else:
                    self.encoder = fec.ldpc.LDPC5GEncoder(size, length, **where)
                    self.decoder = fec.ldpc.LDPC5GDecoder(
                        self.encoder, num_iter=_LDPC_ITERATIONS, **where
                    )
            except ValueError as error:
                raise InputError(
                    f"the {name} code cannot carry {size} bits in {length}: {reason(error)}"
                ) from error

    @torch.no_grad()
    def encode(self, bits: Tensor) -> Tensor:
        """[word, size] to [word, length], both bool."""
        return (self.encoder(bits.to(self.device).float()) > 0.5).to(bits.device)

    @torch.no_grad()
    def decode(self, log_odds: Tensor) -> tuple[Tensor, Tensor]:
        """The bits [word, size] for log-odds of 1 [word, length], and if the code's CRC passed."""
        home = log_odds.device
        log_odds = log_odds.to(self.device)
        if self._repeats is not None:
            first, later = self._repeats
            log_odds = log_odds.index_add(1, first, log_odds[:, later]).index_fill(1, later, 0)
        found = self.decoder(log_odds.float())
        bits, passed = found if isinstance(found, tuple) else (found, found.new_ones(len(found)))
        return (bits > 0.5).to(home), passed.bool().to(home)


def _later_repeats(order: np.ndarray, mother_length: int, device: str) -> tuple[Tensor, Tensor]:
    """The places of a polar word's third and later copies, after those of their first copies.

    Sionna's decoder adds up two copies only. `order` is each sent bit's place before interleaving.
    """
    place = torch.as_tensor(np.argsort(order), device=device)
    later = torch.arange(len(place), device=device)[2 * mother_length :]
    return place[later % mother_length], place[later]


@lru_cache(8)
def channel_code(name: str, size: int, length: int, device: str) -> ChannelCode:
    """A code, built once: that takes longer than decoding a window."""
    return ChannelCode(name, size, length, device)
