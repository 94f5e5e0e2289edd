"""Evidence fusion: the gains are the channels' prior, and the APs add likelihood ratios."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from gfra_torch.errors import plain_numbers, require_count, require_number
from gfra_torch.kernel import formulas
from gfra_torch.kernel.exact import Kernel
from gfra_torch.kernel.posterior import Posterior
from gfra_torch.kernel.windows import Windows
from gfra_torch.receivers import compiled_rounds
from gfra_torch.receivers.base import Receiver
from gfra_torch.receivers.inference import Inference
from gfra_torch.steps.constant import Constant
from gfra_torch.steps.decision import Decision
from gfra_torch.steps.fusion import EvidenceFusion
from gfra_torch.steps.iteration import iterate
from gfra_torch.steps.pace import CALM, HASTE, ROUNDING, Pace
from gfra_torch.steps.priors import counted_rate, prior_log_odds, probabilities

_PACE = Pace(sleep_below=-7.0, full_rounds=0, look_every=5, heat=0.05)
# A window with links may be a city, where some UE always wavers: one column in this many may.
_WAVERING = 1000


class State(NamedTuple):
    """What passes from round to round."""

    belief: Tensor  # [batch, column], the damped probabilities π
    log_odds: Tensor  # [batch, column], the last x
    awake: Tensor  # [batch, column], bool
    spread: Tensor  # [batch, ap, mode, column], the last 1 + ρs'
    scale: Tensor  # [batch, ap, column], the posterior mean factor on each gain
    factors: Tensor  # [batch, 2 + mode], as in `Adaptation`
    heat: Tensor  # [batch]
    calm: Tensor  # [batch], bool: the last round moved little, so the next one looks
    change: Tensor  # [batch], how far the last round moved; infinite if it may not be the last


class Heard(NamedTuple):
    """The APs' part of a round.

    Attributes:
        belief: [batch, ap or 1, column], π of the waking columns, and 0 of the others.
        posterior: Of the samples normalised by `noise` [batch, ap].
        parts: [batch, 2, ap], the stated noise and what the modes leave out.
        variances: [batch, ap, mode, column], what each mode has if its column is in use.
        cool: [batch], bool: the heat no longer raises any AP's noise.
    """

    belief: Tensor
    posterior: Posterior
    noise: Tensor
    parts: Tensor
    variances: Tensor
    cool: Tensor


class Evidence(Receiver):
    """Activity probabilities π from all APs' likelihood ratios, in the manner of expectation
    propagation. It needs absolute gains. A UE's score is its log-odds of being active.

        γ = π·ρ/(1 + (1−π)·ρs')                                       at each AP, with the last s'
        λ = ρ‖q'‖²/(1 + ρs') − Nr·ln(1 + ρs')
        x = Σ λ + ln(ε/(1−ε)) − ln(offsets of the UE)                 fused
        π ← (1−step)·π + step·softmax over {silent: 0, each offset: x}
        ε ← (Σπ + 1)/(N + 2)

    A prime leaves the column itself out of C. With this γ, a Gaussian row has the posterior mean of
    one that is CN(0, ρ·I) with probability π and else 0. With the plain γ = π·ρ, an unlikely column
    at a strong link takes much of its neighbours' signal. With a tolerance, it follows a `Pace`.

    Args:
        kernel, fusion, decision: The steps.
        num_iterations: The most rounds, or an unfolded network's layers.
        tolerance: A window stops once no π has moved by this much; 0 runs every round in full.
        step: The share of each new π. Pass a `Constant` for one value a layer.
        matching: Scales the (1−π)·ρs' in γ; 0 gives γ = π·ρ. It may be a `Constant` too.
        start_rate: The activity rate ε of the first round.
        gradient_checkpointing: Save memory in training by running each layer twice.
        threshold: On the log-odds. 0 reports a UE that is more likely active than not.

    Attributes:
        fallback: A receiver that takes over the windows that this one leaves unsettled, or None.
    """

    takes_links = True

    @plain_numbers
    def __init__(
        self,
        *,
        kernel: nn.Module | None = None,
        fusion: nn.Module | None = None,
        decision: nn.Module | None = None,
        num_iterations: int = 60,
        tolerance: float = 0.01,
        step: float | Constant = 0.5,
        matching: float | Constant = 1.0,
        start_rate: float = 0.1,
        gradient_checkpointing: bool = False,
        threshold: float = 0.0,
    ) -> None:
        super().__init__(Decision(log_odds=True) if decision is None else decision, threshold)
        require_count("num_iterations", num_iterations)
        require_number("tolerance", tolerance, 0)
        require_number("start_rate", start_rate, 0, 1, strict=True)
        if not isinstance(step, Constant):
            require_number("step", step, 0, 1, strict=True)
            step = Constant(step, below=1.0)
        if not isinstance(matching, Constant):
            require_number("matching", matching, 0)
            matching = Constant(matching)
        self.kernel = Kernel() if kernel is None else kernel
        self.fusion = EvidenceFusion() if fusion is None else fusion
        self.step, self.matching = step, matching
        self.start_rate = Constant(start_rate, below=1.0)
        self.num_iterations, self.tolerance = num_iterations, tolerance
        self.gradient_checkpointing = gradient_checkpointing
        self.pace = _PACE if tolerance else Pace()
        self.fallback: Evidence | None
        self.set_fallback(None)

    def set_fallback(self, receiver: "Evidence | None") -> None:
        """Not as a submodule: it has nothing learned, and stays out of the `state_dict`."""
        vars(self)["fallback"] = receiver

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        windows = self._prepared(windows)
        compiled = compiled_rounds.applies(self, windows)
        log_odds, change, mean, more = (
            compiled_rounds.run(self, windows) if compiled else self._rounds(windows)
        )
        settled = change < self.tolerance
        if not self.tolerance:
            belief = windows.codebook.per_ue(
                probabilities(windows.codebook, log_odds.detach()), 0
            ).sum(-1)
            doubt = (2 * belief * (1 - belief)).sum(1) + change
            settled = doubt < self.pace.doubt * (belief.sum(1) + 10)
        found = Inference(log_odds, mean, settled=settled, **more)
        if self.fallback is None or not len(again := (~settled).nonzero()[:, 0]):
            return found
        better: Any = self.fallback.to(again.device).infer(windows.select(again))
        return found.mapped(lambda old, new: old.index_put((again,), new), better)

    def _rounds(self, windows: Windows) -> tuple[Tensor, Tensor, Tensor, dict[str, Tensor]]:
        """The log-odds, the last change, the posterior mean, and more for the `Inference`."""
        prior = prior_log_odds(windows, self.start_rate().to(windows.received.real))
        belief, ones = probabilities(windows.codebook, prior), windows.full(1.0)
        factors, each = self._start_factors().to(belief).expand(len(windows), -1), ones[:, 0, 0]
        spread = ones[:, :, None].expand(-1, -1, factors.shape[1] - 2, -1)
        start = State(
            belief,
            prior,
            torch.full_like(belief, self.pace.full_rounds > 0, dtype=torch.bool),
            spread,
            ones,
            factors,
            self._heat().to(each) * each,
            each < 0,
            each,
        )
        state, change = iterate(
            self._round,
            windows,
            start,
            self.num_iterations,
            lambda _, new: new.change,
            self.tolerance,
            recompute=self if self.gradient_checkpointing else None,
        )
        final = state._replace(
            belief=probabilities(windows.codebook, state.log_odds), heat=0 * each
        )
        heard = self._listen(windows, final, self.num_iterations)
        rows = heard.posterior.mean() * heard.noise.sqrt()[..., None, None]
        return state.log_odds, change, *self._means(windows, rows)

    def _round(self, windows: Windows, state: State, layer: int) -> State:
        heard, pace = self._listen(windows, state, layer), self.pace
        ratios, spread, scale = self._weigh(heard, layer)
        rate = counted_rate(windows, state.belief) if layer else self.start_rate().to(ratios)
        fresh = state.awake | state.calm[:, None]
        if pace.looks(layer, self.num_iterations):
            fresh = torch.ones_like(fresh)
        log_odds = self.fusion(windows, ratios, layer) + prior_log_odds(windows, rate)
        factors = self._adapted(heard, state, scale, layer)
        log_odds, own = log_odds.where(fresh, state.log_odds), windows.to_aps(fresh)
        wanted = probabilities(windows.codebook, log_odds)
        belief = state.belief.lerp(wanted, self.step(layer).to(wanted))

        moves = (belief - state.belief).detach().abs()
        ignored = 0 if windows.links is None else moves.shape[1] // _WAVERING
        moved = moves.topk(ignored + 1).values[:, -1] if ignored else moves.amax(1)
        calm = (moved < self.tolerance) & heard.cool
        change = moved.where(heard.cool & fresh.all(1), torch.inf)
        if not self.tolerance:
            change = (wanted - state.belief).detach().abs().sum(1)
        heat = state.heat * self._cooling(layer).to(moved) * torch.where(moved < CALM, HASTE, 1.0)
        return State(
            belief,
            log_odds,
            pace.awake(log_odds, belief, layer),
            spread.where(own[:, :, None], state.spread),
            scale.where(own, state.scale),
            factors,
            heat,
            calm,
            change,
        )

    def _listen(self, windows: Windows, state: State, layer: int) -> Heard:
        length, factors = windows.codebook.window_length, state.factors
        belief, awake = windows.to_aps(state.belief), windows.to_aps(state.awake)[:, :, None]
        variances, left_out = self._variances(windows, belief)
        variances = variances * factors[:, None, 2:, None]
        matching = self.matching(max(0, layer - 1))
        variance = formulas.matched_variance(
            belief[:, :, None], variances * state.scale[:, :, None], state.spread, matching
        )
        parts = factors[:, :2, None] * torch.stack([torch.ones_like(left_out), left_out], 1)
        level, stated = windows.energy[..., 0] / length, parts.sum(1)
        floor = level * state.heat[:, None]
        noise = stated.maximum(floor).maximum(level * ROUNDING * torch.finfo(level.dtype).eps)
        noise = noise + variance.where(~awake, 0).sum((2, 3)) / length
        scaled = self.for_kernel(windows.in_noise(noise))
        posterior = self.kernel(
            scaled, (variance.where(awake, 0) / noise[..., None, None]).flatten(2)
        )
        return Heard(
            belief * awake[:, :, 0], posterior, noise, parts, variances, (floor <= stated).all(1)
        )

    # `Robust` overrides the rest.

    def _prepared(self, windows: Windows) -> Windows:
        return windows

    def for_kernel(self, windows: Windows) -> Windows:
        return windows

    def _start_factors(self) -> Tensor:
        return self.step.raw.new_ones(3)

    def _heat(self) -> Tensor:
        return self.step.raw.new_full((), self.pace.heat)

    def _cooling(self, layer: int | Tensor) -> Tensor:
        """The heat's factor. It is 0 for the last third of the rounds, which a window has cold."""
        return self.step.raw.new_full((), self.pace.cooling) * (
            3 * layer < 2 * self.num_iterations - 3
        )

    def _variances(self, windows: Windows, belief: Tensor) -> tuple[Tensor, Tensor]:
        """Each mode's variance if its column is in use, and the power [batch, ap] left out."""
        return windows.snr[:, :, None], torch.zeros_like(windows.energy[..., 0])

    def _weigh(self, heard: Heard, layer: int) -> tuple[Tensor, Tensor, Tensor]:
        """λ, 1 + ρs' of each mode, and the factor on each gain."""
        ratios, spread = heard.posterior.evidence(
            (heard.variances / heard.noise[..., None, None]).flatten(2)
        )
        by_mode = heard.variances.shape[2:]
        ratios = ratios.unflatten(2, by_mode).sum(2)
        return ratios, spread.unflatten(2, by_mode), torch.ones_like(ratios)

    def _adapted(self, heard: Heard, state: State, scale: Tensor, layer: int) -> Tensor:
        return state.factors

    def _means(self, windows: Windows, rows: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        return rows, {}
