"""The power that fusion saves at a miss rate of 0.08 %, from the paper's sweeps.

Usage: python eval/fusion_saving.py [FOLDER], where FOLDER holds the results of paper,
paper-beyond, paper-active and paper-active-beyond under those names; by default, the published
ones. A sweep's misses in each chunk are copied from its saved state to chunks.csv, which is enough
from then on. The interval pairs the windows where all rows have them.
"""

import sys
from pathlib import Path

import gfra_torch as gfra
from gfra_torch.experiments.windows.results import paired_saving, power_for
from gfra_torch.io.tables.csv_files import read_rows, write_csv

MISS_RATE = 8e-4
KEYS = ("case", "max_power_mw", "receiver")


def rows_of(sweep):
    """Its rows, with `chunk_misses` where they are known."""
    chunks = sweep / "chunks.csv"
    if (sweep / "state").is_dir():
        results = gfra.load_results(sweep)
        tallies = [point[place] for point in results.tallies for place in sorted(point)]
        lines = [
            [*map(row.get, KEYS), int(misses)]
            for row, tally in zip(results.rows, tallies, strict=True)
            if tally.chunk_misses is not None
            for misses in tally.chunk_misses
        ]
        write_csv(chunks, [*KEYS, "misses"], lines)
    lines = read_rows(chunks, ("receiver", "misses"), True) if chunks.is_file() else []
    rows = gfra.load_results(sweep).rows
    for row in rows:
        own = (line for line in lines if all(line[key] == row.get(key, "") for key in KEYS))
        row["chunk_misses"] = [line["misses"] for line in own]
    return rows


folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs/figures"
for rule, name in (("all", "paper"), ("active", "paper-active")):
    beyond = folder / f"{name}-beyond"
    beyond = rows_of(beyond if beyond.is_dir() else folder / "paper-beyond")
    rows = rows_of(folder / name) + [row for row in beyond if row.get("case", rule) == rule]
    fused, local = ([row for row in rows if row["receiver"] == own] for own in ("vb", "vb-local"))
    if all(row["chunk_misses"] for row in fused + local):
        method, found = "paired", paired_saving(fused, local, MISS_RATE)
    else:
        low, high = (power_for(each, MISS_RATE) for each in (fused, local))
        saving = high.value - low.value, high.low - low.high, high.high - low.low
        method, found = "unpaired", (low, high, saving)
    for label, (value, least, most) in zip(("vb", "vb-local", "saving"), found, strict=True):
        print(f"power_control {rule}, {label}: {value:.0f} mW [{least:.0f}, {most:.0f}], {method}")
