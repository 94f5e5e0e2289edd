"""`robust` on systems of random sizes, beside `evidence`, its own variants and the bound.

Usage: python eval/random_sizes.py [SYSTEMS] [SEED]
"""

import math
import random
import sys
import warnings

import gfra_torch as gfra

SENDERS = 300  # about so many in each system's windows
RIVALS = [
    "evidence",
    {"name": "robust", "label": "small step", "fit_aps": False, "step": 0.1, "num_iterations": 200},
    {"name": "robust", "label": "trusting", "gain_error_db": 0, "adapt": False},
    {"name": "robust", "label": "not adapting", "adapt": False},
]


def system(rng):
    def between(low, high):
        return round(math.exp(rng.uniform(math.log(low), math.log(high))))

    while True:
        aps, antennas = between(1, 40), between(1, 128)
        ues, length = between(100, 2000), between(16, 128)
        if (aps + 4) * ues * length * (length + antennas) <= 1.5e7:  # larger ones take minutes each
            break
    return gfra.Scenario(
        num_aps=aps,
        num_antennas=antennas,
        num_ues=ues,
        num_active=min(between(length / 8, length), ues // 5),
        window_length=length + rng.choice([0, 2]),
        pilot_length=length,
        area_side_m=round(250 * aps**0.5),
        profile=rng.choice([None, "urban"]),
        power_control="target",
        target_snr_db=round(-12 + 52 * rng.random() ** 2),  # low ones are the telling ones
        max_power_mw=1e12,
    )


def run(scenario, receivers, seed):
    windows = math.ceil(SENDERS / scenario.num_active)
    experiment = gfra.Experiment(receivers, scenario, num_windows=windows, seed=seed, figures=[])
    return gfra.evaluate(experiment).rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", gfra.InputWarning)
    count, seed = (*map(int, sys.argv[1:]), *(40, 32)[len(sys.argv) - 1 :])
    rng = random.Random(seed)
    print(
        "APs antennas   UEs senders symbols profile   dB | false alarms, % | misses: robust, best"
    )
    for index in range(count):
        s = system(rng)
        line = f"{s.num_aps:3}{s.num_antennas:9}{s.num_ues:6}{s.num_active:8}{s.pilot_length:8}"
        line += f"{s.profile or 'flat':>8}{s.target_snr_db:5} | "
        (bound,) = run(s, ["air-bound"], seed + index)
        if bound["common_miss_rate"] >= 0.1:
            print(line + "the bound misses a tenth or more", flush=True)
            continue
        (ours,) = run(s, ["robust"], seed + index)
        misses = ours["common_misses"]
        line += f"{100 * ours['false_alarm_rate']:15.2f} | {misses:4}"
        if misses:
            best = min(run(s, RIVALS, seed + index), key=lambda row: row["common_misses"])
            line += f", {best['common_misses']} ({best['receiver']})"
        print(line, flush=True)
