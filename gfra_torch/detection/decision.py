"""From a statistic for each column to a decision for each UE."""

import dataclasses
from collections.abc import Callable

from torch import Tensor, nn

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.errors import InputError, warn
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.links import at_links, own_columns
from gfra_torch.core.observation import Observation, has_link
from gfra_torch.core.tensors import along
from gfra_torch.detection.activity_prior import CERTAIN
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.inference import Inference

#: The score of a UE that no AP can hear: finite, and below any threshold.
UNHEARD = -1e30

# In grant-free access few UEs send at once, and a window holds far fewer than this share of many.
_NEARLY_ALL = 0.8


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

    def statistic_of(self, column_score: Tensor) -> Tensor:
        """The statistic that gets these column scores."""
        return column_score / self.log_scale().exp() + self.level()


def require_finite_answer(receiver: str, found: Inference) -> None:
    """Refuse the answer of a receiver that has diverged."""
    statistic, mean = found
    finite = statistic.isfinite().all(1) & mean.sum((1, 2, 3)).isfinite()
    if not finite.all():
        raise InputError(
            f"{receiver} diverged on window {int((~finite).nonzero()[0])}; check "
            "that gains and noise_power describe the samples, or use another receiver"
        )


def decided(
    observation: Observation,
    found: Inference,
    decision: nn.Module,
    threshold: float,
    details: Callable[[Observation, Inference, Tensor], dict[str, Tensor]],
) -> Estimate:
    """The estimate that a statistic and a posterior mean lead to.

    Args:
        details: Gives further fields, from each UE's likeliest offset [batch, ue].
    """
    statistic, mean = found
    codebook = observation.codebook
    if statistic.shape[1] != codebook.num_columns:  # each UE's first column stands for it
        statistic = codebook.per_column(statistic).where(codebook.column_offset == 0, UNHEARD)
        score = _scores(decision, observation, statistic)[1]
        alone = Estimate.of_scores(observation, score, score > threshold)
        return dataclasses.replace(alone, **found.what_ran())
    if observation.known_offset is not None:
        known = codebook.per_column(observation.known_offset)
        is_possible = (known < 0) | (known == codebook.column_offset)
        statistic = statistic.where(is_possible, -2 * CERTAIN)
    column_score, score, likeliest = _scores(decision, observation, statistic)
    active = score > threshold
    unit = observation.channel_unit * at_links(active, observation.links)[..., None]
    own = own_columns(codebook, observation.links, mean.shape[2], likeliest)
    channels = along(mean, own) * unit
    offset = likeliest.where(active, -1)
    more = found.what_ran() | ({} if found.settled is None else {"settled": found.settled})
    more |= details(observation, found, likeliest)
    if "timing" in more:
        more["timing"] = more["timing"].where(active, -1)
    return Estimate(active, offset, score, channels, mean, column_score, **more)


def _scores(
    decision: nn.Module, observation: Observation, statistic: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    column_score, score, offset = decision(observation.codebook, statistic)
    if (prior := observation.activity_probability) is not None:
        score = score.where(prior != 1, CERTAIN).where(prior != 0, UNHEARD)
    if observation.snr is not None:
        score = score.where(has_link(observation.snr, observation), UNHEARD)
    return column_score, score, offset


def warn_if_impossible(receiver: str, observation: Observation, estimate: Estimate) -> None:
    """Warn of a window in which nearly all UEs are reported, and far more than it has symbols.

    UEs that were said to be likely, and those that only a lowered threshold reports, do not count.
    """
    most = max(_NEARLY_ALL * estimate.active.shape[1], 1.5 * observation.codebook.window_length)
    if estimate.active.is_cpu and estimate.active.count_nonzero().item() <= most:  # a lone window
        return
    unexpected = estimate.active & (estimate.score > 0)
    if observation.activity_probability is not None:
        unexpected = unexpected & ~(observation.activity_probability > 0.5)
    if (unexpected.sum(1) > most).any():
        warn(
            f"{receiver} reports nearly all UEs as active in a window, which can hardly be true; "
            "check that the pilots, gains and noise_power describe the samples. For delays or "
            "wrong levels, use robust with its default options"
        )
