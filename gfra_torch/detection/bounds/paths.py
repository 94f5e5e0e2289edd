"""The exact posterior of links whose paths are known, but not the paths' fading.

A link's waveform is A·g, with one column of A for each path and g drawn from CN(0, I). With C the
covariance of the noise and the other senders, and G = I + AᴴC⁻¹A,

    λ = tr(ZᴴC⁻¹A·G⁻¹·AᴴC⁻¹Z) − Nr·ln det G

With a spatial covariance R, the link adds (A·Aᴴ) ⊗ R to C. A change Δ of the links' covariance
raises the log-likelihood by qᴴΔ·(I + S·Δ)⁻¹q − ln det(I + S·Δ). For a column of a sender, one Δ
takes out the column that it used and puts in this one, and a second Δ only takes that out.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from gfra_torch.channel.beams import is_white, with_floor
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.tensors import identity_like, power
from gfra_torch.core.truth import Batch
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


def evidence_of_window(batch: Batch) -> tuple[Tensor, Tensor]:
    """Σλ [column], and the senders' posterior mean waveforms [ap, column, symbol, antenna]."""
    codebook = batch.observation.codebook
    truth = batch.truth
    received = batch.observation.received[0]
    senders = truth.active[0].nonzero()[:, 0]
    used = codebook.first_column[senders] + truth.offset[0, senders]
    if (spatial := batch.observation.spatial_covariance) is not None and not is_white(spatial):
        return evidence_in_space(received, spatial[0], codebook, used, partial(_paths, batch))
    paths = _paths(batch, used)
    own = paths @ paths.mH
    identity = torch.eye(codebook.window_length).to(received)
    covariance = identity + own.sum(0)
    whitener = torch.linalg.solve_triangular(
        torch.linalg.cholesky(covariance), identity, upper=False
    )
    # Each sender is left out of a covariance of its own. Summed anew: a difference would cancel.
    others = (1 - torch.eye(len(senders))).to(own)
    factors = torch.linalg.cholesky(identity + torch.tensordot(others, own, 1))
    whiteners = torch.linalg.solve_triangular(factors, identity, upper=False)
    evidence = received.real.new_empty(codebook.num_columns)
    for offset in range(codebook.max_offsets):
        fits = offset < codebook.num_offsets
        silent = (fits & ~truth.active[0]).nonzero()[:, 0]
        sending = fits[senders]
        for ues, inverse in ((silent, whitener[None]), (senders[sending], whiteners[sending])):
            if not len(ues):
                continue
            columns = codebook.first_column[ues] + offset
            white = torch.einsum("klst,kltp->klsp", inverse, _paths(batch, columns))
            evidence[columns] = _ratios(white, inverse @ received).sum(1)
    waveforms = received.new_zeros(len(received), codebook.num_columns, *received.shape[1:])
    waveforms[:, used] = (own @ (whitener.mH @ (whitener @ received))).transpose(0, 1)
    return evidence, waveforms


def _paths(batch: Batch, columns: Tensor) -> Tensor:
    """A of these columns: [column, ap, symbol, path]."""
    codebook = batch.observation.codebook
    snr, carrier, arrivals = batch.observation.snr, batch.truth.carrier, batch.truth.arrivals
    assert snr is not None and carrier is not None
    ues = codebook.column_ue[columns]
    pilots = codebook.matrix.T[columns]
    amplitude = snr[0].T[ues].sqrt()[..., None]  # [column, ap, path]
    waveform = codebook.sent_on()
    copies = pilots[:, None]
    if arrivals is not None:
        waveform = codebook.sent_on(arrivals.roll_off)
        delays, shares = (x[0].transpose(0, 1)[ues] for x in (arrivals.delays, arrivals.shares))
        amplitude = amplitude * shares.sqrt()
        copies = waveform.copies(pilots, delays.flatten(1)).mT
    if carrier[0, ues].any():
        copies = waveform.turned(copies, carrier[0, ues, None].double())
    return (copies * amplitude.flatten(1)[..., None]).unflatten(1, amplitude.shape[1:]).mT


def _ratios(paths: Tensor, samples: Tensor) -> Tensor:
    """λ for whitened A [..., symbol, path] and Z [..., symbol, antenna], on the smaller side."""
    few = paths.shape[-1] <= paths.shape[-2]
    gram = paths.mH @ paths if few else paths @ paths.mH
    factor = torch.linalg.cholesky(gram + torch.eye(gram.shape[-1]).to(gram))
    seen = power(
        torch.linalg.solve_triangular(factor, paths.mH @ samples if few else samples, upper=False)
    ).sum((-2, -1))
    fit = seen if few else power(samples).sum((-2, -1)) - seen
    return fit - 2 * samples.shape[-1] * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
