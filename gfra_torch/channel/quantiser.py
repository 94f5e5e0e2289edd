"""A uniform quantiser with gain control, as an ADC or a fronthaul link has."""

from functools import cache

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.special import ndtr
from torch import Tensor

from gfra_torch.core.tensors import power

MAX_BITS = 16
#: Each quantised message also has one number of this size, which sets its scale.
SCALE_BITS = 8


def quantised(samples: Tensor, bits: int | list[int]) -> tuple[Tensor, Tensor]:
    """Samples [batch, ap, symbol, antenna] in this many bits for each real number, or in each
    AP's own number of bits.

    The step follows each AP's power in each window. The levels are scaled so that the error is
    uncorrelated with a Gaussian input. Also returns the error's power, [batch, ap].
    Gradients pass straight through, as they do in the mean.
    """
    level = power(samples).mean((2, 3))
    each = bits if isinstance(bits, list) else [bits]
    step, distortion, top = level.new_tensor([(*_best_step(n), 2 ** (n - 1)) for n in each]).T
    size = (step * (level / 2 + 1e-30).sqrt())[..., None, None, None]
    top = top[:, None, None, None]
    cell = (torch.view_as_real(samples.resolve_conj()) / size).floor().clamp(-top, top - 1)
    rounded = torch.view_as_complex(((cell + 0.5) * size).contiguous())
    passed = samples - samples.detach()
    scaled = rounded.detach() / (1 - distortion)[:, None, None]
    return scaled + passed, level * distortion / (1 - distortion)


@cache
def _best_step(bits: int) -> tuple[float, float]:
    """The step of least squared error for N(0, 1), and that error."""
    top = 2 ** (bits - 1)

    def error(log_step: float) -> float:
        step = np.exp(log_step)
        edges = np.append(step * np.arange(top), 40.0)
        level = edges[:-1] + step / 2
        density = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
        return 1 + 2 * float(np.sum(2 * level * np.diff(density) + level**2 * np.diff(ndtr(edges))))

    best = minimize_scalar(error, bounds=(np.log(1 / top), np.log(7 / top)), method="bounded")
    return float(np.exp(best.x)), float(best.fun)
