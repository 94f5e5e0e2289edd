"""When new packets reach the UEs."""

import itertools
from collections.abc import Iterator

import numpy as np

from gfra_torch.simulation.traffic.traffic_settings import Traffic

# TR 37.868, table 6.1.1, traffic model 2.
_BETA = 3, 4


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
