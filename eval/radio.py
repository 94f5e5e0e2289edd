"""Detection on a radio capture, whose .npz file is the argument.

It holds received_training and received_data [symbol, 16 antennas], and sent_training and sent_data
[symbol, 6 senders]. Each 24 symbols are a window, in which the senders' symbols are their pilots.
"""

import sys
from collections import Counter

import numpy as np

import gfra_torch as gfra

capture, rng = np.load(sys.argv[1]), np.random.default_rng(0)
sent, seen = capture["sent_training"], capture["received_training"]
channels = np.linalg.lstsq(sent, seen, rcond=None)[0]
noise = np.linalg.eigvalsh(np.cov((seen - sent @ channels).T))[4]
gains = np.resize((abs(channels) ** 2).reshape(6, 8, 2).mean(-1), (200, 8)).T

names = "evidence", "robust", "unfolded-robust", "unfolded-neural"
receivers = {name: gfra.receiver(name) for name in names}
windows = capture["received_data"].reshape(-1, 24, 8, 2).swapaxes(1, 2)
found, alarms = Counter(), Counter()
for received, symbols in zip(windows, capture["sent_data"].reshape(-1, 24, 6), strict=True):
    pilots = np.vstack([symbols.T, rng.choice(capture["sent_data"].ravel(), (194, 24))])
    observation = gfra.Observation.from_arrays(received, pilots, noise, gains)
    for name, receiver in receivers.items():
        active = receiver(observation).active[0]
        found[name] += int(active[:6].sum())
        alarms[name] += int(active[6:].sum())
for name in receivers:
    share = alarms[name] / (194 * len(windows))
    print(f"{name}: {found[name]} of {6 * len(windows)} senders, {share:.2%} of the silent UEs")
