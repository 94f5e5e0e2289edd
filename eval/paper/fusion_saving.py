"""The power that fusion saves at a miss rate of 0.08 %, from the paper's sweeps.

Usage: python eval/paper/fusion_saving.py [FOLDER], where FOLDER holds the results of paper,
paper-active and paper-beyond under those names; by default, the published ones.
"""

import sys
from pathlib import Path

from gfra_torch.experiments.windows.crossing import power_for
from gfra_torch.experiments.windows.published import Published

MISS_RATE = 8e-4

folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[2] / "docs/figures"
beyond = Published(folder / "paper-beyond").rows
for rule, name in (("all", "paper"), ("active", "paper-active")):
    rows = Published(folder / name).rows + [row for row in beyond if row["case"] == rule]
    fused, local = (
        power_for([row for row in rows if row["receiver"] == label], MISS_RATE)
        for label in ("vb", "vb-local")
    )
    saving = local.value - fused.value, local.low - fused.high, local.high - fused.low
    for label, (value, low, high) in {"vb": fused, "vb-local": local, "saving": saving}.items():
        print(f"power_control {rule}, {label}: {value:.0f} mW [{low:.0f}, {high:.0f}]")
