"""Train the variants that eval/ablation.py compares, each briefly on unfolded-vb's mixture."""

from gfra_torch import main

VARIANTS = {
    "paper-rule": "{update: paper, fusion: master, num_layers: 10, trainable: [fusion, threshold]}",
    "fast-master": "{update: fast, fusion: master}",
    "paper-consensus": "{update: paper, fusion: consensus, fuse_every: 1}",
    "fast-consensus": "{update: fast, fusion: consensus}",
}
SHORT = [
    "--trainer.max_epochs=1",
    "--data.steps_per_epoch=240",
    "--data.batch_size=8",
    "--data.validation_batches=2",
]

if __name__ == "__main__":
    for name, architecture in VARIANTS.items():
        flags = [f"--model.architecture={architecture}", f"--out=runs/ablation/{name}"]
        if status := main(["train", "unfolded-vb", *SHORT, *flags]):
            raise SystemExit(status)
