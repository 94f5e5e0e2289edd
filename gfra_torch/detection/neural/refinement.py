"""The network's layers at work on some windows: the mathematics around each `Layer`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.channel.beams import Beams, is_white, trusted, with_floor
from gfra_torch.core.tensors import TINY, along, packed, pick, unpacked
from gfra_torch.detection.activity_prior import counted_rate, prior_log_odds, probabilities
from gfra_torch.detection.ep.spatial import is_useful
from gfra_torch.detection.neural.layer import WIDTH, Features, Layer, Memory, Steps
from gfra_torch.detection.neural.path_grid import CARRIERS, DELAYS, Grid, grid_paths
from gfra_torch.detection.posterior.block_covariance import (
    BlockPosterior,
    Shapes,
    log_likelihood_ratio,
    packed_outer,
    per_link,
)
from gfra_torch.detection.posterior.spatial import tested_in_space
from gfra_torch.detection.shortlist import Candidates
from gfra_torch.detection.windows import Windows

# The noise is at least this share of the signals' energy in C, which single precision resolves.
_NOISE_FLOOR = 1e-5
# Bounds on the logarithms of a path's share of ρ, and of the factors on the noise.
_LOG_SHARES, _LOG_FACTORS = (-16.0, 7.0), (-7.0, 16.0)
# Evidence beyond this grows only as its logarithm.
_SURE = 20.0
# Sizes beyond those of any training look like the largest.
_MOST_ANTENNAS, _LONGEST = 64, 128
# Where the layers start. Times are in samples.
_MASTER_TRAVEL_TIME, _PATH_LOSS_EXPONENT, _LATEST_START = 0.35, 3.67, 2.5
_LEAST_SPREAD, _SPREAD_PER_DELAY, _ROOT_OF_FREEDOM = 0.45, 0.35, 2.2
_NO_OFFSET_LOGIT = 1.5
# At first, this share of an AP's power is taken to interfere with each link.
_INTERFERING_SHARE = 0.3
# A layer that answers 0 takes this much of the likelihood's own step.
_FIRST_RATE = 0.3


class Space(NamedTuple):
    """Samples and covariances in beams.

    Attributes:
        used: [batch], bool: the windows whose covariances say something, and fit.
        basis: [batch, ap, antenna, beam].
        received, covariance: [batch, ap, symbol, beam] and [batch, ap, link, beam, beam].
    """

    used: Tensor
    basis: Tensor
    received: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, windows: Windows, candidates: Candidates, trust: Tensor) -> "Space | None":
        """None if no window uses them."""
        whole = windows.spatial_covariance
        if whole is None or not (used := ~is_white(whole) & is_useful(trust)).any():
            return None
        basis = Beams.of(whole).basis
        own = with_floor(trusted(along(whole, windows.places_of(candidates.local)), trust))
        own = basis.mH[:, :, None] @ own @ basis[:, :, None]
        return cls(used, basis, windows.received @ basis.conj(), own)

    def tested(
        self, noise: Tensor, shapes: Tensor, covariance: Tensor, share: Tensor
    ) -> tuple[Tensor, Tensor]:
        """λ [batch, ap, link], and the mean [batch, ap, link, mode, antenna] of a link in use,
        over the root of the `noise` [batch, ap]. The rest is as for `tested_in_space`."""
        received = self.received * noise.rsqrt()[..., None, None]
        one = noise.new_ones(1)
        ratios, means = tested_in_space(received, shapes, covariance, self.covariance, share, one)
        return ratios[..., 0], means[:, :, :, 0] @ self.basis.mT[:, :, None]

    def where_used(self, values: Tensor, others: Tensor) -> Tensor:
        """`values` [batch, ...] in the windows that use them, and else `others`."""
        return values.where(self.used.view(-1, *[1] * (values.ndim - 1)), others)


class State(NamedTuple):
    """What is believed between two layers.

    Attributes:
        profile: [batch, ap, link, delay], ln of each delay's share of the link's ρ.
        carrier: [batch, candidate, carrier], logits.
        evidence: [batch, candidate], the log-odds less the prior's.
        shrink: [batch, ap, link]: C holds sigmoid(log-odds − shrink) of a link's covariance, as
            for the matched variance of `Evidence`.
        noise: [batch, ap, 2], ln of the factors on the noise and on what the modes leave out.
    """

    profile: Tensor
    carrier: Tensor
    evidence: Tensor
    shrink: Tensor
    noise: Tensor
    memory: Memory


class _Model(NamedTuple):
    """The Gaussian model that a state stands for, over each AP's noise, and its posterior."""

    log_odds: Tensor  # [batch, candidate], of the candidate against all else that its UE may do
    ue_belief: Tensor  # [batch, candidate]
    outer: Tensor  # [batch, ap or 1, link, delay, mode²], each delay's mean a·aᴴ, packed
    variances: Tensor  # [batch, ap, link, delay]
    covariance: Tensor  # [batch, ap, link, mode, mode], R
    share: Tensor  # [batch, ap, link], Γ over R
    noise: Tensor  # [batch, ap]
    noise_parts: Tensor  # [batch, ap, 2]
    posterior: BlockPosterior


class _Likelihood(NamedTuple):
    """Where the likelihood pulls. Each `pull` is 0 at its maximum."""

    ratio: Tensor  # [batch, ap, link], λ
    fused: Tensor  # [batch, candidate], Σλ
    expected: Tensor  # [batch, ap, link, delay], s of a path at each delay
    freedom: Tensor  # [batch, ap, link], tr(S·R)
    level_pull: Tensor  # [batch, ap, link]
    profile_pull: Tensor  # [batch, ap, link, delay]
    carrier_pull: Tensor  # [batch, candidate, carrier]
    misfits: Tensor  # [batch, ap, 3], logarithms


class Refinement:
    """A second look at the likeliest columns. After this constructor, nothing waits for the device.

    A link's covariance is R = ρ·Σ share(delay)·P(carrier)·a·aᴴ over the grid's paths a.

    Args:
        log_odds: [batch, column], from the receiver that ran first.
        trust: [batch, ap], how far that trusted the spatial covariance. The likelihood ratios
            and the means then use it. The delays are inferred from all antennas alike.
        least, carriers: As for `Candidates`, and those of the grid.
    """

    def __init__(
        self,
        windows: Windows,
        log_odds: Tensor,
        num_modes: int,
        trust: Tensor | None = None,
        least: float = -torch.inf,
        carriers: tuple[float, ...] = CARRIERS,
    ) -> None:
        codebook = windows.codebook
        self.windows = windows
        belief = probabilities(codebook, log_odds)
        prior = prior_log_odds(windows, counted_rate(windows, belief))
        evidence = _tempered(log_odds - prior)
        self.candidates = candidates = Candidates(windows, evidence + prior, least)
        self.num_modes = num_modes
        self.grid = Grid.of(codebook)
        table = grid_paths(codebook, num_modes, windows.received.dtype, carriers)
        columns = candidates.to_aps(candidates.columns)
        self.shapes = Shapes.of(table.shapes[columns], windows.received.shape[1])
        self.outer = packed_outer(table.paths[candidates.columns])
        self.left_out = table.left_out[candidates.columns]
        self.space = None if trust is None else Space.of(windows, candidates, trust)

        self.snr = candidates.of_links(windows.snr)
        best = candidates.of_links(windows.per_column(windows.best_snr.expand_as(windows.ue_snr)))
        self.gap = ((best + TINY) / (self.snr + TINY)).log().clamp_max(12)
        self.prior = prior.gather(1, candidates.columns)
        self.first = evidence.gather(1, candidates.columns)
        length = codebook.window_length
        self.unexplained = (windows.to_aps(candidates.others) * windows.snr).sum(-1) / length
        self.level = windows.energy[..., 0] / length
        ues = codebook.column_ue[candidates.columns]
        own, in_use = codebook.ue_columns()
        self.siblings = own[ues]
        self.is_sibling = in_use[ues] & (self.siblings != candidates.columns[..., None])
        self.delays = self.snr.new_tensor(DELAYS)
        self.sizes = self.snr.new_tensor(
            [
                math.log(min(windows.num_antennas, _MOST_ANTENNAS)) / 2 - 0.5,
                math.log(min(length, _LONGEST) / 24),
                math.log(min(self.grid.stretch, 3)),
            ]
        )

    def start(self) -> State:
        """Weaker links are later, and less certain of when."""
        # Gain falls as distance^-n, so a link that is `gap` nepers below the master's is e^(gap/n)
        # times as long.
        extra_delay = _MASTER_TRAVEL_TIME * (self.gap / _PATH_LOSS_EXPONENT).expm1()
        extra_delay = extra_delay.clamp_max(_LATEST_START)[..., None]
        spread = _LEAST_SPREAD + _SPREAD_PER_DELAY * extra_delay
        # Student's t with five degrees of freedom, whose tails leave room for a late path.
        distance = (self.delays - extra_delay) / (_ROOT_OF_FREEDOM * spread)
        profile = (-3 * distance.square().log1p()).log_softmax(-1)
        carrier = self.first.new_zeros(*self.first.shape, len(CARRIERS))
        carrier[..., len(CARRIERS) // 2] += _NO_OFFSET_LOGIT
        return State(
            profile=profile,
            carrier=carrier,
            evidence=self.first,
            shrink=(self.snr / (1 + _INTERFERING_SHARE * self.level[..., None])).log1p(),
            noise=self.level.new_zeros(*self.level.shape, 2),
            memory=Memory(
                self.snr.new_zeros(*self.snr.shape, WIDTH),
                self.first.new_zeros(*self.first.shape, WIDTH),
            ),
        )

    def advanced(self, layer: Layer, state: State) -> State:
        """The state after one more layer."""
        model = self._model(state)
        found = self._likelihood(model)
        steps, memory = layer(self._features(state, model, found), state.memory, self.candidates)
        return self._stepped(state, model, found, steps)._replace(memory=memory)

    def log_odds(self, state: State) -> Tensor:
        """[batch, column]."""
        return self.candidates.all_log_odds(state.evidence + self.prior)

    def ending(self, state: State) -> tuple[Tensor, Tensor]:
        """The links' posterior mean [batch, ap, link, mode, antenna], and the log-likelihood."""
        model = self._model(state)
        return self._mode_mean(model), model.posterior.log_likelihood(model.noise)

    def _mode_mean(self, model: _Model) -> Tensor:
        scale = (model.share * model.noise.sqrt()[..., None])[..., None, None]
        white = model.covariance @ model.posterior.matched() * scale
        if self.space is None:
            return white
        belief = self.candidates.to_aps(model.log_odds.sigmoid()) * model.noise.sqrt()[..., None]
        return self.space.where_used(self._in_space(model)[1] * belief[..., None, None], white)

    def _in_space(self, model: _Model) -> tuple[Tensor, Tensor]:
        assert self.space is not None
        return self.space.tested(model.noise, self.shapes.shared, model.covariance, model.share)

    def _model(self, state: State) -> _Model:
        candidates = self.candidates
        windows = self.windows
        own = state.evidence + self.prior
        siblings = pick(self.log_odds(state), self.siblings).where(self.is_sibling, -torch.inf)
        rivals = torch.nn.functional.pad(siblings, (1, 0)).logsumexp(-1)  # and silence
        log_odds = own - rivals
        ue_belief = -(-torch.logaddexp(own, rivals)).expm1() * candidates.real
        # Bounded, so that no slow subnormal numbers arise.
        share = (candidates.to_aps(log_odds) - state.shrink).clamp_min(-20).sigmoid()

        carrier = state.carrier.clamp(-10, 10).softmax(-1)
        outer = candidates.to_aps((carrier[..., None, :] @ self.outer.flatten(3))[..., 0, :])
        left_out = candidates.to_aps((carrier[..., None] * self.left_out).sum(-2))
        variances = state.profile.exp() * self.snr[..., None]
        belief = candidates.to_aps(log_odds.clamp_min(-20).sigmoid())
        lost = (belief * (variances * left_out).sum(-1)).sum(-1) / windows.received.shape[2]
        parts = state.noise.exp() * torch.stack([1 + self.unexplained, lost], -1)
        noise = parts.sum(-1) + _NOISE_FLOOR * (share * variances.sum(-1)).sum(-1)
        variances = variances / noise[..., None, None]
        outer = outer.unflatten(-1, (len(DELAYS), -1))
        covariance = unpacked(per_link(variances, outer), self.num_modes)
        posterior = BlockPosterior.of(
            windows.received * noise.rsqrt()[..., None, None],
            self.shapes,
            covariance * share[..., None, None],
        )
        return _Model(
            log_odds, ue_belief, outer, variances, covariance, share, noise, parts, posterior
        )

    def _likelihood(self, model: _Model) -> _Likelihood:
        candidates = self.candidates
        precision, matched = model.posterior.precision(), model.posterior.matched()
        num_antennas = matched.shape[-1]
        ratio = log_likelihood_ratio(precision, matched, model.covariance, model.share)
        if self.space is not None:
            ratio = self.space.where_used(self._in_space(model)[0], ratio)
        # The slope in a path's variance is Nr·(seen − expected).
        seen, expected = packed(matched @ matched.mH) / num_antennas, packed(precision)
        slope = per_link(seen - expected, candidates.to_aps(self.outer.flatten(2, 3)).mT)
        slope = (slope.unflatten(-1, (len(CARRIERS), -1)) * model.variances[..., None, :]).sum(-1)
        slope = candidates.over_aps(slope * num_antennas**0.5)
        seen, expected = (per_link(each, model.outer.mT).clamp_min(0) for each in (seen, expected))
        small = 1e-2 * expected.mean(-1, keepdim=True) + TINY
        fit, freedom = ((each * model.variances).sum(-1) for each in (seen, expected))
        return _Likelihood(
            ratio=ratio,
            fused=candidates.over_aps(ratio[..., None])[..., 0],
            expected=expected,
            freedom=freedom,
            level_pull=((fit + 0.05) / (freedom + 0.05)).log(),
            profile_pull=((seen + small) / (expected + small)).log(),
            carrier_pull=(slope - slope.mean(-1, keepdim=True)).asinh(),
            misfits=(model.posterior.misfits() + 1e-4).log(),
        )

    def _features(self, state: State, model: _Model, found: _Likelihood) -> Features:
        candidates = self.candidates
        num_antennas = self.windows.num_antennas
        snr = self.snr / model.noise[..., None]
        say = found.freedom.log1p()
        belief = model.log_odds.sigmoid() * candidates.real
        at_aps = found.misfits[:, :, None] * num_antennas**0.5
        links = _side_by_side(
            found.profile_pull,
            2 * (state.profile.log_softmax(-1) / 2).exp(),
            (snr[..., None] * found.expected).log1p() / 2,
            at_aps[..., :2].asinh(),
            scalars=(
                found.ratio.asinh() / 2,
                (found.ratio / num_antennas).asinh() / 2,
                found.level_pull,
                say,
                (snr + 1e-2).log() / 3,
                self.gap / 3,
                state.profile.logsumexp(-1),
                model.share,
                candidates.to_aps(model.log_odds.clamp(-50, 50).asinh() / 3),
                self.sizes[0],
            ),
        )
        ues = _side_by_side(
            found.carrier_pull,
            2 * state.carrier.softmax(-1),
            scalars=(
                found.fused.asinh() / 2,
                ((found.fused + self.prior) / 4).tanh(),
                state.evidence.asinh() / 2,
                self.first.asinh() / 2,
                ((self.first + self.prior) / 4).tanh(),
                (model.log_odds / 4).tanh(),
                self.prior.clamp(-12, 6) / 4 + 1,
                model.ue_belief - belief,
                candidates.over_aps(say[..., None])[..., 0].log1p(),
            ),
        )
        aps = _side_by_side(
            found.misfits,
            scalars=(
                state.noise[..., 0] / 2,
                model.noise_parts[..., 1] / model.noise,
                self.sizes[1],
                self.sizes[2],
            ),
        )
        return Features(links, ues, aps, say, say * model.share, belief)

    def _stepped(self, state: State, model: _Model, found: _Likelihood, steps: Steps) -> State:
        weighted = found.ratio * 2 * (steps.weight - 0.3).sigmoid()
        fused = _tempered(self.candidates.over_aps(weighted[..., None])[..., 0])
        profile = (
            state.profile + steps.profile + (_FIRST_RATE + steps.profile_rate) * found.profile_pull
        )
        noise = (
            state.noise + steps.noise + (_FIRST_RATE + steps.noise_rate) * found.misfits[..., 1:2]
        )
        # tr(S·R) is the SINR while C holds little of R, and saturates as C comes to hold it.
        sinr = found.freedom / (1 - model.share * found.freedom).clamp_min(0.1)
        return state._replace(
            profile=profile.clamp(*_LOG_SHARES),
            carrier=(
                state.carrier
                + steps.carrier
                + (_FIRST_RATE + steps.carrier_rate) * found.carrier_pull
            ).log_softmax(-1),
            evidence=state.evidence.lerp(fused, (steps.damping - 1).sigmoid()) + steps.evidence,
            shrink=sinr.log1p() + steps.share,
            noise=noise.clamp(*_LOG_FACTORS),
        )


def _tempered(evidence: Tensor) -> Tensor:
    """No model is right enough for log-odds in the thousands, whose errors would drown the loss."""
    return _SURE * (evidence / _SURE).asinh()


def _side_by_side(*vectors: Tensor, scalars: tuple[Tensor, ...]) -> Tensor:
    """Features [..., n] and [...], broadcast against the first, on one last axis."""
    shape = vectors[0].shape[:-1]
    stacked = torch.stack([each.expand(shape) for each in scalars], -1)
    return torch.cat([*(each.expand(*shape, -1) for each in vectors), stacked], -1)
