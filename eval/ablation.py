"""What the faster update, the all-AP fusion and training each add. Run train/ablation.py first.

Usage: python eval/ablation.py [WINDOWS]
"""

import sys

import gfra_torch as gfra

WINDOWS = int(sys.argv[1]) if sys.argv[1:] else 1024

VARIANTS = {
    "paper-rule": gfra.Architecture(update="paper", fusion="master", num_layers=10),
    "paper-rule-50": gfra.Architecture(update="paper", fusion="master", num_layers=50),
    "paper-consensus": gfra.Architecture(update="paper", fusion="consensus", fuse_every=1),
    "fast-master": gfra.Architecture(update="fast", fusion="master"),
    "fast-consensus": gfra.Architecture(update="fast", fusion="consensus"),
    "fast-squashed": gfra.Architecture(update="fast", fusion="squashed"),
}

receivers = ["vb", "mmse-genie"]
for name, architecture in VARIANTS.items():
    trained = "unfolded-vb" if name == "fast-squashed" else f"runs/ablation/{name}/best.safetensors"
    receivers.append({"name": architecture.build(), "label": f"{name}, untrained"})
    receivers.append({"name": trained, "label": f"{name}, trained"})
experiment = gfra.Experiment(receivers, num_windows=WINDOWS, seed=17, figures=[])
print(gfra.evaluate(experiment, "results/ablation"))
