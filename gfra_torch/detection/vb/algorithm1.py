"""Algorithm 1 of S. S. Thoota and E. G. Larsson, "A Flexible Framework for Grant-Free Random Access
in Cell-Free Massive MIMO Systems", with the paper's numbers for its steps and equations.

Each AP receives Z = D·G + noise of power 1 (5). Row m of G is CN(0, I/α_m), and α_m is Gamma(a, b).

    step 2        a UE's master AP is the one with its largest gain β            (18)
    step 7        Σ = (DᴴD + diag α)⁻¹, by a W × W inverse                       (12), (14)
                  Ĝ = Σ·Dᴴ·Z                                                     (15)
    step 8        α ← (a + Nr) / (b + ‖ĝ‖² + Nr·Σ_mm)                            (17)
    steps 10–15   α ← (β·α + β_master·α_master) / (β + β_master)                 (19)
    at the end    a UE's column is the one with the least α at its master        (21)

Steps 7 and 8 run five times between two fusions. The steps hand each other the variances γ = 1/α,
as a column that is left out has γ = 0. Step 7 is the `Kernel` that all receivers share.
"""

import copy
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import BaseModule, is_ours, require_fits
from gfra_torch.core.errors import require
from gfra_torch.core.observation import Observation
from gfra_torch.core.options import CountOrZero, Flag, NonNegative, Positive, Rounds, checked
from gfra_torch.core.seeds import Draw
from gfra_torch.core.tensors import TINY
from gfra_torch.detection.channel_prior import FlatPrior
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.guard import guarded
from gfra_torch.detection.inference import Inference
from gfra_torch.detection.iteration import iterate
from gfra_torch.detection.posterior.kernel import Kernel, Moments
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import Windows

#: The antennas at each of the paper's APs.
USUAL_ANTENNAS = 2
#: The longest step that a layer may learn.
MAX_STEP = 4.0
# On a link fainter than this, noise alone makes γ/ρ large, and γ itself says more.
_LOW_SNR = 30.0
# Unused columns fade for ever. A window has not converged only while some γ still moves by half.
_CONVERGED = 0.5
# Gains whose level lies further than this from the fitted variances, in nepers, are only ratios.
_FAR_OFF = 2.3
_BLIND_LINKS = "links_per_ap chooses links by their gains, so it cannot be run blind"


class _State(NamedTuple):
    variance: Tensor
    unfused: Tensor
    carry: tuple[Tensor, ...]


@runtime_checkable
class _Starts(Protocol):
    """A kernel with starting variances of its own, and perhaps a state to carry."""

    def start(self, windows: Windows) -> tuple[Tensor, ...]: ...


class VariationalBayes(Receiver):
    """Sparse Bayesian learning at each AP, with the APs' variances fused along the way.

    This is Thoota and Larsson's Algorithm 1. Each AP models Z = D·G + noise with rows of G drawn
    from CN(0, I/α), and alternates between G's posterior and an update of α. A column's statistic
    is −ln α at its UE's master AP. The steps work on the variances γ = 1/α.

    Args:
        kernel, update, fusion, start, decision: The steps; by default, the paper's.
        start_seed: Start from random α drawn with this seed, as the paper does, not from α = 1.
        num_iterations: The most iterations, or an unfolded network's layers.
        fuse_every: Iterations between fusions; 0 never fuses.
        tolerance: A window stops once no γ has moved by this share of 1 + γ over two fusions (ten
            iterations without fusion). 0 runs every iteration.
        relative: Decide on ln(γ/(ρ + 30)), not on ln γ.
        fused_channels: Estimate the channels from the variances after the last fusion. The paper
            takes each AP's own: fusion with the master inflates those of weak links.
        blind: Ignore the gains, as when there are none: each AP's own estimates stand in.
        gradient_checkpointing: Save memory in training by running each layer twice.
        threshold: On the score. 0 is the paper's threshold of α = 1.
        any_array: The 30 of `relative` is for two antennas, and falls with more.

    Example:
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_aps=8, num_ues=40, num_active=4).sample(2)
        >>> estimate = gfra.VariationalBayes(num_iterations=100)(batch.observation)
        >>> bool(estimate.active[batch.truth.active].all())
        True
    """

    takes_links = True
    any_array = False

    @checked
    def __init__(
        self,
        *,
        kernel: nn.Module | None = None,
        update: nn.Module | None = None,
        fusion: nn.Module | None = None,
        start: nn.Module | None = None,
        decision: nn.Module | None = None,
        start_seed: int | None = None,
        num_iterations: Rounds = 250,
        fuse_every: CountOrZero = 5,
        tolerance: NonNegative = 1e-4,
        relative: Flag = False,
        fused_channels: Flag = False,
        blind: Flag = False,
        gradient_checkpointing: bool = False,
        threshold: float = 0.0,
        any_array: Flag = False,
    ) -> None:
        super().__init__(decision, threshold)
        require(start is None or start_seed is None, "give start or start_seed, not both")
        require(relative or not any_array, "any_array has no effect without relative")
        require_fits("fusion", fusion, "variances", "vb; it is evidence's")
        if isinstance(update, BaseModule) and is_ours(type(update)) and update._works_on:
            require_fits("kernel", kernel, update._works_on, f"update {type(update).__name__}")
        self.start = Start(seed=start_seed) if start is None else start
        self.kernel = Kernel() if kernel is None else kernel
        self.update = PaperUpdate() if update is None else update
        self.fusion = MasterFusion() if fusion is None else fusion
        self.num_iterations = num_iterations
        self.fuse_every = fuse_every
        self.tolerance = tolerance
        self.relative = relative
        self.fused_channels = fused_channels
        self.blind = blind
        self.gradient_checkpointing = gradient_checkpointing
        if any_array:  # saved work is known by its attributes, and has this one only if it is set
            self.any_array = True

    def require_supported(self, observation: Observation) -> None:
        super().require_supported(observation)
        require(not self.blind or observation.links is None, _BLIND_LINKS)

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        if self.blind:
            require(windows.links is None, _BLIND_LINKS)
            windows = windows.with_snr(None)
        kernel = self.kernel if isinstance(self.kernel, _Starts) else Kernel()
        variance, *carry = kernel.start(windows)
        variance = self.start(windows, variance)
        state, change = iterate(
            self._iteration,
            windows,
            _State(variance, variance, tuple(carry)),
            self.num_iterations,
            _change,
            self.tolerance,
            check_every=2 * self.fuse_every or 10,
            recompute=self if self.gradient_checkpointing else None,
        )
        # (21): the decision takes each UE's column with the largest −ln α at its master.
        statistic = (_with_gains(windows, state.variance).masters(state.variance) + TINY**2).log()
        if self.relative:
            share = USUAL_ANTENNAS / windows.num_antennas if self.any_array else 1
            statistic = statistic - (windows.masters(windows.snr) + _LOW_SNR * share).log()
        variance = state.variance if self.fused_channels else state.unfused
        final = self.kernel(windows, _allowed(windows, variance), *state.carry)
        converged = (change < _CONVERGED) | (not self.tolerance)
        found = Inference(statistic, final.mean(), settled=converged)
        if self.fallback is None:
            return found
        return guarded(self, self._for_guard(windows, statistic), found, FlatPrior(), is_vb=True)

    def _for_guard(self, windows: Windows, statistic: Tensor) -> Windows:
        """The windows without activity rates, which `vb` does not read; and with gains at the level
        of the senders' variances, if it needs only their ratios and they are no more than that."""
        windows = copy.copy(windows)
        if (stated := windows.activity_probability) is not None:
            windows.activity_probability = stated.where((stated == 0) | (stated == 1), torch.nan)
        if self.relative or windows.blind:
            return windows
        score = self.decision(windows.codebook, statistic)[0]
        senders = (score > 0) | (score == score.amax(1, keepdim=True))
        excess = statistic.detach() - windows.masters(windows.log_snr)
        level = (excess * senders).sum(1) / senders.sum(1)
        factor = level.where(level.abs() > _FAR_OFF, 0).exp()
        return windows.with_snr(windows.ue_snr * factor[:, None, None])

    def _iteration(self, windows: Windows, state: _State, layer: int) -> _State:
        posterior = self.kernel(windows, _allowed(windows, state.variance), *state.carry)  # step 7
        variance = unfused = self.update(windows, state.variance, posterior, layer)  # step 8
        if self.fuse_every and (layer + 1) % self.fuse_every == 0:  # steps 10 to 15
            fusion = layer // self.fuse_every
            variance = self.fusion(_with_gains(windows, variance), variance, fusion)
        return _State(variance, unfused, posterior.carry)

    def _usual_rounds(self) -> int:
        return self.num_iterations


class Start(BaseModule):
    """Scale the kernel's starting variances, which are 1 for the exact kernel.

    Args:
        log_scale: The logarithm of the factor.
        relative: Multiply by each link's ρ too.
        seed: Draw each α = 1/γ uniformly from 0.01 to 1, for the paper's random start. All
            windows get the same draw, so that none depends on its place in the batch.

    Example:
        >>> import gfra_torch as gfra
        >>> windows = gfra.Windows.of(gfra.Scenario().sample(1).observation)
        >>> alpha = 1 / gfra.Start(seed=0)(windows, windows.full(1.0))
        >>> bool(0.01 <= alpha.min() < alpha.max() <= 1)
        True
    """

    def __init__(
        self, log_scale: float = 0.0, relative: bool = False, seed: int | None = None
    ) -> None:
        super().__init__()
        self.log_scale = Constant(log_scale)
        self.relative = relative
        self.draw = None if seed is None else Draw(seed)

    def forward(self, windows: Windows, variance: Tensor) -> Tensor:
        if self.draw is not None:
            generator = self.draw.generator("settings")
            share = torch.rand(variance.shape[1:], generator=generator, device="cpu")
            variance = variance / (1 - 0.99 * share.to(variance))
        if self.relative:
            variance = variance * (windows.snr + TINY)
        return variance * self.log_scale().exp()


class PaperUpdate(BaseModule):
    """The paper's update (17) under a Gamma(a, b) prior: α ← (a + Nr)/(b + E‖g‖²).

    Args:
        shape, rate: a and b.
        num_layers: If given, each layer has a step: γ moves that many times as far, in logarithms.

    Example:
        >>> import numpy as np
        >>> import gfra_torch as gfra
        >>> observation = gfra.Observation.from_arrays(np.full((1, 1, 1), 2.0), [[1]], 1.0)
        >>> windows = gfra.Windows.of(observation)
        >>> posterior = gfra.Kernel()(windows, windows.full(1.0))  # ĝ = 1 and Σ = 1/2
        >>> round(gfra.PaperUpdate()(windows, windows.full(1.0), posterior, 0).item(), 6)
        1.5
    """

    @checked
    def __init__(
        self, shape: NonNegative = 1e-10, rate: Positive = 1e-10, num_layers: int | None = None
    ) -> None:
        super().__init__()
        self.shape = shape
        self.rate = rate
        self.step = None if num_layers is None else Constant(1.0, num_layers, MAX_STEP)

    def forward(self, windows: Windows, variance: Tensor, posterior: Moments, layer: int) -> Tensor:
        # 1/α of (17). The second moment E‖g‖² is ‖ĝ‖² + Nr·Σ_mm, from (15) and (14).
        target = (posterior.second_moment() + self.rate).div_(self.shape + windows.num_antennas)
        if self.step is None:
            return target
        return stepped(windows, variance, target / variance, self.step(layer))


class MasterFusion(BaseModule):
    """The paper's rule (19): average each α = 1/γ with the master AP's, weighted by the gains.

    The master's weight is sigmoid(bias + slope·ln(β_master/β)). The starting values, 0 and 1, make
    that the paper's β_master/(β + β_master).

    Example:
        >>> import numpy as np
        >>> import torch
        >>> import gfra_torch as gfra
        >>> observation = gfra.Observation.from_arrays(np.ones((2, 1, 1)), [[1]], 1.0, [[3], [1]])
        >>> alpha = torch.tensor([[[1.0], [5.0]]]).double()  # AP 0 is the master
        >>> fused = 1 / gfra.MasterFusion()(gfra.Windows.of(observation), 1 / alpha, 0)
        >>> fused.flatten().round(decimals=6).tolist()
        [1.0, 2.0]
    """

    _works_on = "variances"

    def __init__(self, num_layers: int = 1) -> None:
        super().__init__()
        self.bias = Constant(0.0, num_layers)
        self.slope = Constant(1.0, num_layers)

    def weight(self, log_disadvantage: Tensor, layer: int) -> Tensor:
        """How far an AP gives up its own value, by ln(β_master/β)."""
        return self.bias(layer).addcmul(log_disadvantage, self.slope(layer)).sigmoid()

    def forward(self, windows: Windows, variance: Tensor, layer: int) -> Tensor:
        """Variances [batch, ap, column] to fused ones."""
        alpha = variance.reciprocal()
        masters_alpha = windows.at_master(alpha)  # (18)
        masters_weight = self.weight(windows.log_disadvantage, layer)
        return alpha.lerp(masters_alpha, masters_weight).reciprocal()  # (19)


def stepped(windows: Windows, variance: Tensor, ratio: Tensor, step: Tensor) -> Tensor:
    """γ·ratio^step, for an unfolded network."""
    # A long step can overshoot all that the AP received, and with it the precision in use.
    ceiling = (4 * windows.energy + 1).log()
    moved = variance.log().addcmul(ratio.log(), step)
    return moved.minimum(ceiling).clamp_min(-40).exp()


def _allowed(windows: Windows, variance: Tensor) -> Tensor:
    variance = windows.in_use(variance)
    return variance if windows.support is None else variance * windows.to_aps(windows.support)


def _with_gains(windows: Windows, variance: Tensor) -> Windows:
    """Where the gains are unknown, a UE's largest variance at an AP stands in for its ρ."""
    if not windows.blind:
        return windows
    return windows.with_snr(windows.codebook.per_ue(variance.detach()).amax(-1))


def _change(old: _State, new: _State) -> Tensor:
    return ((new.variance - old.variance).abs() / (1 + new.variance)).amax((1, 2))
