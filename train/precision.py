"""The share of each recipe's training windows that an accelerator runs in double precision.

Usage: python train/precision.py [BATCHES]
"""

import sys
from pathlib import Path

import torch
import yaml

import gfra_torch as gfra
from gfra_torch.runtime.precision import needs_double

BATCHES = int(sys.argv[1]) if sys.argv[1:] else 300

for recipe in sorted(Path(__file__).parent.glob("unfolded-*.yaml")):
    settings = yaml.safe_load(recipe.read_text("utf-8"))["data"]
    settings |= {
        "scenario": gfra.Scenario(**settings.get("scenario", {})),
        "steps_per_epoch": BATCHES,
    }
    flags = [
        torch.stack([needs_double(batch.observation, root) for root in (False, True)])
        for batch in gfra.SimulatedData(**settings).train_dataloader()
    ]
    plain, with_root = torch.cat(flags, 1).float().mean(1)
    print(f"{recipe.stem}: {with_root:.2%}, and {plain:.1%} without the square-root form")
