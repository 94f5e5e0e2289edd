"""The protocol: the UEs' queues, tries, back-off and deadlines, and ALOHA's collision channel."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gfra_torch.core.limits import require_memory
from gfra_torch.core.options import Count, Flag, checks_names, require_limits
from gfra_torch.simulation.traffic.settings import Traffic

_NEVER = np.iinfo(np.int64).max
_LONGEST_BACKOFF = 2.0**40

_Packet = tuple[int, int]


class Sending(NamedTuple):
    """The UEs that send in a slot, in rising order, and the serial number of each one's packet."""

    ues: np.ndarray
    packets: np.ndarray


class Delivered(NamedTuple):
    """The packets that the network takes for delivered after a slot, and which of them are right.
    Some may have been sent earlier in the frame."""

    ues: np.ndarray
    packets: np.ndarray
    is_right: np.ndarray


@dataclass
class Losses:
    """Packets that found a full queue, passed their deadline, or left without being delivered."""

    overflowed: int = 0
    expired: int = 0
    given_up: int = 0

    @property
    def total(self) -> int:
        """Of all three kinds."""
        return self.overflowed + self.expired + self.given_up


class Queues:
    """Each slot is one `begin` and one `end`.

    Args:
        counted: The slots whose new packets are followed; by default all.

    Attributes:
        losses: Of those packets, so far.
    """

    def __init__(
        self,
        traffic: Traffic,
        num_ues: int,
        random: np.random.Generator,
        counted: range = range(_NEVER),
    ) -> None:
        size = 8 * num_ues * (traffic.queue_length + 6)
        require_memory("the queues", size, "lower num_ues or queue_length")
        self.traffic = traffic
        self.random = random
        self.counted = counted
        self.losses = Losses()
        self.slot = 0
        self._arrived = np.zeros((num_ues, traffic.queue_length), np.int64)
        self._length = np.zeros(num_ues, np.int64)
        # Of each queue's first packet.
        self._packet = np.zeros(num_ues, np.int64)
        self._tries = np.zeros(num_ues, np.int64)
        self._ready = np.zeros(num_ues, np.int64)
        self._verdict = np.full(num_ues, _NEVER)
        self._is_acknowledged = np.zeros(num_ues, bool)
        self._is_delivered = np.zeros(num_ues, bool)
        self._copies: dict[int, list[tuple[int, int]]] = defaultdict(list)

    @property
    def num_waiting(self) -> int:
        """Packets that are neither delivered nor lost."""
        return int(self._length.sum() - self._is_delivered.sum())

    def is_counted(self, arrived: np.ndarray) -> np.ndarray:
        """Whether the packets that arrived in these slots are followed."""
        return (arrived >= self.counted.start) & (arrived < self.counted.stop)

    def begin(self, arrivals: np.ndarray) -> Sending:
        """Take in new packets at these UEs, and say who sends."""
        for ue in arrivals:
            if self._length[ue] == self.traffic.queue_length:
                self.losses.overflowed += self.slot in self.counted
            else:
                self._arrived[ue, self._length[ue]] = self.slot
                self._length[ue] += 1
        if not self.slot % self.traffic.frame_slots:
            self._start_tries()
        ues, packets = np.array(sorted(self._copies.pop(self.slot, [])), np.int64).reshape(-1, 2).T
        is_held = self._packet[ues] == packets
        return Sending(ues[is_held], packets[is_held])

    def end(self, heard: Delivered) -> np.ndarray:
        """Close the slot. Returns the latency of each packet that was first delivered in it."""
        is_held = self._packet[heard.ues] == heard.packets
        self._is_acknowledged[heard.ues[is_held]] = True
        new = heard.ues[is_held & heard.is_right & ~self._is_delivered[heard.ues]]
        self._is_delivered[new] = True
        latencies = self.slot + 1 - self._arrived[new, 0]
        self._judge_tries()
        self.slot += 1
        if (deadline := self.traffic.deadline_slots) is not None:
            while (
                late := (self._length > 0) & (self._arrived[:, 0] + deadline <= self.slot)
            ).any():
                self.losses.expired += self._drop_first(np.flatnonzero(late))
        return latencies

    def _start_tries(self) -> None:
        traffic = self.traffic
        is_free = (self._verdict == _NEVER) & (self._ready <= self.slot)
        ues = np.flatnonzero((self._length > 0) & is_free)
        self._verdict[ues] = self.slot + traffic.frame_slots - 1 + traffic.ack_slots
        self._tries[ues] += 1
        chances = np.array(traffic.copy_probabilities)
        counts = 1 + self.random.choice(len(chances), len(ues), p=chances / chances.sum())
        for ue, count in zip(ues, counts, strict=True):
            for place in self.random.choice(traffic.frame_slots, count, replace=False):
                self._copies[self.slot + place].append((int(ue), int(self._packet[ue])))

    def _judge_tries(self) -> None:
        traffic = self.traffic
        ues = np.flatnonzero(self._verdict == self.slot)
        knows = self._is_acknowledged[ues] & (self.random.random(len(ues)) >= traffic.ack_loss)
        is_over = knows | (self._tries[ues] == traffic.max_tries)
        self.losses.given_up += self._drop_first(ues[is_over])
        again = ues[~is_over]
        growth = np.log(traffic.backoff_factor) * (self._tries[again] - 1)
        limit = traffic.backoff_slots * np.exp(growth.clip(max=np.log(_LONGEST_BACKOFF)))
        waits = self.random.integers(limit.clip(max=_LONGEST_BACKOFF).round().astype(int) + 1)
        self._ready[again] = self.slot + 1 + waits
        self._verdict[again] = _NEVER
        self._is_acknowledged[again] = False

    def _drop_first(self, ues: np.ndarray) -> int:
        """Returns how many of those packets were followed, and never delivered."""
        lost = int((~self._is_delivered[ues] & self.is_counted(self._arrived[ues, 0])).sum())
        self._arrived[ues, :-1] = self._arrived[ues, 1:]
        self._length[ues] -= 1
        self._packet[ues] += 1
        self._tries[ues] = self._ready[ues] = 0
        self._verdict[ues] = _NEVER
        self._is_acknowledged[ues] = self._is_delivered[ues] = False
        return lost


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

    def __call__(self, slot: int, sending: Sending) -> Delivered:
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
        return Delivered(ues, numbers, np.ones(len(found), bool))
