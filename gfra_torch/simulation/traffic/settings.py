"""The settings of the traffic and of its protocol, and when new packets reach the UEs."""

import itertools
import os
from collections.abc import Iterator, Sized
from dataclasses import dataclass
from functools import cached_property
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
from gfra_torch.core.plain import FileOrArray, fields_of
from gfra_torch.core.tensors import numeric
from gfra_torch.io.identity import fingerprint
from gfra_torch.io.paths import as_path
from gfra_torch.simulation.inputs import arrays_of
from gfra_torch.simulation.settings.subject import Subject

Arrivals = Literal["poisson", "bursty", "periodic", "beta"]
_USUAL_LOAD, _MOST_LOAD = 10.0, 10**6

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
            has one packet, at a time drawn from Beta(3, 4). Or a measured trace: the new packets,
            slots by UEs, as an array, a .npy file, or arrivals in a .npz, .mat or .h5 file.
        load: New packets a slot: of all UEs together, by default 10; or a list with each UE's.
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

    arrivals: FileOrArray = "poisson"
    load: float | list[float] | None = None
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
        if isinstance(self.arrivals, os.PathLike):
            object.__setattr__(self, "arrivals", os.fspath(self.arrivals))
        require_limits(self)
        self._check_load()
        self._check_copies()
        if self.trace is not None:
            self._require_unset(["load"], "where arrivals is a trace")
        if self.kind != "bursty":
            self._require_unset(["stay_probability"], "unless arrivals is bursty")
        if self.kind == "beta":
            self._require_unset(["load"], "where arrivals is beta: each UE has one packet")
        else:
            self._require_unset(["burst_slots"], "unless arrivals is beta")
        if self.max_tries == 1:
            self._require_unset(["ack_slots", "ack_loss", "backoff_slots"], "where max_tries is 1")
        if self.max_tries <= 2 or not self.backoff_slots:
            self._require_unset(["backoff_factor"], "without backoff_slots and a third try")

    @property
    def kind(self) -> str:
        """Of the arrivals: one of their names, or trace."""
        is_name = isinstance(self.arrivals, str) and not as_path(self.arrivals).suffix
        return str(self.arrivals) if is_name else "trace"

    @cached_property
    def trace(self) -> np.ndarray | None:
        """[slot, ue]: the new packets, if they were measured."""
        if self.kind != "trace":
            require_choice("arrivals (or give a trace)", self.kind, get_args(Arrivals))
            return None
        counts = arrays_of(self.arrivals, "arrivals", ["arrivals"])["arrivals"]
        require(
            counts.ndim == 2 and counts.numel(),
            f"arrivals must have shape [slots, UEs], got {list(counts.shape)}",
        )
        require(
            not counts.is_complex()
            and ((counts % 1 == 0) & (counts >= 0) & (counts <= _MOST_LOAD)).all(),
            f"arrivals must count each UE's new packets in each slot, from 0 to {_MOST_LOAD:,}",
        )
        return counts.int().numpy()

    @property
    def trace_slots(self) -> int | None:
        """Those of a trace, with the empty ones that fill its last frame."""
        if self.trace is None:
            return None
        return -(-len(self.trace) // self.frame_slots) * self.frame_slots

    def describe(self) -> dict[str, object]:
        """The settings as plain values, with a digest in place of a trace."""
        own = {} if self.trace is None else {"arrivals": f"trace {fingerprint(self.trace)}"}
        return fields_of(self) | own

    @property
    def copy_probabilities(self) -> list[float]:
        """Of 1, 2, 3 and more copies."""
        if isinstance(self.copies, list):
            return self.copies
        return [0.0] * (self.copies - 1) + [1.0]

    def rates(self, num_ues: int) -> np.ndarray:
        """New packets a slot at each of this many UEs."""
        if self.kind == "beta":
            return np.full(num_ues, 1 / self.burst_slots)
        load = _USUAL_LOAD if self.load is None else self.load
        if self.trace is not None or isinstance(load, list):
            name, each = ("load", load) if self.trace is None else ("arrivals", self.trace.mean(0))
            rates = np.array(each)
            require(
                len(rates) == num_ues,
                f"{name} is for {len(rates)} UEs, but the scenario has {num_ues} that are not "
                "scheduled; set num_ues" + ", or give a row for each slot" * (name == "arrivals"),
            )
        else:
            rates = np.full(num_ues, load / num_ues)
        most = 1 / (2 - self.stay_probability) if self.kind == "bursty" else 1
        scale, where = (1, "each UE") if isinstance(load, list) else (num_ues, f"{num_ues} UEs")
        require(
            self.trace is not None or rates.max() <= most,
            f"load must be at most {scale * most:g} for {self.kind} arrivals at {where}, got "
            f"{scale * rates.max():g}",
        )
        return rates

    def _check_load(self) -> None:
        if isinstance(self.load, Sized) and not isinstance(self.load, str):
            object.__setattr__(self, "load", numeric("load", self.load).reshape(-1).tolist())
        if isinstance(self.load, list):
            total = sum(require_number("load", each, 0) for each in self.load)
            require(total, "load must be above 0 for some UE")
        elif self.load is not None:
            require_number("load", self.load, 0, _MOST_LOAD, strict=True)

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


def arrivals(
    traffic: Traffic, num_ues: int, random: np.random.Generator, first: int = 0
) -> Iterator[np.ndarray]:
    """For one slot after another, the UE of each new packet. But for the burst, it starts in its
    steady state. A trace starts at its slot `first`, and goes round."""
    rates = traffic.rates(num_ues)
    ues = np.arange(num_ues)
    if (trace := traffic.trace) is not None and (period := traffic.trace_slots):
        for slot in itertools.count(first):
            yield ues.repeat(trace[slot % period] if slot % period < len(trace) else 0)
    elif traffic.kind == "poisson":
        # NumPy's method changes at a mean of 10, so a sum's rounding would change the draws.
        total = round(float(rates.sum()), 12)
        shares = rates / rates.sum() if isinstance(traffic.load, list) else None
        while True:
            yield random.choice(num_ues, random.poisson(total), p=shares)
    elif traffic.kind == "bursty":
        stay = traffic.stay_probability
        start = rates * (1 - stay) / (1 - rates)
        is_on = random.random(num_ues) < rates
        while True:
            yield ues[is_on]
            is_on = random.random(num_ues) < np.where(is_on, stay, start)
    elif traffic.kind == "periodic":
        phase = random.random(num_ues)
        for slot in itertools.count():
            yield ues[np.floor(phase + (slot + 1) * rates) > np.floor(phase + slot * rates)]
    else:
        due = np.floor(traffic.burst_slots * random.beta(*_BETA, num_ues))
        for slot in itertools.count():
            yield ues[due == slot]
