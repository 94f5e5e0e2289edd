"""The loop of `evidence` and `robust`: expectation propagation with a Bernoulli–Gaussian prior.

Each AP receives Z = D·G + noise, the paper's (5). A row of G is CN(0, ρ·I) with probability π, and
else 0. In place of the paper's update (17) and fusion (19), a round is:

    (E1)  γ = 1/α = π·ρ/(1 + (1−π)·ρs')                 at each AP, with the last s'
    (E2)  s = dᴴC⁻¹d,  q = dᴴC⁻¹Z,  C = I + D·diag(γ)·Dᴴ    the paper's (14) and (15)
    (E3)  λ = ρ‖q'‖²/(1 + ρs') − Nr·ln(1 + ρs')          a prime leaves the column out of C
    (E4)  ε = (Σπ + 1)/(N + 2)
    (E5)  x = Σ λ + ln(ε/(1−ε)) − ln(offsets of the UE)  summed over the APs
    (E6)  π ← (1−step)·π + step·softmax over {silent: 0, each offset: x}

With the γ of (E1), a Gaussian row has the posterior mean of the true one. With the plain γ = π·ρ,
an unlikely column at a strong link takes much of its neighbours' signal. Where the channel prior
has several modes for each column, each is a row with its share of ρ, and λ sums over them.
"""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from gfra_torch.detection.activity_prior import counted_rate, prior_log_odds, probabilities
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.ep.adaptation import GainUncertainty
from gfra_torch.detection.ep.ap_fit import ApFit
from gfra_torch.detection.ep.joints import AdaptationStep, FusionStep, GainStep, KernelStep
from gfra_torch.detection.ep.schedule import CALM, HASTE, ROUNDING, Schedule
from gfra_torch.detection.iteration import iterate
from gfra_torch.detection.posterior.gaussian import Posterior
from gfra_torch.detection.priors.channel_prior import Basis, LinkShares
from gfra_torch.detection.windows import Windows
from gfra_torch.ops import formulas
from gfra_torch.ops.rounds import Outcome

# A window with links may be a city, where some UE always wavers: one column in this many may.
_WAVERING = 1000


@dataclass(frozen=True)
class Loop:
    """The parts and the constants of the rounds, for one chunk of windows.

    Attributes:
        basis, shares: What the channel prior says of these windows.
        log_factors, annealing_start, annealing_decay: Trained values in place of 0, and of the
            schedule's.
        skips_columns: The steps read only the columns that a round looks at, as the library's do.
    """

    basis: Basis
    shares: LinkShares
    kernel: KernelStep
    fusion: FusionStep
    gain_uncertainty: GainStep | None
    adaptation: AdaptationStep | None
    ap_fit: ApFit | None
    schedule: Schedule
    damping: Constant
    matching: Constant
    start_rate: Constant
    log_factors: Constant | None
    annealing_start: Constant | None
    annealing_decay: Constant | None
    num_rounds: int
    tolerance: float
    skips_columns: bool = False

    @property
    def num_modes(self) -> int:
        """Waveforms for each column."""
        return self.basis.shapes.shape[1]

    @property
    def finds_levels(self) -> bool:
        """As for `GainUncertainty`."""
        step = self.gain_uncertainty
        return isinstance(step, GainUncertainty) and step.finds_levels

    def start_factors(self) -> Tensor:
        """[2 + mode]: on the noise, on what the modes leave out, and on each mode."""
        if self.log_factors is None:
            return self.damping.raw.new_ones(2 + self.num_modes)
        return self.log_factors.values().exp()

    def annealing(self) -> tuple[Tensor, Tensor]:
        """The first noise floor over each AP's power, and its factor after each [round]."""
        like = self.damping.raw
        rounds = torch.arange(self.num_rounds + 1, device=like.device)
        start = like.new_full((), self.schedule.annealing_start)
        decay = like.new_full(rounds.shape, self.schedule.annealing_decay)
        decay = decay if self.annealing_decay is None else self.annealing_decay(rounds)
        if self.tolerance:  # the last third of a window's rounds have no floor
            decay = decay * (3 * rounds < 2 * self.num_rounds - 3)
        return start if self.annealing_start is None else self.annealing_start(), decay


class _State(NamedTuple):
    belief: Tensor  # [batch, column], the damped probabilities π
    log_odds: Tensor  # [batch, column], the last x
    active_set: Tensor  # [batch, column], bool
    spread: Tensor  # [batch, ap, mode, column], the last 1 + SINR
    gain_factor: Tensor  # [batch, ap, column], the posterior mean factor on each gain
    factors: Tensor  # [batch, 2 + mode], as in `Adaptation`
    ap_noise: Tensor  # [batch, ap], each AP's own factor on its noise
    annealing: Tensor  # [batch], the annealing's noise floor over each AP's power
    calm: Tensor  # [batch], bool: the last round moved little, so the next one sees all columns
    change: Tensor  # [batch], how far the last round moved; infinite if it may not be the last


class _Local(NamedTuple):
    """The APs' part of a round.

    Attributes:
        belief: [batch, ap or 1, column], π within the active set, and 0 outside.
        posterior: Of the samples normalised by `noise` [batch, ap].
        noise_parts: [batch, 2, ap], the stated noise and what the modes leave out.
        variances: [batch, ap, mode, column], what each mode has if its column is in use.
        annealed: [batch], bool: the annealing no longer raises any AP's noise.
        scale, hears: As in `Weighed`.
    """

    belief: Tensor
    posterior: Posterior
    noise: Tensor
    noise_parts: Tensor
    variances: Tensor
    annealed: Tensor
    scale: Tensor | float = 1.0
    hears: Tensor | bool = True

    @property
    def tested_variances(self) -> Tensor:
        """`variances` over the noise that columns are tested against."""
        return self.variances * (self.noise * self.scale).reciprocal()[..., None, None]


def run_rounds(loop: Loop, windows: Windows, recompute: nn.Module | None) -> Outcome:
    """Run each window until it converges, and then once more for its posterior mean.

    Args:
        recompute: As for `iterate`.
    """
    windows = with_mode_snr(windows, loop.shares)
    log_odds = prior_log_odds(windows, loop.start_rate().to(windows.received.real))
    ones = windows.full(1.0)
    each = ones[:, 0, 0]
    annealing, decay = loop.annealing()
    start = _State(
        belief=probabilities(windows.codebook, log_odds),
        log_odds=log_odds,
        active_set=torch.full_like(log_odds, loop.schedule.full_rounds > 0, dtype=torch.bool),
        spread=ones[:, :, None].expand(-1, -1, loop.num_modes, -1),
        gain_factor=ones,
        factors=loop.start_factors().to(each).expand(len(windows), -1),
        ap_noise=ones[:, :, 0],
        annealing=annealing.to(each) * each,
        calm=each < 0,
        change=each,
    )
    state, change = iterate(
        partial(_round, loop, decay),
        windows,
        start,
        loop.num_rounds,
        lambda _, new: new.change,
        loop.tolerance,
        recompute=recompute,
    )
    final = state._replace(
        belief=probabilities(windows.codebook, state.log_odds), annealing=0 * each
    )
    local = _local_posterior(
        loop, windows, final, loop.num_rounds, torch.zeros_like(final.active_set)
    )
    # The mean is γ·q, and q is in the unit of the noise.
    scaled = local.posterior.variance * local.noise.sqrt()[..., None]
    rows = replace(local.posterior, variance=scaled).mean()
    found = Outcome(
        state.log_odds,
        change,
        rows,
        None,
        local.noise,
        state.ap_noise,
        state.factors,
        state.gain_factor,
    )
    if loop.basis.is_flat:
        return found
    rows = rows.unflatten(2, (loop.num_modes, -1)).transpose(2, 3)
    overlap = loop.basis.overlap
    overlap = overlap if windows.columns is None else overlap[windows.columns]
    return found._replace(mean=(rows * overlap[..., None]).sum(3), mode_mean=rows)


def with_mode_snr(windows: Windows, shares: LinkShares) -> Windows:
    """The windows with each link's ρ shared among its modes."""
    every = torch.arange(shares.table.shape[-1], device=shares.table.device)
    columns = every if windows.columns is None else windows.columns
    own = shares.table.mT[windows.per_column(shares.classes), columns].mT
    windows = copy.copy(windows)
    windows.mode_snr = own.contiguous() * windows.snr[:, :, None]
    return windows


def _round(loop: Loop, decay: Tensor, windows: Windows, state: _State, layer: int) -> _State:
    looks = loop.schedule.looks(layer, loop.num_rounds)
    fresh = torch.ones_like(state.active_set) if looks else state.active_set | state.calm[:, None]
    local = _local_posterior(loop, windows, state, layer, fresh)  # (E1), (E2)
    if loop.ap_fit is not None:
        normalised = windows.in_noise(local.noise).received
        posterior, scale, hears = loop.ap_fit(normalised, local.posterior)
        local = local._replace(posterior=posterior, scale=scale, hears=hears)
    ratios, spread, gain_factor = _likelihood_ratios(loop, local, layer)  # (E3)
    rate = counted_rate(windows, state.belief) if layer else loop.start_rate().to(ratios)  # (E4)
    log_odds = loop.fusion(*windows.by_ap(ratios), layer) + prior_log_odds(windows, rate)  # (E5)
    factors, ap_noise = _adapted(loop, local, state, gain_factor, layer)
    if not looks:  # the other columns stay as they were
        fresh_at_aps = windows.to_aps(fresh)
        log_odds = log_odds.where(fresh, state.log_odds)
        spread = spread.where(fresh_at_aps[:, :, None], state.spread)
        gain_factor = gain_factor.where(fresh_at_aps, state.gain_factor)
    wanted = probabilities(windows.codebook, log_odds)
    belief = state.belief.lerp(wanted, loop.damping(layer).to(wanted))  # (E6)

    moves = (belief - state.belief).detach().abs()
    ignored = 0 if windows.links is None else moves.shape[1] // _WAVERING
    moved = moves.topk(ignored + 1).values[:, -1] if ignored else moves.amax(1)
    change = moved.where(local.annealed & fresh.all(1), torch.inf)
    if not loop.tolerance:
        change = (wanted - state.belief).detach().abs().sum(1)
    falls_by = decay[layer].to(moved) * torch.where(moved < CALM, HASTE, 1.0)
    return _State(
        belief=belief,
        log_odds=log_odds,
        active_set=loop.schedule.active_set(log_odds, belief, layer),
        spread=spread,
        gain_factor=gain_factor,
        factors=factors,
        ap_noise=ap_noise,
        annealing=state.annealing * falls_by,
        calm=(moved < loop.tolerance) & local.annealed,
        change=change,
    )


def _local_posterior(
    loop: Loop, windows: Windows, state: _State, layer: int, fresh: Tensor
) -> _Local:
    assert windows.mode_snr is not None
    length = windows.codebook.window_length
    belief = windows.to_aps(state.belief)
    active_set = windows.to_aps(state.active_set)[:, :, None]
    variances = windows.mode_snr[:, :, :-1] * state.factors[:, None, 2:, None]
    left_out = belief * windows.mode_snr[:, :, -1]
    left_out = left_out * state.gain_factor if loop.finds_levels else left_out
    left_out = left_out.sum(-1) / max(1, length - loop.num_modes)
    variance = formulas.matched_variance(  # (E1)
        belief[:, :, None],
        variances * state.gain_factor[:, :, None],
        state.spread,
        loop.matching(max(0, layer - 1)),
    )
    parts = state.factors[:, :2, None] * torch.stack([torch.ones_like(left_out), left_out], 1)
    parts = parts * state.ap_noise[:, None]
    stated = parts.sum(1)
    level = windows.energy[..., 0] / length
    floor = level * state.annealing[:, None]
    rounding = ROUNDING * windows.epsilon
    noise = stated.maximum(floor).maximum(level * rounding)
    if not loop.schedule.keeps_all_columns:  # those outside the active set count as white noise
        noise = noise + (variance * ~active_set).sum((2, 3)) / length
        variance = variance * active_set
    seen = windows.in_noise(noise).on_modes(loop.basis.dictionary)
    posterior = loop.kernel(  # (E2)
        seen.asking(fresh.repeat(1, loop.num_modes)) if loop.skips_columns else seen,
        (variance * noise.reciprocal()[..., None, None]).flatten(2),
    )
    return _Local(
        belief=belief * active_set[:, :, 0],
        posterior=posterior,
        noise=noise,
        noise_parts=parts,
        variances=variances,
        annealed=(floor <= stated).all(1),
    )


def _likelihood_ratios(loop: Loop, local: _Local, layer: int) -> tuple[Tensor, Tensor, Tensor]:
    """λ [batch, ap, column], 1 + SINR of each mode, and the factor on each gain."""
    variances = local.tested_variances
    if loop.gain_uncertainty is None:
        ratios, spread = local.posterior.evidence(variances.flatten(2))
        ratios = ratios.view_as(variances).sum(2)
        return ratios, spread.view_as(variances), torch.ones_like(ratios)
    sinr, energy = (variances * part.view_as(variances) for part in local.posterior.left_out())
    ratios, gain_factor = loop.gain_uncertainty(sinr, energy, local.posterior.num_antennas, layer)
    return ratios, 1 + sinr * gain_factor[:, :, None], gain_factor


def _adapted(
    loop: Loop, local: _Local, state: _State, gain_factor: Tensor, layer: int
) -> tuple[Tensor, Tensor]:
    """The next `factors` and `ap_noise`."""
    shares = local.noise_parts * (local.hears / local.noise)[:, None]
    posterior = local.posterior
    ap_noise = state.ap_noise
    if loop.ap_fit is not None:
        ap_noise, posterior = loop.ap_fit.noise_factors(ap_noise, posterior, shares.sum(1))
    if loop.adaptation is None:
        return state.factors, ap_noise
    variances = local.tested_variances * gain_factor[:, :, None]
    factors = loop.adaptation(state.factors, posterior, shares, local.belief, variances, layer)
    return factors, ap_noise
