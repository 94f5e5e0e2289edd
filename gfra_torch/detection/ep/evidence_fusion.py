"""How the APs' likelihood ratios become one for each column."""

import torch
from torch import Tensor

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.tensors import TINY
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.windows import Windows


class EvidenceFusion(BaseModule):
    """Add the APs' log-likelihood ratios: their fading and noise are independent.

    Example:
        >>> import gfra_torch as gfra
        >>> windows = gfra.Windows.of(gfra.Scenario(num_aps=8).sample(1).observation)
        >>> gfra.EvidenceFusion()(windows, windows.full(0.5), 0).unique().tolist()
        [4.0]
    """

    _works_on = "likelihood ratios"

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


class WeightedFusion(EvidenceFusion):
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
    if (aps := windows.of_aps) is not None:
        return faintness(aps).repeat_interleave(aps.num_antennas, 1)
    return 1 - ((windows.ue_snr + TINY) / (windows.best_snr + TINY)).sqrt()
