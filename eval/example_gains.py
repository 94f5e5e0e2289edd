"""Write example_gains_db.csv: one drop of the paper's model, with its weakest links left blank.

Usage: python eval/example_gains.py [FILE]
"""

import csv
import sys
from pathlib import Path

import gfra_torch as gfra

scenario = gfra.Scenario(
    num_aps=12,
    num_ues=250,
    area_side_m=700,
    wrap_around=False,
    power_control="none",
    pilot_length=24,
)
snr = scenario.sample(1, seed=0).truth.snr[0].T
gains_db = 10 * (snr * scenario.noise_power_mw / (scenario.max_power_mw * 24)).log10()

target = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("example_gains_db.csv")
with target.open("w", newline="") as file:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["position", *(f"ap{ap + 1}" for ap in range(scenario.num_aps))])
    for position, row in enumerate(gains_db.tolist()):
        writer.writerow([f"p{position}", *(f"{gain:.1f}" if gain > -133 else "" for gain in row)])
