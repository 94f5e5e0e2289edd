"""False alarms, misses and the reported SNR of `PrachDetector` under a capture's flaws."""

import sys
import time

import numpy as np
import torch

import gfra_torch as gfra
from gfra_torch.experiments.metrics.tables import text_table

CELLS = {
    "0": gfra.PrachCell("0", None, 22, 46),
    "A1": gfra.PrachCell("A1", 15e3, 0, 23),
    "B4": gfra.PrachCell("B4", 30e3, 4, 46),
    "C0": gfra.PrachCell("C0", 15e3, 40, 10),
}
NUM_ANTENNAS, AT_ONCE = 2, 250


def gaussian(random, *shape):
    return random.normal(size=(*shape, 2)).view(complex)[..., 0] / 2**0.5


def band(random, shape, low, high):
    """Noise of power 1 a subcarrier between these shares of the sample rate."""
    frequencies = np.fft.fftfreq(2 * shape[1])[:, None]
    spectrum = (
        gaussian(random, shape[0], 2 * shape[1], 1) * (frequencies > low) * (frequencies < high)
    )
    return np.fft.ifft(spectrum, axis=1, norm="ortho")[:, : shape[1]]


def spell(random, shape, share):
    """[occasion, sample, 1]: true for this share of the time, from anywhere."""
    late = np.arange(shape[1]) / shape[1] - random.uniform(0, 1 - share, (shape[0], 1))
    return ((late >= 0) & (late < share))[..., None]


def flawed(name, samples, level, edge, random):
    """`edge` is the preamble's highest frequency over the sample rate."""
    shape = samples.shape
    count, times = shape[0], np.arange(shape[1])[:, None]

    def heard(signal):
        return level * signal * np.exp(2j * np.pi * random.random((count, 1, shape[2])))

    if name == "DC offset":
        return samples + heard(1)
    if name == "three tones":
        places = random.uniform(-1.1 * edge, 1.1 * edge, (3, count, 1, 1))
        return samples + sum(heard(np.exp(2j * np.pi * each * times)) for each in places)
    if name == "a fifth of the band":
        low = random.uniform(-edge, 0.6 * edge, (count, 1, 1))
        return samples + heard(band(random, shape, low, low + 0.4 * edge))
    if name == "a third of the time":
        return samples + heard(gaussian(random, *shape[:2], 1) * spell(random, shape, 1 / 3))
    if name == "a burst next to the band":
        return samples + heard(band(random, shape, 1.02 * edge, 0.5) * spell(random, shape, 0.6))
    if name == "a tenth of the samples lost":
        return samples * ~spell(random, shape, 0.1)
    return samples


def occasions(cell, flaw, level_db, snr_db, count, random):
    """Each occasion's preamble, and what the detector gets."""
    size = 1536 if cell.length > 139 else 256
    rate_hz = size * cell.subcarrier_spacing_hz
    span = int(cell.duration_s * rate_hz) + 1
    samples, sent = gaussian(random, count, span, NUM_ANTENNAS), random.integers(64, size=count)
    if snr_db is not None:
        subcarriers = np.arange(cell.length) - cell.length // 2
        delays_s = cell.prefix_s + random.uniform(0, 5, (count, 1)) * cell.sample_s
        grid = np.zeros((count, size), complex)
        turns = np.exp(-2j * np.pi * subcarriers * cell.subcarrier_spacing_hz * delays_s)
        grid[:, subcarriers] = cell.preambles().numpy()[sent] * turns
        signal = np.fft.ifft(grid, norm="ortho")[:, np.arange(span) % size, None]
        gains = np.exp(2j * np.pi * random.random((count, 1, NUM_ANTENNAS)))
        samples += 10 ** (snr_db / 20) * signal * gains
    samples = flawed(flaw, samples, 10 ** (level_db / 20), cell.length / size / 2, random)
    return sent, cell.demodulate(samples.astype(np.complex64), rate_hz)[:, None]


def measured(detector, flaw, level_db, count, random):
    """Alarms in noise; then misses, false preambles and the SNR's error with a sender; and time."""
    alarms = 0
    for first in range(0, count, AT_ONCE):
        size = min(AT_ONCE, count - first)
        received = occasions(detector.cell, flaw, level_db, None, size, random)[1]
        alarms += int(detector(received).active.any(1).sum())
    snr_db = level_db if "lost" in flaw else 0
    sent, received = occasions(detector.cell, flaw, level_db, snr_db, min(count, AT_ONCE), random)
    start = time.perf_counter()
    found = detector(received)
    seconds = time.perf_counter() - start
    every = torch.arange(len(sent))
    right = int(found.active[every, sent].sum())
    error_db = float(found.snr_db[every, 0, sent].median()) - snr_db
    return alarms, len(sent) - right, int(found.active.sum()) - right, error_db, seconds


FLAWS = (
    "DC offset",
    "three tones",
    "a fifth of the band",
    "a third of the time",
    "a burst next to the band",
    "a tenth of the samples lost",
)

if __name__ == "__main__":
    torch.set_num_threads(1)
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    random = np.random.default_rng(1)
    detectors = [gfra.PrachDetector(cell) for cell in CELLS.values()]
    lines, usual = [], 0.0
    for flaw in ("none", *FLAWS):
        runs = [measured(d, flaw, db, count, random) for d in detectors for db in (0, 15, 30)]
        alarms, misses, false, errors_db, seconds = np.array(runs).T
        usual = usual or seconds.sum()
        counts = (f"{each.sum():.0f} ({each.max():.0f})" for each in (alarms, misses, false))
        span = f"{errors_db.min():.1f} to {errors_db.max():.1f}"
        lines.append([flaw, *counts, span, f"{seconds.sum() / usual:.1f}"])
    print(text_table(["flaw", "alarms (most)", "misses", "false", "SNR error, dB", "time"], lines))
