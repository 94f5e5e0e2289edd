"""The delay, within a symbol, that a pilot's estimated waveform shows."""

import math

import torch
from torch import Tensor

from gfra_torch.channel.delay_statistics import Expectation
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.tensors import power

# Delays are tried this many to a symbol.
_STEPS = 8
_TIMING_NUMBERS_AT_ONCE = 2**22


def delay_templates(codebook: Codebook, shapes: Tensor, expected: Expectation) -> Tensor:
    """[column, delay, mode]: the pilot at each delay, in these modes, conjugated, of norm 1."""
    waveform = codebook.sent_on(expected.roll_off)
    expected = expected.on(waveform)
    reach = _STEPS * max(1, math.ceil(expected.timing_error + expected.delay_spread))
    grid = torch.arange(-reach, reach + 1, device=shapes.device) / _STEPS
    size = max(1, _TIMING_NUMBERS_AT_ONCE // (shapes.shape[2] * (len(grid) + 2 * shapes.shape[2])))
    pieces = zip(codebook.matrix.T.to(shapes).split(size), shapes.split(size), strict=True)
    paths = torch.cat([waveform.copies(pilots, grid).mH @ modes.mT for pilots, modes in pieces])
    return paths * (power(paths).sum(-1, keepdim=True) + 1e-12).rsqrt()


def fine_delay(templates: Tensor, rows: Tensor) -> Tensor:
    """[...]: the delay of the one path that best fits `rows` [..., mode, antenna], given their
    columns' `templates` [..., delay, mode]."""
    fit = power(templates @ rows).sum(-1).detach()
    best = fit[..., 1:-1].argmax(-1, keepdim=True)
    before, peak, after = (fit.gather(-1, best + place) for place in range(3))
    # The top of the parabola through the best three.
    shift = ((after - before) / (2 * (2 * peak - before - after)).clamp_min(1e-30)).clamp(-1, 1)
    # With one mode, or nothing heard, every delay fits alike.
    telling = fit.amin(-1, keepdim=True) < 0.99 * peak
    return ((best + 1 - fit.shape[-1] // 2 + shift) * telling / _STEPS)[..., 0]
