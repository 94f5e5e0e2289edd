"""How each AP starts and revises its own prior variances γ [batch, ap, column]."""

import math

import torch
from torch import Tensor

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import require_number
from gfra_torch.core.seeds import Draw
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.posterior.gaussian import Moments, Posterior
from gfra_torch.detection.windows import TINY, Windows

_MAX_STEP = 4.0
#: The antennas at each of the paper's APs.
USUAL_ANTENNAS = 2


class Start(BaseModule, builtin=True):
    """Scale the kernel's starting variances, which are 1 for the exact kernel.

    Args:
        log_scale: The logarithm of the factor.
        relative: Multiply by each link's ρ too.
        seed: Draw each α = 1/γ uniformly from 0.01 to 1, for the paper's random start. All
            windows get the same draw, so that none depends on its place in the batch.
    """

    def __init__(
        self, log_scale: float = 0.0, relative: bool = False, seed: int | None = None
    ) -> None:
        super().__init__()
        self.log_scale = Constant(log_scale)
        self.relative = relative
        self.draw = None if seed is None else Draw(seed)

    def forward(self, windows: Windows, variance: Tensor) -> Tensor:
        if self.draw is not None:
            generator = self.draw.generator("settings")
            share = torch.rand(variance.shape[1:], generator=generator, device="cpu")
            variance = variance / (1 - 0.99 * share.to(variance))
        if self.relative:
            variance = variance * (windows.snr + TINY)
        return variance * self.log_scale().exp()


class PaperUpdate(BaseModule, builtin=True):
    """The paper's update under a Gamma(a, b) prior on α: γ ← (b + E‖g‖²)/(a + Nr).

    Args:
        shape, rate: a and b.
        num_layers: If given, each layer has a step: γ moves that many times as far, in logarithms.
    """

    def __init__(
        self, shape: float = 1e-10, rate: float = 1e-10, num_layers: int | None = None
    ) -> None:
        super().__init__()
        require_number("shape", shape, 0)
        require_number("rate", rate, 0, strict=True)
        self.shape = shape
        self.rate = rate
        self.step = None if num_layers is None else Constant(1.0, num_layers, _MAX_STEP)

    def forward(self, windows: Windows, variance: Tensor, posterior: Moments, layer: int) -> Tensor:
        target = (posterior.second_moment() + self.rate).div_(self.shape + windows.num_antennas)
        if self.step is None:
            return target
        return _stepped(windows, variance, target / variance, self.step(layer))


class FastUpdate(BaseModule, builtin=True):
    """γ ← γ·(‖q‖²/(Nr·s) + 0.001)^step, with the exact kernel.

    The ratio is 1 at the fixed points of `PaperUpdate`. But an unused column's variance falls
    geometrically here, and only as 1/iterations there.

    Args:
        antenna_power: If given, the step grows by (Nr/2)^(antenna_power/(1 + ρs)). A faint sender's
            ratio lies near 1, and only many antennas measure it well enough for a long step.
    """

    def __init__(
        self, num_layers: int = 1, step: float = 1.0, antenna_power: float | None = None
    ) -> None:
        super().__init__()
        self.step = Constant(step, num_layers, _MAX_STEP)
        self.antenna_power = None if antenna_power is None else Constant(antenna_power, num_layers)

    def forward(
        self, windows: Windows, variance: Tensor, posterior: Posterior, layer: int
    ) -> Tensor:
        expected = (posterior.precision + TINY**1.5) * windows.num_antennas
        step = self.step(layer)
        if self.antenna_power is not None:
            faint = (1 + windows.snr * posterior.precision).reciprocal()
            growth = self.antenna_power(layer) * math.log(windows.num_antennas / USUAL_ANTENNAS)
            step = step * (growth * faint).exp()
        return _stepped(windows, variance, posterior.energy / expected + 1e-3, step)


def _stepped(windows: Windows, variance: Tensor, ratio: Tensor, step: Tensor) -> Tensor:
    # A long step can overshoot all that the AP received, and with it the precision in use.
    ceiling = (4 * windows.energy + 1).log()
    moved = variance.log().addcmul(ratio.log(), step)
    return moved.minimum(ceiling).clamp_min(-40).exp()
