"""The loop of `rounds.py` with a spatial covariance R as its prior.

The rounds run unchanged on beams: each is an AP of one antenna, whose links have the gains
ρ·uᴴRu. That leaves out what a link's beams have in common. So a last round, on the likeliest
columns, takes (E2) and (E3) from the exact posterior, whose C has a row for each symbol and beam.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from gfra_torch.channel.beams import Beams, is_white, trusted, with_floor
from gfra_torch.core.errors import COUNTED
from gfra_torch.core.tensors import TINY, along, cholesky_factor, power
from gfra_torch.detection.activity_prior import counted_rate, prior_log_odds, probabilities
from gfra_torch.detection.ep.adaptation import GainUncertainty
from gfra_torch.detection.ep.ap_fit import fitted_scale
from gfra_torch.detection.ep.fitted_links import FittedLinks
from gfra_torch.detection.ep.fusion import EvidenceFusion
from gfra_torch.detection.ep.rounds import Loop
from gfra_torch.detection.posterior.spatial import tested_in_space
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.rounds import Outcome

# A window in which no AP has more trust than this is better off without the covariances.
_USELESS = 0.2
# The values that the trust may have, and their prior. None is 1: no array is known exactly.
_TRUSTS = (0.0, 0.4, 0.7, 0.9, 0.99)
_PRIOR = (0.1, 0.05, 0.05, 0.1, 0.7)
# The probability that an AP has a trust of its own, and not that of the others.
_APART = 0.1
# An AP is named if its mean trust over n windows lies under the first, by the second over √n.
_MISFIT, _CHANCE = 0.55, 0.5
_NAMED = 5

#: Runs a loop on some windows, as `run_rounds` does.
Run = Callable[[Loop, Windows], Outcome]


@dataclass(frozen=True)
class CovarianceFit:
    """Takes each AP's covariances for θ·R + (1 − θ)·I, and infers that trust θ in each window.

    The rounds first run without R. The senders that they find give each θ the likelihood of the
    AP's beams. The APs of a window mostly share their θ, so each also learns from the others.

    Example:
        >>> import gfra_torch as gfra
        >>> scenario = gfra.Scenario(num_aps=4, num_antennas=8, angular_spread_deg=10)
        >>> receiver = gfra.Evidence()  # it has one by default
        >>> bool(receiver(scenario.sample(2).observation).covariance_trust.min() > 0.8)
        True
    """

    @torch.no_grad()
    def __call__(self, received: Tensor, links: FittedLinks, beams: Beams) -> Tensor:
        """[batch, ap]: the posterior mean of θ."""
        trusts, prior = links.noise.new_tensor([_TRUSTS, _PRIOR])
        fits = torch.stack(_log_likelihoods(received, links, beams), -1).nan_to_num(-torch.inf)
        likelihood = fits.softmax(-1).nan_to_num(1)
        alone = (likelihood * prior).sum(-1, keepdim=True)
        message = (1 - _APART) * likelihood + _APART * alone
        of_others = (message.log().sum(1, keepdim=True) - message.log() + prior.log()).softmax(-1)
        posterior = likelihood * ((1 - _APART) * of_others + _APART * prior)
        return posterior @ trusts / posterior.sum(-1)


def _log_likelihoods(received: Tensor, links: FittedLinks, beams: Beams) -> list[Tensor]:
    """[batch, ap] for each of `_TRUSTS`, at the likeliest level of the AP's samples."""
    length, size = received.shape[2:]
    weights = links.variances * (links.belief / links.noise[..., None])[..., None]
    temporal = ((links.shapes.mT * weights[..., None, :]) @ links.shapes.conj()).flatten(3)
    white = temporal.sum(2, keepdim=True)
    directed = along(beams.gains, links.ues).mT.to(temporal) @ temporal
    samples = (received @ beams.basis.conj()).mT[..., None]
    found = []
    for trust in _TRUSTS:
        factor = cholesky_factor(white.lerp(directed, trust).unflatten(-1, (length, length)))
        energy = power(torch.linalg.solve_triangular(factor, samples, upper=False)).sum((2, 3, 4))
        log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum((2, 3))
        found.append(-length * size * (energy + TINY).log() - log_det)
    return found


def is_useful(trust: Tensor) -> Tensor:
    """[batch], bool: whether covariances with this trust [batch, ap] are worth using."""
    return trust.amax(1) > _USELESS


def distrust_message(trust: Tensor) -> str | None:
    """Names the APs whose trust [batch, ap] is low beyond chance, if there are any."""
    low = (trust.mean(0) < _MISFIT - _CHANCE / len(trust) ** 0.5).nonzero()[:, 0].tolist()
    if not low:
        return None
    named = ", ".join(f"AP {ap}" for ap in low[:_NAMED]) + ", …" * (len(low) > _NAMED)
    return (
        f"spatial_covariance does not fit the samples at {named}{COUNTED}, so it counts for "
        "little there. Likely: wrong angles, antennas in another order or without calibration, "
        "or its conjugate in place of E[h·hᴴ]"
    )


def run_in_space(
    run: Run, loop: Loop, windows: Windows, fit: CovarianceFit | None
) -> tuple[Outcome, Tensor | None]:
    """The outcome, and how far each AP's covariances were trusted, [batch, ap].

    A window whose covariances say nothing, or do not fit at all, gets the rounds without them.
    """
    covariance = windows.spatial_covariance
    if covariance is None:
        return run(loop, windows), None
    trust = windows.full(1.0)[..., 0]
    directed = ~is_white(covariance)
    if not directed.any():
        return run(loop, windows), trust
    beams = Beams.of(covariance)
    if fit is None and directed.all():
        return _in_beams(run, loop, windows, beams, trust), trust
    plain = run(loop, windows)
    if fit is not None:
        fitted = fit(windows.received, FittedLinks.of(loop, windows, plain), beams)
        trust = fitted.where(directed[:, None], 1)
    if not len(again := (directed & is_useful(trust)).nonzero()[:, 0]):
        return plain, trust
    loop = dataclasses.replace(
        loop, shares=loop.shares._replace(classes=loop.shares.classes[again])
    )
    beams = Beams(*(each[again] for each in beams))
    better = _in_beams(run, loop, windows.select(again), beams, trust[again])

    def replaced(old: Tensor | None, new: Tensor) -> Tensor | None:
        return None if old is None else old.index_put((again,), new)

    return tree_map(replaced, plain, better), trust


def _in_beams(run: Run, loop: Loop, windows: Windows, beams: Beams, trust: Tensor) -> Outcome:
    size = windows.num_antennas
    classes = loop.shares.classes.repeat_interleave(size, 1)
    each = dataclasses.replace(loop, shares=loop.shares._replace(classes=classes))
    found = run(each, windows.in_beams(beams.trusting(trust)))
    noise = found.noise.unflatten(1, (-1, size))
    found = found._replace(
        mean=beams.back(found.mean),
        mode_mean=None if found.mode_mean is None else beams.back(found.mode_mean),
        noise=noise.mean(2),
        ap_noise=found.ap_noise.unflatten(1, (-1, size)).mean(2),
        gain_factor=found.gain_factor.unflatten(1, (-1, size)).mean(2),
    )
    if not isinstance(loop.fusion, EvidenceFusion):  # it may need every column's ratio
        return found
    return _exact_round(loop, windows, found, noise, beams, trust)


def _exact_round(
    loop: Loop, windows: Windows, found: Outcome, noise: Tensor, beams: Beams, trust: Tensor
) -> Outcome:
    """`noise` is that of each beam, [batch, ap, beam]."""
    assert windows.spatial_covariance is not None
    links = FittedLinks.of(loop, windows, found)
    candidates = links.candidates
    whitener = beams.basis * noise.rsqrt()[:, :, None]
    spatial = with_floor(trusted(along(windows.spatial_covariance, links.ues), trust))
    layer = loop.num_rounds - 1
    scales, log_weights = noise.new_ones(1), noise.new_zeros(1)
    if isinstance(loop.gain_uncertainty, GainUncertainty):
        scales, log_weights = (each.to(noise) for each in loop.gain_uncertainty.scales(layer))
    ratios, means = tested_in_space(
        windows.received @ whitener.conj(),
        links.shapes,
        links.variances.diag_embed().to(spatial),
        whitener.mH[:, :, None] @ spatial @ whitener[:, :, None],
        links.belief,
        scales,
        None if loop.ap_fit is None else fitted_scale,
    )
    ratios = ratios + log_weights
    means = (means * ratios.softmax(-1)[..., None, None]).sum(3)
    evidence = candidates.by_column(ratios.logsumexp(-1), windows.num_columns)
    rate = counted_rate(windows, probabilities(windows.codebook, found.log_odds))
    log_odds = loop.fusion(windows, evidence, layer) + prior_log_odds(windows, rate)
    log_odds = candidates.all_log_odds(log_odds.gather(1, candidates.columns))
    belief = candidates.to_aps(
        probabilities(windows.codebook, log_odds).gather(1, candidates.columns)
    )
    rows = (means * belief[..., None, None]).flatten(2, 3) @ (
        beams.basis * noise.sqrt()[:, :, None]
    ).mT
    rows = rows.view_as(means)
    overlap = loop.basis.overlap[candidates.to_aps(candidates.columns)]
    return found._replace(
        log_odds=log_odds,
        mean=candidates.replacing(found.mean, (rows * overlap[..., None]).sum(3)),
        mode_mean=None if found.mode_mean is None else candidates.replacing(found.mode_mean, rows),
    )
