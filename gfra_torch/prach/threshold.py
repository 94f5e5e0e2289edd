"""The threshold for a false-alarm rate, from noise that is simulated by importance sampling."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.seeds import Draw, complex_normal
from gfra_torch.core.waveforms.waveform import phasor
from gfra_torch.prach.zones import OVERSAMPLING, Zones, usual_snr

# Large arrays get fewer draws, down to a quarter, as each takes longer.
_NUM_DRAWS, _ANTENNAS_AT_ONCE = 6144, 256
# The draws find a rate to within about a twentieth. This keeps it under the one that was asked for.
_CAUTION = 0.85
_STEP = 0.02


def threshold(
    zones: Zones,
    statistic: Callable[[Tensor], Tensor],
    num_aps: int,
    num_antennas: int,
    false_alarm: float,
) -> float:
    """What an occasion of white noise exceeds at this rate, with the APs' statistics summed.

    Noise alone would hardly ever get there. So two draws in three hold a sender, and each counts
    by how much likelier it would be without.

    Args:
        zones: On the CPU.
        statistic: One AP's for the first preamble, from [draw, antenna, subcarrier]; at least 0.
    """
    size = 3 * max(1, _ANTENNAS_AT_ONCE // (3 * num_antennas))
    values, weights = [], []
    num_draws = _NUM_DRAWS // min(4, -(-num_antennas // 8))
    for index in range(-(-num_draws // size)):
        spectrum = _drawn(zones, size // 3, num_antennas, Draw(0, "calibration", index))
        ratio = zones.log_ratios(zones.energies(spectrum, 1), num_antennas).double().exp()
        weights.append(3 / (1 + 2 * ratio))
        values.append(statistic(spectrum))
    bins = (torch.cat(values) / _STEP).round().long().flatten().numpy()
    one = np.bincount(bins, torch.cat(weights).flatten().numpy())
    count = num_aps * len(one)
    summed = np.fft.irfft(np.fft.rfft(one / one.sum(), count) ** num_aps, count)
    above = summed[::-1].cumsum()[::-1]
    each = 1 - (1 - _CAUTION * false_alarm) ** (1 / zones.num_used)
    return _STEP * (int((above > each).sum()) - 0.5)


def _drawn(zones: Zones, count: int, num_antennas: int, draw: Draw) -> Tensor:
    """[3·count, antenna, subcarrier]: noise alone, and with the first preamble in each profile."""
    generator = draw.generator("noise")
    length = zones.preambles.shape[1]
    spectra = complex_normal(generator, 3, count, num_antennas, length).to(zones.preambles)
    frequencies = torch.arange(length, device="cpu") / length
    for spectrum, profile in zip(spectra[1:], zones.profiles, strict=True):
        starts = zones.starts(profile)
        start = starts.step * torch.randint(
            len(starts), (count, 1), generator=generator, device="cpu"
        )
        delays = zones.delays[0, start + OVERSAMPLING * torch.arange(len(profile), device="cpu")]
        variances = torch.tensor(profile, device="cpu") * usual_snr(num_antennas) / length
        taps = complex_normal(generator, count, num_antennas, len(profile)) * variances.sqrt()
        shapes = phasor(-delays[..., None] * frequencies) * zones.preambles[0]
        spectrum += taps.to(spectrum) @ shapes.to(spectrum)
    return spectra.flatten(0, 1)
