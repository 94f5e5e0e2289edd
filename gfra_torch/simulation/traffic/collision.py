"""The collision channel of slotted ALOHA: the baseline, and the outside check of the protocol."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gfra_torch.core.options import Count, Flag, checks_names, require_limits
from gfra_torch.simulation.traffic.queues import LinkLevels, Sending

_Packet = tuple[int, int]


@checks_names("option of aloha:")
@dataclass(frozen=True)
class Aloha:
    """A packet arrives exactly when it is alone: there is no noise and no fading.

    Args:
        num_channels: Each copy takes one of this many in its slot, at random.
        cancels: A packet that has arrived is taken out of the frame's other slots, as in Liva's
            irregular repetition slotted ALOHA.
    """

    num_channels: Count = 1
    cancels: Flag = True

    def __post_init__(self) -> None:
        require_limits(self)


class CollisionChannel:
    """One slot after another. It remembers the current frame."""

    def __init__(self, aloha: Aloha, frame_slots: int, random: np.random.Generator) -> None:
        self.aloha = aloha
        self.frame_slots = frame_slots if aloha.cancels else 1
        self.random = random
        self._heaps_of: dict[_Packet, list[set[_Packet]]] = defaultdict(list)
        self._known: set[_Packet] = set()

    def __call__(self, slot: int, sending: Sending) -> LinkLevels:
        if not slot % self.frame_slots:
            self._heaps_of.clear()
            self._known.clear()
        heaps: dict[int, set[_Packet]] = defaultdict(set)
        channels = self.random.integers(self.aloha.num_channels, size=len(sending.ues))
        for channel, ue, number in zip(channels, *sending, strict=True):
            if (packet := (ue, number)) not in self._known:
                heaps[channel].add(packet)
                self._heaps_of[packet].append(heaps[channel])
        found = []
        changed = list(heaps.values())
        while changed:
            if len(heap := changed.pop()) == 1:
                found.append(packet := heap.pop())
                for other in self._heaps_of.pop(packet):
                    other.discard(packet)
                    changed.append(other)
        self._known.update(found)
        ues, numbers = np.array(found, np.int64).reshape(-1, 2).T
        return LinkLevels(ues, numbers, np.ones(len(found), bool))
