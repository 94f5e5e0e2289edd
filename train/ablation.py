"""Train the variants that eval/ablation.py compares, briefly and at the paper's sizes.

Flags go to `gfra train`.
"""

import sys

from gfra_torch import main

ITS_FUSION = "update: paper, fusion: master, trainable: [fusion, threshold]"
VARIANTS = {
    "paper-rule": f"{{{ITS_FUSION}, num_layers: 10}}",
    "paper-rule-50": f"{{{ITS_FUSION}, num_layers: 50}}",
    "fast-master": "{update: fast, fusion: master}",
    "paper-consensus": "{update: paper, fusion: consensus, fuse_every: 1}",
    "fast-consensus": "{update: fast, fusion: consensus}",
}
SHORT = [
    "--trainer.max_epochs=1",
    "--data.steps_per_epoch=240",
    "--data.batch_size=4",
    "--data.validation_batches=2",
    "--data.cases=[{num_active: 20}]",
]

if __name__ == "__main__":
    for name, architecture in VARIANTS.items():
        flags = [f"--model.architecture={architecture}", f"--out=runs/ablation/{name}"]
        if status := main(["train", "unfolded-vb", *SHORT, *flags, *sys.argv[1:]]):
            raise SystemExit(status)
