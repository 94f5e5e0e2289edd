"""The power that fusion saves at a miss rate of 0.08 %, with an interval over independent runs."""

import gfra_torch as gfra
from gfra_torch.sweeps.crossing import power_saving

runs = [
    gfra.evaluate(
        gfra.Experiment(
            ["vb", "vb-local"],
            sweep={"max_power_mw": [400, 900, 2000]},
            num_windows=128,
            seed=seed,
            figures=[],
        ),
        f"results/fusion_saving/{seed}",
    )
    for seed in range(200, 212)
]
for name, (value, low, high) in power_saving(runs, "vb", "vb-local", 8e-4).items():
    print(f"{name}: {value:.0f} mW, 95 % interval {low:.0f} to {high:.0f}")
