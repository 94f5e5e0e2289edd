"""Ganesan, Björnson and Larsson's own solver of the covariance-based likelihood."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.tensors import TINY, power
from gfra_torch.detection.windows import Windows

# A step's search narrows a grid of ln a this often, from this far below the largest candidate.
_GRID_POINTS = 33
_ZOOMS = 4
_SPAN = 14.0


class Descent(NamedTuple):
    """Where the descent stands after a pass over all columns."""

    share: Tensor  # [batch, column], a
    inverse: Tensor  # [batch, ap, symbol, symbol], C⁻¹
    cost: Tensor  # [batch]


def descent_at(windows: Windows, share: Tensor) -> Descent:
    """C⁻¹ made anew, so that the rounding of one pass's updates does not reach the next."""
    matrix = windows.dictionary.matrix
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    inverse = torch.linalg.inv(
        identity + (matrix * (share[:, None] * windows.snr)[..., None, :]) @ matrix.mH
    )
    misfit = (windows.received.conj() * (inverse @ windows.received)).real.mean(-1).sum(-1)
    return Descent(share, inverse, (misfit - torch.linalg.slogdet(inverse).logabsdet).sum(1))


def descend(windows: Windows, state: Descent, layer: int, cluster_size: int) -> Descent:
    """One pass over the columns in a random order. Each a goes to the minimum of the cost at its
    UE's strongest APs, and every AP's C⁻¹ follows. A pass that raises the whole cost is undone."""
    shapes = windows.dictionary.shapes
    gains, clusters = windows.snr.topk(min(cluster_size, windows.snr.shape[1]), 1)
    each = torch.arange(len(windows), device=shapes.device)[:, None]
    shares = list(state.share.unbind(1))
    inverse = state.inverse.clone()
    order = torch.randperm(
        len(shapes), generator=torch.Generator().manual_seed(layer), device="cpu"
    )
    for column in order.tolist():
        shape = shapes[column]
        cluster = each, clusters[..., column]
        whitened = inverse[cluster] @ shape
        expected = gains[..., column] * (whitened @ shape.conj()).real
        matched = (whitened.conj()[..., None] * windows.received[cluster]).sum(-2)
        seen = gains[..., column] * power(matched).mean(-1)
        old = shares[column]
        others = (1 - old[:, None] * expected).clamp_min(windows.epsilon)  # takes the column out
        shares[column] = _least_cost(expected / others, seen / others.square())
        moved = (shares[column] != old).nonzero()[:, 0]
        change = (shares[column] - old)[moved, None] * windows.snr[moved, :, column]
        whitened = inverse[moved] @ shape
        scale = change / (1 + change * (whitened @ shape.conj()).real).clamp_min(windows.epsilon)
        inverse[moved] -= (scale[..., None] * whitened)[..., None] * whitened.conj()[..., None, :]
    new = descent_at(windows, torch.stack(shares, 1))
    fell = new.cost < state.cost
    return Descent(
        *(a.where(fell.view(-1, *[1] * (a.ndim - 1)), b) for a, b in zip(new, state, strict=True))
    )


def _least_cost(expected: Tensor, seen: Tensor) -> Tensor:
    """[batch]: the a ≥ 0 that minimises Σ ln(1 + a·s) − a·q/(1 + a·s) over [batch, cluster].

    No minimum lies above the largest of the APs' own, (q − s)/s². The authors take the roots of
    a polynomial; a search gives the same to 1e-4, and also where an AP has no link.
    """
    top = ((seen - expected) / (expected.square() + TINY**2)).amax(1).clamp_min(TINY)
    middle = top.log() - _SPAN / 2
    steps = torch.linspace(-_SPAN / 2, _SPAN / 2, _GRID_POINTS, dtype=top.dtype, device=top.device)
    for _ in range(_ZOOMS):
        share = (middle[:, None] + steps).exp()[..., None]
        load = share * expected[:, None]
        cost, best = (load.log1p() - share * seen[:, None] / (1 + load)).sum(-1).min(1)
        middle = middle + steps[best]
        steps = steps * 2 / (_GRID_POINTS - 1)
    return middle.exp() * (cost < 0)
