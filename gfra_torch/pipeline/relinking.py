"""An estimate that was made on some links, on those of another observation."""

import dataclasses

import torch
from torch import Tensor

from gfra_torch.core.estimate import Estimate
from gfra_torch.core.links import local_columns
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import along


def on_links(estimate: Estimate, made_on: Observation, wanted: Observation) -> Estimate:
    """The links that `made_on` left out get zeros."""
    if made_on.links is wanted.links:
        return estimate
    codebook = wanted.codebook
    shape = *wanted.received.shape[:2], codebook.num_ues
    every = torch.arange(shape[2], device=wanted.device).expand(shape)
    had = every if made_on.links is None else made_on.links
    ues = every if wanted.links is None else wanted.links
    slots = torch.arange(had.shape[-1], device=had.device).expand_as(had)
    slot = torch.full_like(every, -1).scatter(2, had, slots).gather(2, ues)

    old = local_columns(codebook, had)
    new = local_columns(codebook, ues)
    column_slot = slot.gather(2, new.slot)
    column = old.first.gather(2, column_slot.clamp_min(0)) + codebook.column_offset[new.column]
    column = column.where(new.in_use & (column_slot >= 0), -1)
    changes = {"channels": _taken(estimate.channels, slot)}
    if estimate.has_offsets:
        changes["mean"] = _taken(estimate.mean, column)
        changes["mode_mean"] = _taken(estimate.mode_mean, column)
    if estimate.tap_shares.numel():
        changes["tap_shares"] = _taken(estimate.tap_shares, slot)
    return dataclasses.replace(estimate, **changes)


def _taken(values: Tensor, index: Tensor) -> Tensor:
    """Each AP's rows at `index` [batch, ap, row], and zeros where that is −1."""
    there = (index >= 0).view(*index.shape, *[1] * (values.ndim - 3))
    return along(values, index.clamp_min(0)) * there
