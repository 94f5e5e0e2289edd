"""The guard of an unfolded network: where its answer is in doubt, its fixed algorithm's stands.

A few trained layers can fail, and fail with confidence, at a size or a load that they rarely met.
So its answer is checked by one round of expectation propagation that has no trained constant. It
tests every column against the others as the network believes them, and gives each UE a probability
p. Under those, the best decisions are expected to make Σ min(p, 1 − p) errors, and each other
decision adds |2p − 1|. That addition is the answer's regret. A right answer is nearly a fixed point
of the round, and has little.
"""

import dataclasses

import torch
from torch import Tensor, nn

from gfra_torch.detection.activity_prior import (
    CERTAIN,
    counted_rate,
    prior_log_odds,
    prior_terms,
    probabilities,
)
from gfra_torch.detection.channel_prior import ChannelPrior, checked_parts
from gfra_torch.detection.decision import Decision
from gfra_torch.detection.ep.ap_fit import MANY_ANTENNAS
from gfra_torch.detection.ep.rounds import with_mode_snr
from gfra_torch.detection.ep.schedule import ROUNDING
from gfra_torch.detection.inference import Inference, combined
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import Windows

# An answer is in doubt if its regret exceeds this share of the fewest errors, plus this many.
_SHARE, _SPARE = 0.3, 0.7
# With few antennas, an answer that expects at most this many errors of itself is not checked.
_DECIDED = 1.0
# That holds only with this many antennas at all APs together: with fewer, a deep fade is common.
_DIVERSITY = 16
# The check starts from the network's answer, and favours it. So it cannot speak for one that has
# under this share of the fixed algorithm's senders.
_LEAST_SHARE = 1 / 3
# Noise alone gives a window's power to within this many standard errors.
_CHANCE = 4.0
# A column that is believed less than this is left out of the check's covariance.
_NEGLIGIBLE = 1e-3


def guarded(
    network: Receiver,
    windows: Windows,
    found: Inference,
    prior: ChannelPrior,
    is_vb: bool = False,
) -> Inference:
    """What a network `found`, with its fallback's answer in the windows that are in doubt.

    Args:
        prior: What the check assumes of the channels.
        is_vb: Its scores are no log-odds, so they never spare it the check. And `vb` is often far
            from the best decisions itself, so an answer in doubt stays if it has less regret.
    """
    fixed = network.fallback
    if fixed is None:
        return found
    assert found.settled is not None
    codebook = windows.codebook
    column_score, score, _ = network.decision(codebook, found[0].detach())
    probability = score.detach().sigmoid()
    unsure = (_needs_check(windows, probability) | is_vb).nonzero()[:, 0]
    if len(unsure) and not windows.blind:
        checked = _checked_activity(windows.select(unsure), prior, column_score.detach()[unsure])
        probability = probability.index_put((unsure,), checked)
    ours = regret(windows, probability, network.decision, found[0])
    is_sound = found.settled & (ours <= _SHARE * _fewest_errors(probability) + _SPARE)
    # Silence is a fixed point even where it is wrong, and without gains there is no telling.
    reported = (score > 0).sum(1)
    is_sound = is_sound & ((reported > 0) | _is_noise(windows)) & (not windows.blind)
    if not len(again := (~is_sound).nonzero()[:, 0]):
        return found

    some = windows.select(again)
    answer = Inference.checked(fixed.to(again.device).infer(some), some, "fallback")
    if is_vb and not windows.blind:
        theirs = regret(some, probability[again], fixed.decision, answer[0])
        fixed_reported = (fixed.decision(codebook, answer[0])[1] > 0).sum(1)
        stands = ~(ours[again] < theirs) | (reported[again] < _LEAST_SHARE * fixed_reported)
        again, answer = again[stands], answer.mapped(lambda values: values[stands])
    return handed_over(windows, found, network.decision, again, answer, fixed.decision)


def regret(windows: Windows, probability: Tensor, decision: nn.Module, statistic: Tensor) -> Tensor:
    """[batch]: of the decisions at the threshold 0, under each UE's `probability` [batch, ue].

    The decision on a UE that is scheduled or ruled out is not the statistic's, and does not count.
    """
    is_reported = decision(windows.codebook, statistic)[1] > 0
    costs = (2 * probability - 1).abs() * (is_reported != (probability > 0.5))
    if (stated := windows.activity_probability) is not None:
        costs = costs * ((stated != 0) & (stated != 1))
    return costs.sum(1).where(statistic.isfinite().all(1), torch.inf)


def handed_over(
    windows: Windows,
    found: Inference,
    decision: nn.Module,
    places: Tensor,
    answer: Inference,
    fixed_decision: nn.Module,
) -> Inference:
    """`found`, with a fixed algorithm's `answer` in the windows at these `places`.

    A trained `decision` has a scale and a level that suit the layers. They are undone for those
    windows, which so get the fixed algorithm's own scores.
    """
    joined = combined(lambda both: both[0].index_put((places,), both[1]), [found, answer])
    if type(decision) is not Decision:
        return joined
    statistic = decision.statistic_of(fixed_decision(windows.codebook, answer[0])[0])
    return joined.with_statistic(found[0].index_put((places,), statistic))


def _fewest_errors(probability: Tensor) -> Tensor:
    return probability.minimum(1 - probability).sum(1)


def _needs_check(windows: Windows, probability: Tensor) -> Tensor:
    """[batch], bool, from the network's own probabilities. The check costs as much as a layer that
    looks at all columns, and most windows of an ordinary system can do without it.

    A model's error in a likelihood ratio grows with the antennas. With few of them, layers that go
    wrong are also undecided.
    """
    _, num_aps, _, num_antennas = windows.received.shape
    is_ordinary = num_antennas < MANY_ANTENNAS and num_aps * num_antennas >= _DIVERSITY
    return ~(_fewest_errors(probability) <= _DECIDED) | (not is_ordinary)


def _is_noise(windows: Windows) -> Tensor:
    """[batch], bool: the window has no more power than its noise."""
    excess = windows.energy.mean((1, 2)) / windows.codebook.window_length - 1
    return excess <= _CHANCE * windows.received.shape[1:].numel() ** -0.5


def _checked_activity(windows: Windows, prior: ChannelPrior, column_score: Tensor) -> Tensor:
    """[batch, ue]: p, by (E2) to (E5) of `ep/rounds.py` with the variances γ = π·ρ."""
    codebook = windows.codebook
    basis, shares = checked_parts(prior, windows)
    mode_snr = with_mode_snr(windows, shares).mode_snr
    assert mode_snr is not None
    stated = prior_terms(windows)[0]  # a schedule or a known offset overrules any score
    belief = probabilities(
        codebook, column_score.nan_to_num(0) + stated * (stated.abs() > CERTAIN / 2)
    )
    held = windows.to_aps(belief * (belief > _NEGLIGIBLE))

    length = codebook.window_length
    noise = 1 + (held * mode_snr[:, :, -1]).sum(-1) / max(1, length - prior.num_modes)
    noise = noise.maximum(windows.energy[..., 0] * (ROUNDING * windows.epsilon / length))
    variances = mode_snr[:, :, :-1] / noise[..., None, None]
    normalised = windows.in_noise(noise).on_modes(basis.dictionary)
    posterior = Kernel()(normalised, (variances * held[:, :, None]).flatten(2))

    # An AP that received more than its C explains tests against c·C, as with an `ApFit`.
    whitened = (posterior.solved * normalised.received.conj()).real.mean((2, 3))
    scale = whitened.clamp_min(1)[..., None]
    scaled = dataclasses.replace(posterior, energy=posterior.energy / scale)
    ratios = scaled.log_likelihood_ratio(variances.flatten(2) / scale).view_as(variances).sum(2)
    log_odds = windows.over_aps(ratios) + prior_log_odds(windows, counted_rate(windows, belief))
    return codebook.per_ue(log_odds.detach()).logsumexp(-1).sigmoid()
