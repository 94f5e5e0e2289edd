"""The estimates of single slots as one."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from gfra_torch.core.estimate import Estimate
from gfra_torch.core.plain import called, fields_of
from gfra_torch.core.windowed import collate

E = TypeVar("E", bound=Estimate)

# The fields that only some detectors give. `auto` may take another one in each slot.
_GROUPS = (
    ("modes", "mode_mean", "tap_lags", "tap_filters", "tap_shares"),
    ("covariance_trust",),
    ("link_snr",),
)


def joined(estimates: Sequence[E]) -> E:
    """What the slots do not have in the same form is left out."""
    if len(estimates) == 1:
        return estimates[0]
    width = max(each.mean.shape[2] for each in estimates)
    fields = [fields_of(_widened(each, width)) for each in estimates]
    for group in _GROUPS:
        if not all(_alike(name, fields[0][name], each[name]) for name in group for each in fields):
            fields = [{k: v for k, v in each.items() if k not in group} for each in fields]
    return collate([called(type(estimates[0]), each) for each in fields])


def _widened(estimate: E, width: int) -> E:
    """APs that keep their strongest links may have more columns in one slot than in another."""
    more = width - estimate.mean.shape[2]
    mean, mode_mean = (
        pad(estimate.mean, (0, 0, 0, more)),
        pad(estimate.mode_mean, (0, 0, 0, 0, 0, more)),
    )
    return dataclasses.replace(estimate, mean=mean, mode_mean=mode_mean)


def _alike(name: str, one: object, other: object) -> bool:
    assert isinstance(one, Tensor) and isinstance(other, Tensor)
    return torch.equal(one, other) if name in Estimate._shared else one.shape == other.shape
