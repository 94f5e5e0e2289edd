"""The delays and carrier offsets that a receiver expects, and each class of link's draws."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Literal

import torch
from torch import Tensor

from gfra_torch.core.errors import require_choice, require_number
from gfra_torch.core.options import Share, require_limits
from gfra_torch.core.plain import called
from gfra_torch.core.waveforms.waveform import Waveform

Profile = Literal["urban", "unsynchronised", "cheap-oscillators", "cell-free-book"]
#: The delay spread and the largest timing error in ns, and the largest carrier offset in Hz.
PROFILES = {
    "urban": (130.0, 250.0, 200.0),
    "unsynchronised": (300.0, 500.0, 200.0),
    "cheap-oscillators": (300.0, 500.0, 10_000.0),
    "cell-free-book": (0.0, 0.0, 0.0),
}

#: A link's class is the number of these edges, in dB below its UE's best link, that it passes.
CLASS_EDGES_DB = (1e-6, 3.0, 6.0, 9.0, 12.0, 16.0, 20.0, 26.0, 32.0)
# Random drops with the textbook's urban path loss say how much later a weaker link is.
_DB_PER_DECADE, _SHADOWING_DB, _DROPS, _APS = 36.7, 4.0, 1024, 20
# Where the sample rate is known: the usual delay spread and timing error in ns and carrier offset
# in Hz, as in a profile, and the usual travel time in ns.
_USUAL, _TRAVEL_NS = (220.0, 600.0, 1000.0), 350.0
_LONGEST, _FASTEST = 16, 0.1


def has_delays(profile: Profile | None) -> bool:
    """Whether signals take time to travel under it. The book's channels are flat."""
    return profile is not None and any(PROFILES[profile])


@dataclass(frozen=True)
class Expectation:
    """Times are in symbols, and the carrier offset in cycles a symbol.

    Attributes:
        delay_spread: A path's own delay is this times Exp(1) − 1.
        timing_error, carrier_offset: Uniform within plus or minus these.
        travel_time: The mean from a UE to its master AP. Weaker links are later in proportion.
        known_delays: If given, the classes are these delays, not the gains below the best link.
        profile, stated: Where the values came from: a profile, and the names of those given.
    """

    delay_spread: float = 0.22
    timing_error: float = 0.35
    carrier_offset: float = 4e-3
    travel_time: float = 0.35
    roll_off: Share = 0.25
    known_delays: tuple[float, ...] = ()
    profile: Profile | None = None
    stated: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        require_number("delay_spread, in symbols,", self.delay_spread, 0, _LONGEST)
        require_number("timing_error, in symbols,", self.timing_error, 0, _LONGEST)
        require_number("travel_time, in symbols,", self.travel_time, 0, _LONGEST)
        require_number("carrier_offset, in cycles a symbol,", self.carrier_offset, 0, _FASTEST)
        require_limits(self)

    def on(self, waveform: Waveform) -> "Expectation":
        """If the waveform has a sample rate, all that was not stated follows from seconds."""
        if (rate := waveform.sample_rate_hz) is None:
            return self
        spread_ns, timing_ns, carrier_hz = PROFILES[self.profile] if self.profile else _USUAL
        times = {"delay_spread": spread_ns, "timing_error": timing_ns, "travel_time": _TRAVEL_NS}
        values = {name: min(ns * 1e-9 * rate, _LONGEST) for name, ns in times.items()}
        values["carrier_offset"] = min(carrier_hz / rate, _FASTEST)
        return called(partial(replace, self), {k: values[k] for k in values.keys() - self.stated})


@lru_cache(16)
def class_delays(expected: Expectation) -> tuple[list[Tensor], Tensor]:
    """Delays as each class of link has them, and each class's share of the power."""
    with torch.inference_mode(False), torch.device("cpu"):
        # Evenly spread points stand in for random numbers, so no seed is involved.
        points = torch.quasirandom.SobolEngine(4 * _APS).draw(_DROPS, dtype=torch.float64)
        timing, path, gaps, shadow = (points + 0.5 / _DROPS).T.reshape(4, _APS, -1)
        own = expected.timing_error * (2 * timing - 1) - expected.delay_spread * (path.log() + 1)
        if expected.known_delays:
            travel = torch.tensor(expected.known_delays, dtype=torch.float64)
            groups = [own[0] + time for time in travel]
            weights = torch.exp(-3 * travel.abs())
        else:
            # The squared distances to APs that are scattered over a plane have exponential gaps.
            distance = expected.travel_time * (-4 / math.pi * gaps.log().cumsum(0)).sqrt()
            gain_db = _SHADOWING_DB * torch.special.ndtri(shadow)
            gain_db -= _DB_PER_DECADE / 2 * (-gaps.log().cumsum(0)).log10()
            best_db, master = gain_db.max(0, keepdim=True)
            share = 10 ** ((gain_db - best_db) / 10)
            delays = distance - distance.gather(0, master) + own
            classes = link_classes(share, share.new_ones(()))
            members = [classes == place for place in range(len(CLASS_EDGES_DB) + 1)]
            groups = [delays[m] for m in members]
            weights = torch.stack([share[m].sum() for m in members])
        return groups, weights / weights.sum()


def link_classes(snr: Tensor, best: Tensor) -> Tensor:
    """Each link's class, from its ρ and that of its UE's best link."""
    ratio = (best / snr).nan_to_num(math.inf).detach()
    # For so few edges, this is several times faster than `bucketize`.
    beyond = [ratio > max(1, 10 ** (edge / 10)) for edge in CLASS_EDGES_DB]
    return torch.stack(beyond).sum(0, dtype=torch.uint8).long()


def expectation_of(
    profile: Profile | None, roll_off: float = 0.25, **stated: float | None
) -> Expectation:
    """A profile's delays at 1 MHz, or else the defaults, with any stated ones in their place."""
    expected = Expectation(roll_off=roll_off)
    if profile is not None:
        require_choice("profile", profile, PROFILES)
        spread_ns, timing_ns, carrier_hz = PROFILES[profile]
        expected = Expectation(
            delay_spread=spread_ns / 1e3,
            timing_error=timing_ns / 1e3,
            carrier_offset=carrier_hz / 1e6,
            roll_off=roll_off,
            profile=profile,
        )
        if not has_delays(profile):
            stated["travel_time"] = stated.get("travel_time") or 0.0
    given = {name: value for name, value in stated.items() if value is not None}
    return called(partial(replace, expected), {**given, "stated": frozenset(given)})
