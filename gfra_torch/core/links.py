"""Where each AP keeps only some UEs: which ones, and which of the dictionary's columns."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.codebook import Codebook
from gfra_torch.core.tensors import power


class LocalColumns(NamedTuple):
    """The columns of each AP's UEs, packed in order and padded to one length.

    Attributes:
        column, slot: [batch, ap, local]: the dictionary's column, and its UE's place in the links.
        in_use: [batch, ap, local], false for the padding.
        first: [batch, ap, link], each link's first local column.
    """

    column: Tensor
    slot: Tensor
    in_use: Tensor
    first: Tensor


def local_columns(codebook: Codebook, links: Tensor, width: int | None = None) -> LocalColumns:
    """Pack the columns of the UEs in `links` [batch, ap, link]."""
    counts = codebook.num_offsets[links]
    ends = counts.cumsum(-1)
    place = torch.arange(width or int(ends.max()), device=links.device)
    place = place.expand(*links.shape[:2], -1).contiguous()
    slot = torch.searchsorted(ends, place, right=True)
    in_use = slot < links.shape[-1]
    first = ends - counts
    slot = slot * in_use
    column = codebook.first_column[links.gather(2, slot)] + (place - first.gather(2, slot)) * in_use
    return LocalColumns(column, slot, in_use, first)


def first_columns(codebook: Codebook, links: Tensor | None, width: int) -> Tensor:
    """Each UE's first column, [ue], or each link's among its AP's `width`, [batch, ap, link]."""
    return codebook.first_column if links is None else local_columns(codebook, links, width).first


def own_columns(codebook: Codebook, links: Tensor | None, width: int, offset: Tensor) -> Tensor:
    """[batch, ap or 1, ue]: each UE's column at its `offset` [batch, ue], among an AP's `width`."""
    return first_columns(codebook, links, width) + at_links(offset, links)


def at_links(values: Tensor, links: Tensor | None) -> Tensor:
    """Each UE's value [batch, ue] at each AP: [batch, ap, link], or [batch, 1, ue] for all."""
    return values[:, None] if links is None else values.gather(1, links.flatten(1)).view_as(links)


def best_link(values: Tensor, links: Tensor | None, num_ues: int) -> Tensor:
    """[batch, ue]: the largest of a UE's non-negative values [batch, ap, link] over the APs."""
    if links is None:
        return values.amax(1)
    none = values.new_zeros(len(values), num_ues)
    return none.scatter_reduce(1, links.flatten(1), values.flatten(1), "amax")


def unlinked_noise(received: Tensor, kept: Tensor, rest: Tensor) -> Tensor:
    """[batch, ap]: the mean power of the UEs that an AP leaves out, from their Σρ in `rest`.

    The share of UEs that send is read off the APs' energy, against Σρ of all UEs.
    """
    length = received.shape[2]
    total = kept + rest
    excess = power(received).mean(-1).sum(-1) - length
    # An AP that hears little says little: its excess is mostly noise.
    rate = (excess / (total + length)).sum(1) / ((total / (total + length)).sum(1) + 1e-12)
    return rate.clamp(0, 1)[:, None] * rest / length
