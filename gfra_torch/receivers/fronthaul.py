"""Two ways to spend few bits between the APs and the central unit."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor, nn

from gfra_torch.air.quantiser import MAX_BITS, quantised
from gfra_torch.data.estimate import Estimate
from gfra_torch.data.observation import Observation
from gfra_torch.errors import plain_numbers, require, require_count, require_number
from gfra_torch.kernel.windows import Windows

# Each message also has one number that sets its scale.
_SCALE_BITS = 8
# A short message's values run from 0 to this, in nats, with finer steps near 0.
_LARGEST = 60.0


class Forwarded(nn.Module):
    """A receiver at the central unit, on samples that each AP forwards in a few bits.

    Args:
        bits: For each real number. The quantiser's error is counted as noise.
    """

    @plain_numbers
    def __init__(self, receiver: nn.Module, bits: int) -> None:
        super().__init__()
        require_count("forward_bits", bits)
        require_number("forward_bits", bits, 1, MAX_BITS)
        require(
            not getattr(receiver, "reads_truth", False), "a genie or a bound is not forwarded to"
        )
        self.receiver, self.bits = receiver, bits

    def forward(self, observation: Observation) -> Estimate:
        received, error = quantised(observation.received, self.bits)
        extra = error if observation.extra_noise is None else error + observation.extra_noise
        return self.receiver(dataclasses.replace(observation, received=received, extra_noise=extra))


class ShortFusion(nn.Module):
    """A fusion for `Evidence` in which each AP sends only its few likeliest columns.

    Both ends know the gains, and so the λ that a silent column has on average at the AP's level
    of interference. That level is the message's scale. The AP sends by how much λ exceeds that
    mean, for the columns where it does so most, and the mean stands in for the others.

    Args:
        num_columns: Columns in each message.
        bits: For each column's value, beside its number.
    """

    @plain_numbers
    def __init__(self, num_columns: int = 8, bits: int = 4) -> None:
        super().__init__()
        require_count("send_columns", num_columns)
        require_count("send_bits", bits)
        require_number("send_bits", bits, 1, MAX_BITS)
        self.num_columns, self.bits = num_columns, bits

    def forward(self, windows: Windows, evidence: Tensor, layer: int) -> Tensor:
        """Log-likelihood ratios [batch, ap, column] to one for each column, [batch, column]."""
        silent = _silent_mean(windows, evidence)
        excess, columns = (evidence - silent).topk(min(self.num_columns, evidence.shape[-1]))
        steps = (2**self.bits - 1) / math.asinh(_LARGEST / 4)
        rounded = 4 * (((excess.clamp(0, _LARGEST) / 4).asinh() * steps).round() / steps).sinh()
        return windows.over_aps(silent.scatter_add(2, columns, rounded))


def fronthaul_bits(module: Any, observation: Observation) -> Tensor | None:
    """[batch]: the bits that each AP sends up, for a receiver that limits them; else None."""
    batch, _, length, num_antennas = observation.received.shape
    if isinstance(module, Forwarded):
        return torch.full((batch,), 2 * length * num_antennas * module.bits + _SCALE_BITS)
    if not isinstance(fusion := getattr(module, "fusion", None), ShortFusion):
        return None
    num_columns, rounds = observation.codebook.num_columns, list[int]()
    message = (
        min(fusion.num_columns, num_columns) * (math.ceil(math.log2(num_columns)) + fusion.bits)
        + _SCALE_BITS
    )
    with fusion.register_forward_pre_hook(lambda _, given: rounds.append(len(given[0]))):
        module(observation)
    # Windows leave as they settle, so the n-th last to leave ran in every round of over n windows.
    return message * (torch.tensor(rounds)[:, None] > torch.arange(batch)).sum(0)


def _silent_mean(windows: Windows, evidence: Tensor) -> Tensor:
    """Nr·(x/(1 + x) − ln(1 + x)) with x = ρ·s, at the one s of 256 that fits each AP's Σλ best."""

    def mean(log_precision: Tensor) -> Tensor:
        reach = windows.snr * log_precision.exp()
        return windows.num_antennas * (reach / (1 + reach) - reach.log1p())

    # The senders' large λ are no part of a silent column's mean.
    wanted, level = (
        evidence.detach().clamp_max(2).sum(-1, keepdim=True),
        torch.full_like(evidence[..., :1], -8.0),
    )
    for bit in range(_SCALE_BITS):
        level = level + 4 / 2**bit * (mean(level).sum(-1, keepdim=True) - wanted).sign()
    return mean(level)
