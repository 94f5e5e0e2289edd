"""Each column's prior, and its probability given the evidence."""

import torch
from torch import Tensor

from gfra_torch.core.codebook import Codebook
from gfra_torch.core.tensors import TINY
from gfra_torch.detection.windows import Windows

#: The log-odds of what is certain: beyond any evidence, and within single precision.
CERTAIN = 1e4


def prior_terms(windows: Windows) -> tuple[Tensor, Tensor]:
    """The part of each column's prior log-odds that is fixed, [batch, column], and which UEs add
    the log-odds of the common activity rate to it, [batch, ue]."""
    codebook = windows.codebook
    real = windows.received.real

    def evenly() -> Tensor:
        return -codebook.per_column(codebook.num_offsets).to(real.dtype).log()

    fixed = codebook.derived(("offsets' prior", real.dtype), evenly).expand(len(windows), -1)
    common = real.new_ones(len(windows), codebook.num_ues)
    if windows.known_offset is not None:
        known = codebook.per_column(windows.known_offset)
        fixed = fixed.where(known < 0, -2 * CERTAIN * (known != codebook.column_offset))
    if (own := windows.activity_probability) is not None:
        common = own.isnan().to(real)
        doubtful = (own > 0) & (own < 1)
        odds = own.where(doubtful, 0.5).logit() + CERTAIN * ((own == 1).byte() - (own == 0).to(own))
        fixed = fixed + codebook.per_column(odds.to(real))
    return fixed, common


def prior_log_odds(windows: Windows, rate: Tensor) -> Tensor:
    """[batch, column]: each offset's prior odds against silence, for an activity rate [..., 1]."""
    fixed, common = prior_terms(windows)
    return fixed + windows.codebook.per_column(common) * rate.logit(1e-6)


def counted_rate(windows: Windows, belief: Tensor) -> Tensor:
    """[batch, 1]: (Σπ + 1)/(N + 2) over the UEs that have no prior of their own."""
    if windows.activity_probability is None:
        return (belief.sum(1, keepdim=True) + 1) / (windows.codebook.num_ues + 2)
    common = windows.activity_probability.isnan()
    senders = (belief * windows.codebook.per_column(common)).sum(1, keepdim=True)
    return (senders + 1) / (common.sum(1, keepdim=True) + 2)


def probabilities(codebook: Codebook, log_odds: Tensor) -> Tensor:
    """[batch, column]: a softmax over each UE's offsets and silence."""
    by_ue = torch.nn.functional.pad(codebook.per_ue(log_odds), (1, 0))  # silence has log-odds 0
    probability = by_ue.softmax(-1)[:, codebook.column_ue, codebook.column_offset + 1]
    return probability + TINY**2  # keeps slow subnormal numbers out of the kernel
