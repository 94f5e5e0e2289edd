"""`Decision`, and what `Receiver` makes of it, in one pass. A test holds this to them.

PyTorch takes some sixty small steps for that, which cost a lone window a third of its rounds' time.
"""

import math

import numpy as np
import torch
from numba import njit
from torch import Tensor

from gfra_torch.core.observation import Observation
from gfra_torch.detection.activity_prior import CERTAIN
from gfra_torch.detection.decision import UNHEARD, Decided, Decision
from gfra_torch.ops.numba.caching import entry_point
from gfra_torch.ops.numba.simd import Array
from gfra_torch.ops.numba.tuned import array


def decided(
    decision: Decision, threshold: float, observation: Observation, statistic: Tensor, mean: Tensor
) -> Decided | None:
    """For windows with all their links and gains, and no known offsets. None if one diverged."""
    assert observation.snr is not None
    codebook = observation.codebook
    prior = observation.activity_probability
    given = array(statistic)
    per_ue = len(given), codebook.num_ues
    column_score = np.empty_like(given)
    score = np.empty(per_ue, given.dtype)
    active = np.empty(per_ue, np.bool_)
    likeliest = np.empty(per_ue, np.int64)
    offset = np.empty(per_ue, np.int64)
    timing = np.empty_like(score)
    channels = mean.new_zeros(*mean.shape[:2], codebook.num_ues, mean.shape[3])
    rule = (
        decision.level.item(),
        math.exp(decision.log_scale.item()),
        float(given.dtype.type(threshold)),
    )
    total = _decide(
        given,
        array(mean),
        array(observation.snr),
        np.full(per_ue, np.nan) if prior is None else array(prior).astype(float),
        array(observation.noise_power),
        array(codebook.pilot_energy),
        array(codebook.num_offsets),
        (*rule, UNHEARD, CERTAIN),
        bool(decision.log_odds),
        (column_score, score, active, likeliest, offset, timing, array(channels)),
    )
    tensors = map(torch.from_numpy, (column_score, score, active, likeliest, offset, timing))
    return Decided._make((*tensors, channels)) if math.isfinite(total) else None


@entry_point
def _decide(
    statistic: Array,
    mean: Array,
    snr: Array,
    prior: Array,
    noise_power: Array,
    pilot_energy: Array,
    num_offsets: Array,
    rule: tuple[float, float, float, float, float],
    log_odds: bool,
    found: tuple[Array, Array, Array, Array, Array, Array, Array],
) -> float:
    level, scale, threshold, unheard, certain = rule
    column_score, score, active, likeliest, offset, timing, channels = found
    for window in range(len(statistic)):
        own = column_score[window]
        first = 0
        for ue in range(len(num_offsets)):
            best = first
            for m in range(first, first + num_offsets[ue]):
                own[m] = (statistic[window, m] - level) * scale
                best = m if own[m] > own[best] else best
            total = 0.0
            for m in range(first, first + num_offsets[ue]):
                total += math.exp(own[m] - own[best]) if log_odds and m != best else 0.0
            score[window, ue] = unheard
            for ap in range(snr.shape[1]):
                if snr[window, ap, ue] > 0 and prior[window, ue] != 0:
                    fused = own[best] + math.log1p(total)
                    score[window, ue] = certain if prior[window, ue] == 1 else fused
                    break
            active[window, ue] = score[window, ue] > threshold
            likeliest[window, ue] = best - first
            offset[window, ue] = timing[window, ue] = best - first if active[window, ue] else -1
            for ap in range(snr.shape[1] if active[window, ue] else 0):
                unit = math.sqrt(noise_power[ap] / pilot_energy[ue])
                for antenna in range(mean.shape[3]):
                    for part in range(2):
                        channels[window, ap, ue, antenna, part] = (
                            unit * mean[window, ap, best, antenna, part]
                        )
            first += num_offsets[ue]
    return statistic.sum() + _sum(mean.ravel())


@njit(fastmath={"reassoc"})
def _sum(values: Array) -> float:
    """In any order, so that it runs in vectors."""
    total = values.dtype.type(0)
    for place in range(len(values)):
        total += values[place]
    return total
