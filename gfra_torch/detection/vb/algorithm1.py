"""Thoota and Larsson's receiver, fixed or unfolded."""

from typing import NamedTuple

from torch import Tensor, nn

from gfra_torch.core.base_module import held, require_not
from gfra_torch.core.errors import (
    plain_numbers,
    require,
    require_count,
    require_flags,
    require_number,
)
from gfra_torch.core.observation import Observation
from gfra_torch.detection.ep.evidence_fusion import EvidenceFusion, MasterFusion
from gfra_torch.detection.ep.joints import Starts
from gfra_torch.detection.ep.short_fusion import ShortFusion
from gfra_torch.detection.inference import Inference
from gfra_torch.detection.iteration import iterate
from gfra_torch.detection.posterior.gamp import GampKernel
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.vb.faster_steps import USUAL_ANTENNAS, FastUpdate, PaperUpdate, Start
from gfra_torch.detection.windows import TINY, Windows

# On a link fainter than this, noise alone makes γ/ρ large, and γ itself says more.
_FAINT_SNR = 30.0
# Unused columns fade for ever. A window is unsettled only while some γ still moves by half.
_SETTLED = 0.5
_BLIND_LINKS = "links_per_ap chooses links by their gains, so it cannot be run blind"


class _State(NamedTuple):
    variance: Tensor
    unfused: Tensor
    carry: tuple[Tensor, ...]


class VariationalBayes(Receiver, builtin=True):
    """Sparse Bayesian learning at each AP, with the APs' variances fused along the way.

    This is Algorithm 1 of S. S. Thoota and E. G. Larsson, "A Flexible Framework for Grant-Free
    Random Access in Cell-Free Massive MIMO Systems". Each AP models Z = D·G + noise with rows of G
    drawn from CN(0, γ·I), and alternates between G's posterior and an update of γ. A column's
    statistic is ln γ at its UE's master AP.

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

    Attributes:
        any_array: The 30 of `relative` is for two antennas, and falls with more.
    """

    takes_links = True
    any_array = False

    @plain_numbers
    def __init__(
        self,
        *,
        kernel: nn.Module | None = None,
        update: nn.Module | None = None,
        fusion: nn.Module | None = None,
        start: nn.Module | None = None,
        decision: nn.Module | None = None,
        start_seed: int | None = None,
        num_iterations: int = 250,
        fuse_every: int = 5,
        tolerance: float = 1e-4,
        relative: bool = False,
        fused_channels: bool = False,
        blind: bool = False,
        gradient_checkpointing: bool = False,
        threshold: float = 0.0,
    ) -> None:
        super().__init__(decision, threshold)
        require_count("num_iterations", num_iterations)
        require_count("fuse_every", fuse_every, 0)
        require_flags(relative=relative, fused_channels=fused_channels, blind=blind)
        require_number("tolerance", tolerance, 0)
        require(start is None or start_seed is None, "give start or start_seed, not both")
        require_not("fusion", fusion, (EvidenceFusion, ShortFusion), "vb; it is evidence's")
        if type(update) is FastUpdate:
            require_not("kernel", kernel, (GampKernel,), "update FastUpdate")
        self.start = held(Start(seed=start_seed) if start is None else start)
        self.kernel = held(Kernel() if kernel is None else kernel)
        self.update = held(PaperUpdate() if update is None else update)
        self.fusion = held(MasterFusion() if fusion is None else fusion)
        self.num_iterations = num_iterations
        self.fuse_every = fuse_every
        self.tolerance = tolerance
        self.relative = relative
        self.fused_channels = fused_channels
        self.blind = blind
        self.gradient_checkpointing = gradient_checkpointing

    def require_supported(self, observation: Observation) -> None:
        super().require_supported(observation)
        require(not self.blind or observation.links is None, _BLIND_LINKS)

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        if self.blind:
            require(windows.links is None, _BLIND_LINKS)
            windows = windows.with_snr(None)
        variance, *carry = (self.kernel if isinstance(self.kernel, Starts) else Kernel()).start(
            windows
        )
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
        statistic = (_with_gains(windows, state.variance).masters(state.variance) + TINY**2).log()
        if self.relative:
            share = USUAL_ANTENNAS / windows.num_antennas if self.any_array else 1
            statistic = statistic - (windows.masters(windows.snr) + _FAINT_SNR * share).log()
        variance = state.variance if self.fused_channels else state.unfused
        final = self.kernel(windows, _allowed(windows, variance), *state.carry)
        settled = (change < _SETTLED) | (not self.tolerance)
        return Inference(statistic, final.mean(), settled=settled)

    def _usual_rounds(self) -> int:
        return self.num_iterations

    def _iteration(self, windows: Windows, state: _State, layer: int) -> _State:
        posterior = self.kernel(windows, _allowed(windows, state.variance), *state.carry)
        variance = unfused = self.update(windows, state.variance, posterior, layer)
        if self.fuse_every and (layer + 1) % self.fuse_every == 0:
            variance = self.fusion(
                _with_gains(windows, variance), variance, layer // self.fuse_every
            )
        return _State(variance, unfused, posterior.carry)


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
