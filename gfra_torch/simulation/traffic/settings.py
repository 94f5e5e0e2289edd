"""The settings of the traffic and of its protocol, and when new packets reach the UEs."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal, get_args

import numpy as np

from gfra_torch.core.errors import require, require_choice, require_number
from gfra_torch.core.options import (
    Count,
    CountOrZero,
    Length,
    Limits,
    Share,
    checks_names,
    require_as,
    require_limits,
)
from gfra_torch.simulation.settings.subject import Subject

Arrivals = Literal["poisson", "bursty", "periodic", "beta"]
_USUAL_LOAD = 10.0

# TR 37.868, table 6.1.1, traffic model 2.
_BETA = 3, 4


@checks_names("traffic setting")
@dataclass(frozen=True, kw_only=True)
class Traffic(Subject):
    """How packets arrive at the UEs, and how a UE sends them. Times are in slots.

    A UE sends the first packet of its queue. A try is one frame with one or more copies, and then
    a wait for the acknowledgement.

    Args:
        arrivals: poisson; bursty, where a UE is on or off, and has a packet in each slot that it is
            on; periodic, with a random phase; or beta, the burst of TR 37.868, in which each UE
            has one packet, at a time drawn from Beta(3, 4).
        load: New packets a slot, of all UEs together; by default 10.
        stay_probability: For bursty: that a UE that is on is on in the next slot too.
        burst_slots: For beta: the burst's length. The report's is 10 s, or 2,000 slots of 5 ms.
        queue_length: Packets that a UE holds. One that finds the queue full is lost.
        max_tries: A packet is given up after this many. With 1, no acknowledgements are sent.
        ack_slots: Slots between a frame's end and its acknowledgements.
        ack_loss: The probability that one is lost, so that a delivered packet is sent again.
        backoff_slots: Before a retry, a UE waits from 0 to this many slots, at random.
        backoff_factor: That limit grows by this factor with each further retry.
        frame_slots: Tries begin only at multiples of this.
        copies: Of each try, in random slots of its frame; or a list with the probabilities of 1, 2,
            3 and more copies.
        deadline_slots: A packet is dropped unless it is delivered within this many slots, counting
            that of its arrival.

    Example:
        >>> import gfra_torch as gfra
        >>> gfra.Traffic(load=4, copies=[0, 0.5, 0.5], frame_slots=8).copy_probabilities
        [0, 0.5, 0.5]
    """

    arrivals: Arrivals = "poisson"
    load: Annotated[float, Limits(0, 1e6, strict=True)] | None = None
    stay_probability: Annotated[float, Limits(0, 1 - 1e-6)] = 0.9
    burst_slots: Count = 2000
    queue_length: Length = 8
    max_tries: Count = 1
    ack_slots: CountOrZero = 0
    ack_loss: Share = 0.0
    backoff_slots: CountOrZero = 0
    backoff_factor: Annotated[float, Limits(1, 100)] = 1.0
    frame_slots: Length = 1
    copies: int | list[float] = 1
    deadline_slots: Count | None = None

    def __post_init__(self) -> None:
        require_choice("arrivals", self.arrivals, get_args(Arrivals))
        require_limits(self)
        self._check_copies()
        if self.arrivals != "bursty":
            self._require_unset(["stay_probability"], "unless arrivals is bursty")
        if self.arrivals == "beta":
            self._require_unset(["load"], "where arrivals is beta: each UE has one packet")
        else:
            self._require_unset(["burst_slots"], "unless arrivals is beta")
        if self.max_tries == 1:
            self._require_unset(["ack_slots", "ack_loss", "backoff_slots"], "where max_tries is 1")
        if self.max_tries <= 2 or not self.backoff_slots:
            self._require_unset(["backoff_factor"], "without backoff_slots and a third try")

    @property
    def copy_probabilities(self) -> list[float]:
        """Of 1, 2, 3 and more copies."""
        if isinstance(self.copies, list):
            return self.copies
        return [0.0] * (self.copies - 1) + [1.0]

    def rate(self, num_ues: int) -> float:
        """New packets a slot at each of this many UEs."""
        if self.arrivals == "beta":
            return 1 / self.burst_slots
        load = _USUAL_LOAD if self.load is None else self.load
        most = num_ues / (2 - self.stay_probability) if self.arrivals == "bursty" else num_ues
        require(
            load <= most,
            f"load must be at most {most:g} for {self.arrivals} arrivals at {num_ues} UEs, got "
            f"{load:g}",
        )
        return load / num_ues

    def _check_copies(self) -> None:
        if isinstance(self.copies, tuple):
            object.__setattr__(self, "copies", list(self.copies))
        if isinstance(self.copies, list):
            total = sum(require_number("copies", share, 0, 1) for share in self.copies)
            require(abs(total - 1) < 1e-6, f"a list of copies must add up to 1, got {total:g}")
        else:
            require_as(Length, copies=self.copies)
        most = len(self.copies) if isinstance(self.copies, list) else self.copies
        require(
            most <= self.frame_slots,
            f"{most} copies need frame_slots of at least {most}, got {self.frame_slots}",
        )


def arrivals(traffic: Traffic, num_ues: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    """For one slot after another, the UE of each new packet. But for the burst, it starts in its
    steady state."""
    rate = traffic.rate(num_ues)
    if traffic.arrivals == "poisson":
        while True:
            yield random.integers(num_ues, size=random.poisson(rate * num_ues))
    elif traffic.arrivals == "bursty":
        stay = traffic.stay_probability
        start = rate * (1 - stay) / (1 - rate)
        is_on = random.random(num_ues) < rate
        while True:
            yield np.flatnonzero(is_on)
            is_on = random.random(num_ues) < np.where(is_on, stay, start)
    elif traffic.arrivals == "periodic":
        phase = random.random(num_ues)
        for slot in itertools.count():
            yield np.flatnonzero(
                np.floor(phase + (slot + 1) * rate) > np.floor(phase + slot * rate)
            )
    else:
        due = np.floor(traffic.burst_slots * random.beta(*_BETA, num_ues))
        for slot in itertools.count():
            yield np.flatnonzero(due == slot)
