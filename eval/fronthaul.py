"""The real numbers that each receiver moves per AP and window, at the paper's setting.

Usage: python eval/fronthaul.py [WINDOWS]
"""

import sys

import gfra_torch as gfra
from gfra_torch.experiments.metrics.fronthaul import fronthaul

WINDOWS = int(sys.argv[1]) if sys.argv[1:] else 64

print(f"{'':24}{'rounds':>8}{'up':>8}{'down':>8}")
for name, (rounds, up, down) in fronthaul(gfra.Scenario(), num_windows=WINDOWS, seed=18).items():
    print(f"{name:24}{rounds:8.1f}{up:8.0f}{down:8.0f}")
