"""Set thresholds for 0.1 % false alarms from a recording, then count them on fresh windows.

Usage: python eval/false_alarm.py [WINDOWS]
"""

import sys

import gfra_torch as gfra

WINDOWS = int(sys.argv[1]) if sys.argv[1:] else 768

CALIBRATION = max(WINDOWS, 6) if sys.argv[1:] else None  # by default, enough for the rate

for control in ("all", "none"):
    site = gfra.Scenario(power_control=control, pilot_seed=0, deployment_seed=0)
    recording = site.sample(32, seed=100).observation
    receivers = [
        {
            "name": name,
            "label": name,
            "threshold": gfra.calibrate_threshold(
                gfra.receiver(name), recording, 1e-3, num_windows=CALIBRATION
            ),
        }
        for name in ("vb", "evidence")
    ]
    fresh = gfra.Experiment(
        receivers, site, num_windows=WINDOWS, seed=16, figures=["own_threshold"]
    )
    print(f"power control: {control}")
    print(gfra.evaluate(fresh, f"results/false_alarm/{control}"))
