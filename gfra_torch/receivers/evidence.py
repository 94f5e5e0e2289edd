"""Evidence fusion: the gains are the channels' prior, and the APs add likelihood ratios."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from gfra_torch.codebook import Codebook
from gfra_torch.errors import require_count, require_number
from gfra_torch.kernel.exact import Kernel
from gfra_torch.kernel.windows import TINY, Windows
from gfra_torch.receivers.base import Receiver
from gfra_torch.steps.constant import Constant
from gfra_torch.steps.decision import Decision
from gfra_torch.steps.fusion import EvidenceFusion
from gfra_torch.steps.iteration import iterate


class _State(NamedTuple):
    belief: Tensor  # [batch, column], the damped probabilities π
    log_odds: Tensor  # [batch, column], the last round's x
    spread: Tensor  # [batch, ap, column], the last round's 1 + ρs'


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
    at a strong link takes much of its neighbours' signal.

    Args:
        kernel, fusion, decision: The steps.
        num_iterations: The most rounds, or an unfolded network's layers.
        tolerance: A window stops once no π has moved by this much; 0 runs every round.
        step: The share of each new π. Pass a `Constant` for one value a layer.
        matching: Scales the (1−π)·ρs' in γ; 0 gives γ = π·ρ. It may be a `Constant` too.
        start_rate: The activity rate ε of the first round.
        gradient_checkpointing: Save memory in training by running each layer twice.
        threshold: On the log-odds. 0 reports a UE that is more likely active than not.
    """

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

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        codebook = windows.codebook
        belief = windows.full(1.0)[:, 0] * self.start_rate() / _column_offsets(codebook)
        state = iterate(
            self._round,
            windows,
            _State(belief, torch.zeros_like(belief), windows.full(1.0)),
            self.num_iterations,
            lambda old, new: (new.belief - old.belief).abs().amax(1),
            self.tolerance,
            recompute=self.gradient_checkpointing,
        )
        final = state._replace(belief=_probabilities(codebook, state.log_odds))
        variance = self._variance(windows, final, self.num_iterations)
        return state.log_odds, self.kernel(windows, variance).mean()

    def _variance(self, windows: Windows, state: _State, layer: int) -> Tensor:
        belief = state.belief[:, None]
        doubt = (1 - belief) * self.matching(max(0, layer - 1))
        return belief * windows.snr / torch.addcmul(1 - doubt, doubt, state.spread)

    def _round(self, windows: Windows, state: _State, layer: int) -> _State:
        codebook = windows.codebook
        posterior = self.kernel(windows, self._variance(windows, state, layer))
        ratios, spread = posterior.evidence(windows.snr)
        evidence = self.fusion(windows, ratios, layer)
        counted = (state.belief.sum(1, keepdim=True) + 1) / (codebook.num_ues + 2)
        rate = counted if layer else self.start_rate().to(counted)
        log_odds = evidence + prior_log_odds(codebook, rate)
        step = self.step(layer).to(log_odds)
        belief = state.belief.lerp(_probabilities(codebook, log_odds), step)
        return _State(belief, log_odds, spread)


def prior_log_odds(codebook: Codebook, rate: Tensor) -> Tensor:
    """[..., column]: each offset's prior odds against silence, for an activity rate [..., 1]."""
    return rate.logit(1e-6) - _column_offsets(codebook).to(rate.dtype).log()


def _column_offsets(codebook: Codebook) -> Tensor:
    return codebook.per_column(codebook.num_offsets)


def _probabilities(codebook: Codebook, log_odds: Tensor) -> Tensor:
    by_ue = torch.nn.functional.pad(codebook.per_ue(log_odds), (1, 0))  # silence has log-odds 0
    probability = by_ue.softmax(-1)[:, codebook.column_ue, codebook.column_offset + 1]
    return probability + TINY**2  # keeps slow subnormal numbers out of the kernel
