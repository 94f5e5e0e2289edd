"""How often clean recordings get a warning, and which receiver `auto` picks for them.

Usage: python eval/clean.py [RUNS] [SEED]
"""

import random
import sys
import warnings
from collections import Counter

import numpy as np

import gfra_torch as gfra

ARRAYS = [(20, 2), (12, 2), (36, 1), (6, 4), (4, 16), (1, 64)]
PROFILES = None, "urban", "unsynchronised", "cheap-oscillators"


def recording(profile, rng):
    aps, antennas = rng.choice(ARRAYS)
    ues = rng.choice([60, 100, 200])
    scenario = gfra.Scenario(
        num_aps=aps,
        num_antennas=antennas,
        num_ues=ues,
        num_active=rng.randint(2, min(20, ues // 5)),
        area_side_m=round(224 * aps**0.5),
        max_power_mw=rng.choice([10, 20, 50, 100, 400]),
        power_control=rng.choice(["all", "all", "all", "none"]),
        deployment_seed=rng.choice([None, rng.randrange(2**30)]),
        profile=profile,
    )
    kind = rng.choice(["usual", "usual", "usual", "sparse", "blind"])
    if kind == "sparse" and aps > 6:  # each UE reaches four APs
        table = np.full((2 * ues, aps), np.nan)
        for row in table:
            row[rng.sample(range(aps), 4)] = [rng.uniform(-130, -70) for _ in range(4)]
        kept = "num_antennas", "num_ues", "num_active", "max_power_mw", "power_control", "profile"
        settings = {name: vars(scenario)[name] for name in kept}
        untimed = {"travel_time": False} if profile else {}
        scenario = gfra.Scenario(gain_table=table, **settings, **untimed)
    batch = scenario.sample(rng.choice([1, 2, 4, 16, 32]), seed=rng.randrange(2**30))
    return batch.observation.without_gains() if kind == "blind" else batch.observation


if __name__ == "__main__":
    runs, seed = (*map(int, sys.argv[1:]), *(100, 0)[len(sys.argv) - 1 :])
    rng, auto = random.Random(seed), gfra.receiver("auto")
    for profile in PROFILES:
        chosen, warned = Counter(), 0
        for _ in range(runs):
            observation = recording(profile, rng)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", gfra.InputWarning)
                gfra.examined(auto, observation)
            chosen[auto.ran] += 1
            warned += bool(caught)
            for warning in caught:
                print(f"  {list(observation.received.shape)}: {warning.message}", flush=True)
        print(
            f"{profile or 'flat'}: {warned} of {runs} warned; auto ran {dict(chosen)}", flush=True
        )
