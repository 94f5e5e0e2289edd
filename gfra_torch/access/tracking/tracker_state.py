"""All that a tracker remembers, and the file that keeps it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.access.tracking.activity_chain import Chain
from gfra_torch.core.errors import require
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import power

KIND, FORMAT_VERSION = "tracker", 1
# Pilots that went through single precision are still the same.
_SAME_PILOTS = 1e-8


class Sizes(NamedTuple):
    """Those of the slots so far. Without packets, the last two are 0."""

    num_ues: int
    num_aps: int
    num_antennas: int
    window_length: int
    payload_bits: int
    coded_bits: int

    @classmethod
    def of(cls, observation: Observation, decodes: bool) -> "Sizes":
        """Of these slots."""
        _, num_aps, length, num_antennas = observation.received.shape
        packets = observation.packet_format
        bits = 0, 0
        if decodes and packets is not None:
            bits = packets.payload_bits, packets.num_symbols * packets.bits_per_symbol
        return cls(observation.codebook.num_ues, num_aps, num_antennas, length, *bits)


@dataclass(frozen=True)
class Memory:
    """A tracker's state after some slots.

    Attributes:
        pilots: [ue, symbol], of unit energy, by which the UEs are known.
        log_odds: [ue, coded bit], of each UE's last packet that failed; 0 where there is none.
    """

    sizes: Sizes
    num_slots: int
    pilots: Tensor
    chain: Chain
    log_odds: Tensor

    @classmethod
    def empty(cls, observation: Observation, decodes: bool) -> "Memory":
        """Before the first of these slots."""
        sizes = Sizes.of(observation, decodes)
        log_odds = torch.zeros(sizes.num_ues, sizes.coded_bits, dtype=torch.float64, device="cpu")
        return cls(sizes, 0, _pilots(observation), Chain.idle(sizes.num_ues), log_odds)

    def to(self, device: torch.device | str) -> "Memory":
        """The same on a device."""
        pilots, log_odds = (each.to(device) for each in (self.pilots, self.log_odds))
        return replace(self, pilots=pilots, chain=self.chain.to(device), log_odds=log_odds)

    def require_same(self, observation: Observation, decodes: bool) -> None:
        """Refuse slots of another network."""
        advice = "call reset() to start anew"
        given = Sizes.of(observation, decodes)
        for name, before, now in zip(Sizes._fields, self.sizes, given, strict=True):
            require(
                before == now,
                f"the tracker has followed slots with {name} {before}, and these have {now}; "
                f"its UEs, APs and packets must stay the same, or {advice}",
            )
        apart = power(self.pilots - _pilots(observation)).sum(1)
        require(
            apart.max() < _SAME_PILOTS,
            f"UE {int(apart.argmax())} has another pilot than in the slots that the tracker has "
            f"followed, so these are other UEs; {advice}, or in a simulation set pilot_seed",
        )

    def tensors(self) -> dict[str, Tensor]:
        """By name, real, and on the CPU."""
        own = self.to("cpu")
        return {
            "counts": torch.tensor([self.num_slots, *self.sizes], device="cpu"),
            "pilots": torch.view_as_real(own.pilots),
            "log_odds": own.log_odds,
            **dict(zip(Chain._fields, own.chain, strict=True)),
        }

    @classmethod
    def parse(cls, tensors: Mapping[str, Tensor]) -> "Memory":
        """The reverse of `tensors`."""
        num_slots, *sizes = tensors["counts"].tolist()
        chain = Chain(*(tensors[name] for name in Chain._fields))
        pilots = torch.view_as_complex(tensors["pilots"])
        return cls(Sizes(*sizes), num_slots, pilots, chain, tensors["log_odds"])


def _pilots(observation: Observation) -> Tensor:
    codebook = observation.codebook
    return codebook.matrix.T[codebook.first_column].detach()
