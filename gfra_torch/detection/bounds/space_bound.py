"""The detection bound where each link has a spatial covariance R.

A link whose paths are the columns of A adds (A·Aᴴ) ⊗ R to C. A change Δ of the links' covariance
raises the log-likelihood by qᴴΔ·(I + S·Δ)⁻¹q − ln det(I + S·Δ). For a column of a sender, one Δ
takes out the column that it used and puts in this one, and a second Δ only takes that out.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gfra_torch.channel.beams import with_floor
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.tensors import identity_like
from gfra_torch.detection.posterior.spatial import SpatialPosterior, kron

# Columns are tested in groups whose products hold about this many numbers.
_NUMBERS = 2**21
# Of a link's paths, the directions go that hold less than this share of the noise together with
# all antennas, or this share of the link's energy.
_FAINT, _ROUNDING = 1e-3, 1e-14


def evidence_in_space(
    received: Tensor,
    covariance: Tensor,
    codebook: Codebook,
    used: Tensor,
    paths: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """For one window: Σλ [column], and the senders' mean waveforms [ap, column, symbol, antenna].

    Args:
        received: [ap, symbol, antenna], in noise of power 1.
        covariance: [ap, ue, antenna, antenna].
        used: The senders' columns.
        paths: Gives A of some columns, [column, ap, symbol, path].
    """
    num_aps, length, size = received.shape
    spatial = with_floor(covariance.to(received))[None]

    def shapes(columns: Tensor) -> Tensor:
        return _fewest(paths(columns), size).permute(1, 0, 3, 2)[None]

    # With no sender, a column of no energy stands in.
    held = used if len(used) else used.new_zeros(1)
    own = shapes(held) * bool(len(used))
    of_senders = spatial[:, :, codebook.column_ue[held]]
    posterior = SpatialPosterior.of(received[None], own, _unit(own), of_senders)
    matched = posterior.matched(own).view(*own.shape[:4], size)
    waveforms = received.new_zeros(num_aps, codebook.num_columns, length, size)
    waveforms[:, held] = (own.mT @ matched @ of_senders.mT)[0]

    place = torch.full_like(codebook.num_offsets, -1)
    place[codebook.column_ue[used]] = torch.arange(len(used), device=used.device)
    sender = place[codebook.column_ue]
    evidence = received.real.new_empty(codebook.num_columns)
    step = max(1, _NUMBERS // (num_aps * own.shape[3] * length * size**2))
    for sending in (False, True):
        chosen = ((sender >= 0) == sending).nonzero()[:, 0]
        for columns in chosen.split(step) if len(chosen) else ():
            new, directions = shapes(columns), spatial[:, :, codebook.column_ue[columns]]
            if sending:
                old = own[:, :, sender[columns]]
                both = _rise(posterior, torch.cat([old, new], 3), directions, old.shape[3])
                evidence[columns] = both - _rise(posterior, old, directions, old.shape[3])
            else:
                evidence[columns] = _rise(posterior, new, directions, 0)
    return evidence, waveforms


def _rise(posterior: SpatialPosterior, shapes: Tensor, spatial: Tensor, leaving: int) -> Tensor:
    """[link], summed over the APs: the first `leaving` modes go out of C, and the others in."""
    signs = shapes.new_ones(shapes.shape[3])
    signs[:leaving] = -1
    change = kron(signs.diag_embed(), spatial)
    matched = posterior.matched(shapes)
    factors, pivots = torch.linalg.lu_factor(
        identity_like(change) + posterior.precision(shapes) @ change
    )
    fit = (matched.mH @ change @ torch.linalg.lu_solve(factors, pivots, matched)).real
    return (fit[..., 0, 0] - factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)).sum((0, 1))


def _unit(shapes: Tensor) -> Tensor:
    return torch.eye(shapes.shape[3]).to(shapes)


def _fewest(paths: Tensor, num_antennas: int) -> Tensor:
    """The same A·Aᴴ from fewer paths, where many lie close together."""
    if paths.shape[-1] == 1:
        return paths
    energies, directions = torch.linalg.eigh(paths.mH @ paths)
    least = (_ROUNDING * energies[..., -1:]).clamp_min(_FAINT / num_antennas)
    count = max(1, int((energies.cumsum(-1) > least).sum(-1).max()))
    return paths @ directions[..., -count:]
