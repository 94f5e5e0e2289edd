"""How APs combine what they know. A fusion is called as `fusion(windows, values, layer)`."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import require
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.windows import TINY, Windows


class MasterFusion(BaseModule, builtin=True):
    """The paper's rule: average each α = 1/γ with the master AP's, weighted by the gains.

    The master's weight is sigmoid(bias + slope·ln(β_master/β)). The starting values, 0 and 1, make
    that the paper's β_master/(β + β_master).
    """

    def __init__(self, num_layers: int = 1) -> None:
        super().__init__()
        self.bias = Constant(0.0, num_layers)
        self.slope = Constant(1.0, num_layers)

    def weight(self, log_disadvantage: Tensor, layer: int) -> Tensor:
        """How far an AP gives up its own value, by ln(β_master/β)."""
        return self.bias(layer).addcmul(log_disadvantage, self.slope(layer)).sigmoid()

    def forward(self, windows: Windows, variance: Tensor, layer: int) -> Tensor:
        """Variances [batch, ap, column] to fused ones."""
        own = variance.reciprocal()
        weight = self.weight(windows.log_disadvantage, layer)
        return own.lerp(windows.at_master(own), weight).reciprocal()


class ConsensusFusion(MasterFusion, builtin=True):
    """Pull each AP's u = ln(γ/ρ) towards a consensus of all APs.

        c = ln Σ w·exp(u),    w ∝ (ρ/(ρ + knee))^trust
        u ← (1−μ)·u + μ·c,    μ = sigmoid(bias + slope·ln(ρ_master/ρ))

    Links well above the knee are all as good as noise-free, and so count alike.

    Args:
        squash: Replace c by ln sigmoid(sharpness·(c − centre)). A column is either unused or has
            variance ρ, so this reads the consensus as the probability of the second.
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


class EvidenceFusion(BaseModule, builtin=True):
    """Add the APs' log-likelihood ratios: their fading and noise are independent."""

    def __init__(self, num_layers: int = 1) -> None:
        super().__init__()
        self.log_scale = Constant(0.0, num_layers)
        self.bias = Constant(0.0, num_layers)

    def tilts(self, layers: Tensor) -> Tensor | None:
        """For the compiled rounds: how these layers weigh faint links, if they do."""
        return None

    def forward(self, windows: Windows, evidence: Tensor, layer: int) -> Tensor:
        """Log-likelihood ratios [batch, ap, column] to one for each column, [batch, column]."""
        return torch.addcmul(
            self.bias(layer), windows.over_aps(evidence), self.log_scale(layer).exp()
        )


class WeightedFusion(EvidenceFusion, builtin=True):
    """`EvidenceFusion` with each link weighted by 1 + tilt·(1 − √(ρ/ρ_master))."""

    def __init__(self, num_layers: int = 1) -> None:
        super().__init__(num_layers)
        self.tilt = Constant(0.0, num_layers)

    def tilts(self, layers: Tensor) -> Tensor:
        return self.tilt(layers)

    def forward(self, windows: Windows, evidence: Tensor, layer: int) -> Tensor:
        """Log-likelihood ratios [batch, ap, column] to one for each column, [batch, column]."""
        weight = 1 + self.tilt(layer) * windows.per_column(faintness(windows))
        return super().forward(windows, evidence * weight, layer)


def faintness(windows: Windows) -> Tensor:
    """[batch, ap, ue]: 0 at a UE's master AP, and near 1 far below it."""
    return 1 - ((windows.ue_snr + TINY) / (windows.best_snr + TINY)).sqrt()
