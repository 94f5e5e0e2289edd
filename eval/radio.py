"""Detection on a radio capture, and fine-tuning on it. The argument is the capture's .npz file.

It holds received_training and received_data [symbol, 16 antennas], and sent_training and sent_data
[symbol, 6 senders]. Any 24 symbols are a window, in which the senders' symbols are their pilots.
The network is tuned on the first half of the data part, and validated on the training part. All
figures are from the second half.
"""

import sys
import tempfile

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

import gfra_torch as gfra

LENGTH, SENDERS, UES = 24, 6, 200
ADDED_NOISE_DB = [0, 30, 33, 36]  # the new noise power, above the capture's own

capture = dict(np.load(sys.argv[1]))
sent, seen = capture["sent_training"], capture["received_training"]
channels = np.linalg.lstsq(sent, seen, rcond=None)[0]
noise = np.linalg.eigvalsh(np.cov((seen - sent @ channels).T))[4]
gains = np.resize((abs(channels) ** 2).reshape(SENDERS, 8, 2).mean(-1), (UES, 8)).T
noise_powers = noise * 10 ** (np.array(ADDED_NOISE_DB) / 10)


class Windows(Dataset):
    """Each item is one window at every noise level, with new pilots for the silent UEs."""

    def __init__(self, part, firsts):
        self.sent, self.seen = capture[f"sent_{part}"], capture[f"received_{part}"]
        self.firsts = firsts

    def __len__(self):
        return len(self.firsts)

    def __getitem__(self, index):
        window = slice(self.firsts[index], self.firsts[index] + LENGTH)
        others = self.sent.ravel()[torch.randint(self.sent.size, (UES - SENDERS, LENGTH))]
        received = self.seen[window].reshape(LENGTH, 8, 2).swapaxes(0, 1)
        white = torch.randn(len(noise_powers), *received.shape, dtype=torch.complex128).numpy()
        noisy = received + np.sqrt(noise_powers - noise)[:, None, None, None] * white
        scale = np.sqrt(noise / noise_powers)[:, None, None]  # so that all have one noise power
        pilots = np.vstack([self.sent[window].T, others])
        observation = gfra.Observation.from_arrays(
            noisy * scale[..., None], pilots, noise, gains * scale**2
        )
        active = np.tile(np.arange(UES) < SENDERS, (len(noisy), 1))
        return gfra.Batch(observation, gfra.Truth.from_arrays(active))


def report(name, receiver):
    torch.manual_seed(1)
    with torch.no_grad():
        found = [receiver(batch.observation) for batch in test]
    score, active = (torch.stack([vars(each)[k] for each in found], 1) for k in ("score", "active"))
    for level, scores, reported in zip(ADDED_NOISE_DB, score, active, strict=True):
        threshold = scores[:, SENDERS:].quantile(0.999)
        print(
            f"{name}, {level} dB more noise: {(~reported[:, :SENDERS]).sum()} misses of "
            f"{SENDERS * len(test)} and {reported[:, SENDERS:].sum()} false alarms of "
            f"{(UES - SENDERS) * len(test)}; at 0.1 % false alarms, "
            f"{(scores[:, :SENDERS] <= threshold).sum()} misses"
        )


half = len(capture["sent_data"]) // 2
training = DataLoader(Windows("data", range(0, half - LENGTH + 1, 8)), None, shuffle=True)
validation = DataLoader(Windows("training", range(0, len(sent) - LENGTH + 1, LENGTH)), None)
test = DataLoader(Windows("data", range(half, 2 * half, LENGTH)), None)
for name in ("evidence", "robust", "unfolded-robust", "unfolded-neural"):
    report(name, gfra.receiver(name))
with tempfile.TemporaryDirectory() as folder:
    model = gfra.UnfoldedModel(pretrained="unfolded-neural", learning_rate="gentle")
    best = gfra.train(model, training, folder, validation=validation, max_epochs=3)
    report("fine-tuned", gfra.receiver(best))
