"""The loop of `rounds.py` with a spatial covariance R as its prior.

The rounds run unchanged on beams: each is an AP of one antenna, whose links have the gains
ρ·uᴴRu. That leaves out what a link's beams have in common. So a last round, on the likeliest
columns, takes (E2) and (E3) from the exact posterior, whose C has a row for each symbol and beam.
"""

import dataclasses
from collections.abc import Callable

from torch import Tensor
from torch.utils._pytree import tree_map

from gfra_torch.channel.beams import Beams, is_white, trusted, with_floor
from gfra_torch.core.tensors import along
from gfra_torch.detection.activity_prior import counted_rate, prior_log_odds, probabilities
from gfra_torch.detection.ep.adaptation import GainUncertainty
from gfra_torch.detection.ep.covariance_fit import CovarianceFit, is_useful
from gfra_torch.detection.ep.evidence_fusion import EvidenceFusion
from gfra_torch.detection.ep.fitted_links import FittedLinks
from gfra_torch.detection.ep.rounds import Loop
from gfra_torch.detection.posterior.spatial import tested_in_space
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.rounds import Outcome

#: Runs a loop on some windows, as `run_rounds` does.
Run = Callable[[Loop, Windows], Outcome]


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
