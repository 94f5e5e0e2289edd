"""The delay, within a symbol, that a pilot's estimated waveform shows."""

import torch
from torch import Tensor

from gfra_torch.air.expectation import Expectation
from gfra_torch.air.modes import Modes
from gfra_torch.air.pulse import raised_cosine
from gfra_torch.codebook import Codebook
from gfra_torch.tensors import power

_STEP, _STEPS, _REACH = 0.125, 8, 4


def fine_delay(
    codebook: Codebook, modes: Modes, expected: Expectation, column: Tensor, rows: Tensor
) -> Tensor:
    """[...]: the delay of the one path that best fits `rows` [..., mode, antenna] of a `column`."""

    def build() -> Tensor:
        """[column, delay, mode]: the pilot at each delay, in the modes, conjugated, of norm 1."""
        lags = torch.arange(-_REACH, _REACH + 1, device=rows.device)
        grid = _STEP * torch.arange(-_STEPS, _STEPS + 1, device=rows.device)
        taps = raised_cosine(grid[:, None] - lags, expected.roll_off).to(rows)
        pieces = torch.arange(codebook.num_columns, device=rows.device).split(4096)
        seen = torch.cat(
            [codebook.shifted(lags, some).to(rows).mH @ modes.shapes[some].mT for some in pieces]
        )
        paths = taps @ seen
        return paths * (power(paths).sum(-1, keepdim=True) + 1e-12).rsqrt()

    paths = codebook.derived(("timing", expected, modes.shapes.shape, rows.dtype), build)
    fit = power(paths[column] @ rows).sum(-1).detach()
    best = fit[..., 1:-1].argmax(-1, keepdim=True)
    before, peak, after = (fit.gather(-1, best + place) for place in range(3))
    # The top of the parabola through the best three.
    shift = ((after - before) / (2 * (2 * peak - before - after)).clamp_min(1e-30)).clamp(-1, 1)
    # With one mode, or nothing heard, every delay fits alike.
    telling = fit.amin(-1, keepdim=True) < 0.99 * peak
    return (_STEP * (best + 1 - _STEPS + shift) * telling)[..., 0]
