"""From a statistic for each column to a decision for each UE."""

from torch import Tensor

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.codebook import Codebook
from gfra_torch.detection.constant import Constant

#: The score of a UE that no AP can hear: finite, and below any threshold.
UNHEARD = -1e30


class Decision(BaseModule):
    """Score each column as scale·(statistic − level), then pick each UE's score and offset.

    Training the scale and the level is training the threshold.

    Args:
        log_odds: The statistics are log-odds of offsets that exclude each other, so a UE's score
            is their log-sum-exp. Otherwise it is their maximum.
        log_scale, level: The starting values.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> codebook = gfra.Codebook([[1, 1]], window_length=3)  # one UE with two offsets
        >>> _, score, offset = gfra.Decision(level=1.0)(codebook, torch.tensor([[0.5, 4.0]]))
        >>> score.item(), offset.item()
        (3.0, 1)
    """

    def __init__(self, log_odds: bool = False, log_scale: float = 0.0, level: float = 0.0) -> None:
        super().__init__()
        self.log_odds = log_odds
        self.log_scale = Constant(log_scale)
        self.level = Constant(level)

    def forward(self, codebook: Codebook, statistic: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From [batch, column]: column scores, UE scores [batch, ue] and offsets [batch, ue]."""
        column_score = (statistic - self.level()) * self.log_scale().exp()
        by_ue = codebook.per_ue(column_score)
        best, offset = by_ue.max(-1)
        return column_score, by_ue.logsumexp(-1) if self.log_odds else best, offset
