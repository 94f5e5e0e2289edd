"""Shadowing that neighbouring UEs share."""

import math

import torch
from torch import Tensor

from gfra_torch.core.limits import require_memory

# Two UEs in one place would make the covariance singular.
_JITTER = 1e-10


def correlated(normals: Tensor, places: Tensor, distance_m: float, side_m: float | None) -> Tensor:
    """Independent N(0, 1) [batch, ap, ue], mixed so that UEs δ apart share 2^(−δ/distance).

    Args:
        places: [batch, ap or 1, ue, 2].
        side_m: Of the torus, if there is one. δ is then the chord, which is the way around between
            neighbours and, unlike that, always gives a covariance.
    """
    count = places.shape[2]
    require_memory(
        f"the shadowing of {count} UEs",
        32 * count**2,
        "leave shadowing_distance_m out, or use fewer UEs",
    )
    if side_m is not None:
        turn = 2 * math.pi / side_m
        places = torch.cat([(turn * places).cos(), (turn * places).sin()], -1) / turn
    groups = normals.reshape(places.shape[:2].numel(), -1, count)  # APs that share their UEs
    mixed = []
    for own, points in zip(groups, places.flatten(0, 1), strict=True):
        apart = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        covariance = 0.5 ** (apart / distance_m).clamp_max(100)
        covariance.diagonal().add_(_JITTER)
        mixed.append(own @ torch.linalg.cholesky(covariance).T)
    return torch.cat(mixed).view_as(normals)
