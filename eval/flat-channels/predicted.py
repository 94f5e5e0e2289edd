"""The predicted bound beside the simulated one, and beside the receivers."""

import sys

import gfra_torch as gfra
from gfra_torch.experiments.metrics.tables import rate_text, text_table

#: Each case's settings, its receiver, and its windows over the given number.
CASES = {
    "10 mW": ({"max_power_mw": 10}, "evidence", 4),
    "40 mW": ({"max_power_mw": 40}, "evidence", 16),
    "80 mW": ({"max_power_mw": 80}, "evidence", 32),
    "urban, 20 mW": ({"max_power_mw": 20, "profile": "urban"}, "robust", 2),
    "10° of spread, 20 mW": ({"max_power_mw": 20, "angular_spread_deg": 10}, "evidence", 2),
}

num_windows = int(sys.argv[1]) if sys.argv[1:] else 256
lines = []
for name, (settings, receiver, times) in CASES.items():
    scenario = gfra.Scenario(**settings)
    predicted = gfra.predict(scenario, num_draws=None if num_windows > 1 else 2)
    experiment = gfra.Experiment(["air-bound", receiver], scenario, num_windows=times * num_windows)
    bound, real = (rate_text(row, "common_miss_rate") for row in gfra.evaluate(experiment).rows)
    lines.append([name, f"{100 * predicted.miss_rate:.3g}", bound, f"{real} ({receiver})"])
print(text_table(["misses, %", "predicted", "the bound", "the receiver"], lines))
