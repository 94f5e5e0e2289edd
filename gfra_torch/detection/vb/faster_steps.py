"""Steps in place of the paper's, with which `vb` needs a few layers and not hundreds."""

import math

from torch import Tensor
from torch.nn.functional import logsigmoid

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import require
from gfra_torch.core.tensors import TINY
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.posterior.kernel import Posterior
from gfra_torch.detection.vb.algorithm1 import MAX_STEP, USUAL_ANTENNAS, MasterFusion, stepped
from gfra_torch.detection.windows import Windows


class FastUpdate(BaseModule):
    """γ ← γ·(‖q‖²/(Nr·s) + 0.001)^step, with the exact kernel.

    The ratio is 1 at the fixed points of `PaperUpdate`. But an unused column's variance falls
    geometrically here, and only as 1/iterations there.

    Args:
        antenna_power: If given, the step grows by (Nr/2)^(antenna_power/(1 + ρs)). A faint sender's
            ratio lies near 1, and only many antennas measure it well enough for a long step.

    Example:
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_aps=8, num_ues=40, num_active=4).sample(2)
        >>> receiver = gfra.VariationalBayes(update=gfra.FastUpdate(), num_iterations=20)
        >>> bool(receiver(batch.observation).active[batch.truth.active].all())
        True
    """

    _works_on = "exact posterior"

    def __init__(
        self, num_layers: int = 1, step: float = 1.0, antenna_power: float | None = None
    ) -> None:
        super().__init__()
        self.step = Constant(step, num_layers, MAX_STEP)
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
        return stepped(windows, variance, posterior.energy / expected + 1e-3, step)


class ConsensusFusion(MasterFusion):
    """Pull each AP's u = ln(γ/ρ) towards a consensus of all APs.

        c = ln Σ w·exp(u),    w ∝ (ρ/(ρ + knee))^trust
        u ← (1−μ)·u + μ·c,    μ = sigmoid(bias + slope·ln(ρ_master/ρ))

    Links well above the knee are all as good as noise-free, and so count alike.

    Args:
        squash: Replace c by ln sigmoid(sharpness·(c − centre)). A column is either unused or has
            variance ρ, so this reads the consensus as the probability of the second.

    Example:
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_aps=8, num_ues=40, num_active=4).sample(2)
        >>> receiver = gfra.VariationalBayes(fusion=gfra.ConsensusFusion(), num_iterations=50)
        >>> bool(receiver(batch.observation).active[batch.truth.active].all())
        True
    """

    takes_links = False

    def __init__(self, num_layers: int = 1, squash: bool = False) -> None:
        super().__init__(num_layers)
        self.trust = Constant(1.0, num_layers, 4.0)
        self.log_knee = Constant(2.0, num_layers)
        self.sharpness = Constant(1.5, num_layers, 8.0) if squash else None
        self.centre = Constant(-0.5, num_layers) if squash else None

    def forward(self, windows: Windows, variance: Tensor, layer: int) -> Tensor:
        """Variances [batch, ap, column] to fused ones."""
        require(windows.links is None, "consensus fusion needs all links; leave links_per_ap out")
        quality = logsigmoid((windows.ue_snr + TINY).log() - self.log_knee(layer))
        share = windows.codebook.per_column((self.trust(layer) * quality).softmax(1))
        own = variance.log() - windows.log_snr
        consensus = ((share * own.exp()).sum(1, keepdim=True) + TINY).log()
        if self.sharpness is not None and self.centre is not None:
            consensus = logsigmoid(self.sharpness(layer) * (consensus - self.centre(layer)))
        fused = own.lerp(consensus, self.weight(windows.log_disadvantage, layer))
        return (fused + windows.log_snr).clamp_min(-40).exp()
