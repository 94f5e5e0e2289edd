"""How the APs' likelihood ratios become one for each column."""

import math

import torch
from torch import Tensor

from gfra_torch.channel.quantiser import MAX_BITS, SCALE_BITS
from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import require_count
from gfra_torch.core.options import Count, checked
from gfra_torch.core.tensors import TINY
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.windows import Windows

# A short message's values run from 0 to this, in nats, with finer steps near 0.
_LARGEST = 60.0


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


class ShortFusion(BaseModule):
    """A fusion for `Evidence` in which each AP sends only its few likeliest columns.

    Both ends know the gains, and so the λ that a silent column has on average at the AP's level
    of interference. That level is the message's scale. The AP sends by how much λ exceeds that
    mean, for the columns where it does so most, and the mean stands in for the others.

    Args:
        num_columns: Columns in each message.
        bits: For each column's value, beside its number.

    Example:
        >>> import gfra_torch as gfra
        >>> fusion = gfra.ShortFusion(num_columns=8, bits=4)
        >>> fusion.message_bits(width=600)
        120
        >>> receiver = gfra.Evidence(fusion=fusion)
    """

    _works_on = "likelihood ratios"

    @checked
    def __init__(self, num_columns: Count = 8, bits: Count = 4) -> None:
        super().__init__()
        require_count("send_bits", bits, 1, MAX_BITS)
        self.num_columns = num_columns
        self.bits = bits

    def forward(self, windows: Windows, evidence: Tensor, layer: int) -> Tensor:
        """Log-likelihood ratios [batch, ap, column] to one for each column, [batch, column]."""
        silent = _silent_mean(windows, evidence)
        excess, columns = (evidence - silent).topk(min(self.num_columns, evidence.shape[-1]))
        steps = (2**self.bits - 1) / math.asinh(_LARGEST / 4)
        rounded = 4 * (((excess.clamp(0, _LARGEST) / 4).asinh() * steps).round() / steps).sinh()
        return windows.over_aps(silent.scatter_add(2, columns, rounded))

    def message_bits(self, width: int) -> int:
        """The size of one message from an AP that has this many columns."""
        each = math.ceil(math.log2(width)) + self.bits
        return min(self.num_columns, width) * each + SCALE_BITS


def _silent_mean(windows: Windows, evidence: Tensor) -> Tensor:
    """Nr·(x/(1 + x) − ln(1 + x)) with x = ρ·s, at the one s of 256 that fits each AP's Σλ best."""

    def mean(log_precision: Tensor) -> Tensor:
        sinr = windows.snr * log_precision.exp()
        return windows.num_antennas * (sinr / (1 + sinr) - sinr.log1p())

    # The senders' large λ are no part of a silent column's mean.
    wanted = evidence.detach().clamp_max(2).sum(-1, keepdim=True)
    level = torch.full_like(evidence[..., :1], -8.0)
    for bit in range(SCALE_BITS):
        level = level + 4 / 2**bit * (mean(level).sum(-1, keepdim=True) - wanted).sign()
    return mean(level)
