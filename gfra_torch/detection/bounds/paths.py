"""The exact posterior of links whose paths are known, but not the paths' fading.

A link's waveform is A·g, with one column of A for each path and g drawn from CN(0, I). With C the
covariance of the noise and the other senders, and G = I + AᴴC⁻¹A,

    λ = tr(ZᴴC⁻¹A·G⁻¹·AᴴC⁻¹Z) − Nr·ln det G

With a spatial covariance R, the link adds (A·Aᴴ) ⊗ R to C. A change Δ of the links' covariance
raises the log-likelihood by qᴴΔ·(I + S·Δ)⁻¹q − ln det(I + S·Δ). For a column of a sender, one Δ
takes out the column that it used and puts in this one, and a second Δ only takes that out.
"""

import math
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
# Clarke's spectrum is taken at no more Doppler shifts than the simulator gives a link.
_MOST_DOPPLERS = 16

#: Gives A of some columns, [column, ap, symbol, path].
Paths = Callable[[Tensor], Tensor]


def evidence_in_space(
    received: Tensor, covariance: Tensor, codebook: Codebook, used: Tensor, paths: Paths
) -> Tensor:
    """For one window: Σλ [column].

    Args:
        received: [ap, symbol, antenna], in noise of power 1.
        covariance: [ap, ue, antenna, antenna].
        used: The senders' columns.
    """
    num_aps, length, size = received.shape
    spatial = with_floor(covariance.to(received))[None]
    # With no sender, a column of no energy stands in.
    held = used if len(used) else used.new_zeros(1)
    own = _shapes(paths(held), size) * bool(len(used))
    of_senders = spatial[:, :, codebook.column_ue[held]]
    posterior = SpatialPosterior.of(received[None], own, _unit(own), of_senders)

    place = torch.full_like(codebook.num_offsets, -1)
    place[codebook.column_ue[used]] = torch.arange(len(used), device=used.device)
    sender = place[codebook.column_ue]
    evidence = received.real.new_empty(codebook.num_columns)
    step = max(1, _NUMBERS // (num_aps * own.shape[3] * length * size**2))
    for sending in (False, True):
        chosen = ((sender >= 0) == sending).nonzero()[:, 0]
        for columns in chosen.split(step) if len(chosen) else ():
            new = _shapes(paths(columns), size)
            directions = spatial[:, :, codebook.column_ue[columns]]
            if sending:
                old = own[:, :, sender[columns]]
                both = _rise(posterior, torch.cat([old, new], 3), directions, old.shape[3])
                evidence[columns] = both - _rise(posterior, old, directions, old.shape[3])
            else:
                evidence[columns] = _rise(posterior, new, directions, 0)
    return evidence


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


def _shapes(paths: Tensor, num_antennas: int) -> Tensor:
    """Aᵀ as a `SpatialPosterior` takes it."""
    return _fewest(paths, num_antennas).permute(1, 0, 3, 2)[None]


def _fewest(paths: Tensor, num_antennas: int) -> Tensor:
    """The same A·Aᴴ from fewer paths, where many lie close together."""
    if paths.shape[-1] == 1:
        return paths
    energies, directions = torch.linalg.eigh(paths.mH @ paths)
    least = (_ROUNDING * energies[..., -1:]).clamp_min(_FAINT / num_antennas)
    count = max(1, int((energies.cumsum(-1) > least).sum(-1).max()))
    return paths @ directions[..., -count:]


def waveforms_of_window(batch: Batch) -> Tensor:
    """The senders' posterior mean waveforms [ap, column, symbol, antenna]."""
    codebook = batch.observation.codebook
    received = batch.observation.received[0]
    waveforms = received.new_zeros(len(received), codebook.num_columns, *received.shape[1:])
    senders, used = _senders(batch)
    if not len(senders):
        return waveforms
    paths = _paths(batch, used)
    if (covariance := _directions(batch)) is None:
        own = paths @ paths.mH
        factor = torch.linalg.cholesky(identity_like(own) + own.sum(0))
        waveforms[:, used] = (own @ torch.cholesky_solve(received, factor)).transpose(0, 1)
        return waveforms
    size = received.shape[-1]
    shapes = _shapes(paths, size)
    spatial = with_floor(covariance[None, :, senders].to(received))
    posterior = SpatialPosterior.of(received[None], shapes, _unit(shapes), spatial)
    matched = posterior.matched(shapes).view(*shapes.shape[:4], size)
    waveforms[:, used] = (shapes.mT @ matched @ spatial.mT)[0]
    return waveforms


def evidence_of_window(batch: Batch) -> Tensor:
    """Σλ [column]."""
    codebook = batch.observation.codebook
    truth = batch.truth
    received = batch.observation.received[0]
    senders, used = _senders(batch)
    if (spatial := _directions(batch)) is not None:
        return evidence_in_space(received, spatial, codebook, used, partial(_paths, batch))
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
    return evidence


def _senders(batch: Batch) -> tuple[Tensor, Tensor]:
    """One window's, and their columns."""
    senders = batch.truth.active[0].nonzero()[:, 0]
    first_column = batch.observation.codebook.first_column
    return senders, first_column[senders] + batch.truth.offset[0, senders]


def _directions(batch: Batch) -> Tensor | None:
    """One window's spatial covariance, unless its antennas fade independently."""
    covariance = batch.observation.spatial_covariance
    return None if covariance is None or is_white(covariance) else covariance[0]


def _paths(batch: Batch, columns: Tensor) -> Tensor:
    """A of these columns: [column, ap, symbol, path]. Each Doppler shift counts as a path."""
    codebook = batch.observation.codebook
    snr, carrier, arrivals = batch.observation.snr, batch.truth.carrier, batch.truth.arrivals
    assert snr is not None and carrier is not None and arrivals is not None
    ues = codebook.column_ue[columns]
    pilots = codebook.matrix.T[columns]
    waveform = codebook.sent_on(arrivals.roll_off)
    delays, shares = (x[0].transpose(0, 1)[ues] for x in (arrivals.delays, arrivals.shares))
    copies = waveform.copies(pilots, delays.flatten(1)).mT if delays.any() else pilots[:, None]
    dopplers = _dopplers(arrivals.highest_doppler, codebook.window_length)
    amplitude = (snr[0].T[ues][..., None] * shares / len(dopplers)).sqrt()  # [column, ap, path]
    found = []
    for doppler in dopplers:
        shift = carrier[0, ues, None].double() + doppler
        turned = waveform.turned(copies, shift) if shift.any() else copies
        found.append((turned * amplitude.flatten(1)[..., None]).unflatten(1, amplitude.shape[1:]))
    return torch.cat(found, 2).mT


def _dopplers(highest: float, length: int) -> list[float]:
    """Shifts of equal power whose correlation over a window is Clarke's J₀, to within rounding.

    They are Gauss and Chebyshev's nodes. With n of them, the error at a lag t is 2·J₂ₙ(2π·f·t).
    """
    half = math.pi * highest * length
    count = 1
    while count < _MOST_DOPPLERS and half ** (2 * count) > _ROUNDING * math.factorial(2 * count):
        count += 1
    return [highest * math.cos(math.pi * (node + 0.5) / count) for node in range(count)]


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
