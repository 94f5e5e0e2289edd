"""The marks that a faulty radio leaves in samples [batch, ap, symbol, antenna], whoever sent.

Each function gives one number for each AP, which is 0 where it finds nothing.
"""

import math

import torch
from torch import Tensor

from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import power

# Clipping counts from this share of the values, and from this many.
_CLIPPED, _FEWEST = 0.005, 8
# Wrapped values fill their range to its ends: its outer tenth holds this share, and this many.
_RIM, _WRAPPED, _FEWEST_AT_RIM = 0.9, 0.015, 16
# Of E z²/E|z|²: less is an image below −26 dB. It must lie this many variances from 0, too.
_IMPROPER, _SURE = 0.1, 18.0
_OVERSAMPLING = 8
# A tone is this much stronger than the frequencies beside it, this many resolutions away.
_TONE, _BESIDE = 3.0, 1.5
# A pilot with this share of its power on one frequency could pass for a tone.
_LIKE_A_TONE = 0.7


def clipped_share(received: Tensor) -> Tensor:
    """The share of I and Q values that pile up at a rail. A coarse quantiser has many values at its
    last level too, but more at the one before."""
    values = _by_converter(received)
    values = torch.cat([values, -values], 1)
    at_rail = values == values.amax(2, keepdim=True)
    inner = values.masked_fill(at_rail, -torch.inf)
    before = (inner == inner.amax(2, keepdim=True)) & (inner != 0)
    count = ((at_rail & (values != 0)).sum(2) - 1).clamp_min(0).sum(1)
    share = count / received[:, 0].numel() / 2
    piled = count > 2 * (before.sum(2) - 1).clamp_min(0).sum(1) + _FEWEST
    return share * (piled & (share > _CLIPPED))


def rim_share(received: Tensor) -> Tensor:
    """The share of I and Q values in the outer tenth of their range, where that is too many for a
    bell curve. One steady sender gives that too, so it only explains a misfit."""
    values = _by_converter(received).flatten(1).abs()
    count = (values > _RIM * values.amax(1, keepdim=True)).sum(1)
    share = count / values.shape[1]
    return share * ((share > _WRAPPED) & (count > _FEWEST_AT_RIM))


def image_ratio(received: Tensor) -> Tensor:
    """The power of the mirror image that unbalanced I and Q add, over the signal's."""
    count, _, length, num_antennas = received.shape
    improper = received.square().mean(2) / (power(received).mean(2) + 1e-30)
    mean = improper.mean(0)
    variance = power(improper - mean).mean(0).clamp_min(2 / length) / count
    # An AP's antennas may each have their own imbalance, or share one.
    common = improper.mean(2)
    common_variance = (
        power(common - mean.mean(1)).mean(0).clamp_min(2 / length / min(2, num_antennas))
    )
    sure = (power(mean) / variance).amax(1) > _SURE + math.log(num_antennas)
    sure |= power(mean.mean(1)) * count > _SURE * common_variance
    size = (power(mean) - variance).mean(1).clamp(0, 1)
    return size / (1 + (1 - size).sqrt()).square() * (sure & (size > _IMPROPER**2))


def periodogram(signals: Tensor) -> Tensor:
    """[..., symbol, antenna] to [..., frequency]: the power at each, from 0 up to 1 cycle."""
    length = signals.shape[-2]
    return power(torch.fft.fft(signals, _OVERSAMPLING * length, -2)).mean(-1) / length


def steady_tone(spectra: Tensor, narrowest: float = 0.0) -> tuple[Tensor, Tensor]:
    """From periodograms [batch, ap, frequency]: whether each AP has a tone in most windows, and its
    frequency in cycles a symbol.

    Args:
        narrowest: The largest share of its power that a sender puts on one frequency. One who is
            always there leaves such a peak, but then has others too.
    """
    count = spectra.shape[2]
    typical = (spectra / (spectra.mean(2, keepdim=True) + 1e-30)).median(0).values
    peak, place = typical.max(1)
    apart = (torch.arange(count, device=spectra.device) - place[:, None] + count // 2) % count
    apart = (apart - count // 2).abs() / _OVERSAMPLING
    beside = (typical * (apart == _BESIDE)).amax(1).maximum(typical.median(1).values)
    others = (typical * (apart >= _BESIDE)).amax(1).maximum(beside)
    ratio = _TONE + 24 / len(spectra) + 60 / len(spectra) ** 2
    found = (peak > ratio * beside) & (peak > 1.1 * narrowest * count / _OVERSAMPLING)
    found |= (peak > ratio * others) & (narrowest < _LIKE_A_TONE)
    return found, (place / count + 0.5) % 1 - 0.5


def tones(observation: Observation) -> tuple[Tensor, Tensor]:
    """`steady_tone` of the samples as they are."""
    in_time = observation.codebook.sent_on().in_time
    pilots = periodogram(in_time(observation.codebook.matrix.T)[..., None])
    return steady_tone(periodogram(in_time(observation.received, 2)), float(pilots.max()))


def _by_converter(received: Tensor) -> Tensor:
    """[ap, converter, sample], real."""
    parts = torch.view_as_real(received.resolve_conj())
    return parts.flatten(3).permute(1, 3, 0, 2).flatten(2)
