"""The delay, within a symbol, that a pilot's estimated waveform shows."""

import torch
from torch import Tensor

from gfra_torch.air.pulse import raised_cosine
from gfra_torch.codebook import Codebook
from gfra_torch.tensors import power

# Delays are tried this far apart, in symbols, and this many to either side.
_STEP, _STEPS = 0.125, 8
_PULSE_REACH = 4
_COLUMNS_AT_ONCE = 4096


def delay_templates(codebook: Codebook, shapes: Tensor, roll_off: float) -> Tensor:
    """[column, delay, mode]: the pilot at each delay, in these modes, conjugated, of norm 1."""
    device = shapes.device
    lags = torch.arange(-_PULSE_REACH, _PULSE_REACH + 1, device=device)
    grid = _STEP * torch.arange(-_STEPS, _STEPS + 1, device=device)
    taps = raised_cosine(grid[:, None] - lags, roll_off).to(shapes)
    pieces = torch.arange(codebook.num_columns, device=device).split(_COLUMNS_AT_ONCE)
    seen = [codebook.shifted(lags, some).to(shapes).mH @ shapes[some].mT for some in pieces]
    paths = taps @ torch.cat(seen)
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
    return (_STEP * (best + 1 - _STEPS + shift) * telling)[..., 0]
