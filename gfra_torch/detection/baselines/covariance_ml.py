"""Covariance-based maximum likelihood: a published baseline."""

import math
from functools import partial
from typing import Literal, get_args

from torch import Tensor

from gfra_torch.core.errors import require, require_choice, require_count
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.core.options import NonNegative, checked
from gfra_torch.core.tensors import TINY
from gfra_torch.detection.baselines.coordinate_descent import descend, descent_at
from gfra_torch.detection.inference import Inference
from gfra_torch.detection.iteration import iterate
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import Windows

Solver = Literal["multiplicative", "coordinate-descent"]
_ITERATIONS = {"multiplicative": 100, "coordinate-descent": 10}
_CLUSTER_SIZE = 3
_REPORTED_ABOVE = 0.2
# A last move above this could still change a decision.
_SETTLED = 0.02


class CovarianceMl(Receiver):
    """Minimise Σ [Nr·ln det C + tr(ZᴴC⁻¹Z)] over one a ≥ 0 for each column, with γ = a·ρ.

    The objective is that of Ganesan, Björnson and Larsson (IEEE TCOM, 2021). The score is
    ln(a/0.2).

    Args:
        num_iterations: The most. By default 100, or 10 passes of the coordinate descent.
        tolerance: A window stops once no a has moved by this much.
        solver: "multiplicative" moves all a at once, by a ← a·Σρ‖q‖²/(Nr·Σρs), the ratio of the
            gradient's two parts. "coordinate-descent" is the authors' own. It is far slower, and
            works in double precision.
        cluster_size: The strongest APs that decide a UE's step in that descent; 3 by default.
    """

    cluster_size: int | None = None

    @checked
    def __init__(
        self,
        *,
        num_iterations: int | None = None,
        tolerance: NonNegative = 1e-3,
        threshold: float = 0.0,
        solver: Solver = "multiplicative",
        cluster_size: int | None = None,
    ) -> None:
        super().__init__(threshold=threshold)
        require_choice("solver", solver, get_args(Solver))
        if solver == "coordinate-descent":
            self.cluster_size = _CLUSTER_SIZE if cluster_size is None else cluster_size
            require_count("cluster_size", self.cluster_size)
        else:
            require(cluster_size is None, "cluster_size goes with the solver coordinate-descent")
        self.num_iterations = _ITERATIONS[solver] if num_iterations is None else num_iterations
        require_count("num_iterations", self.num_iterations)
        self.kernel = Kernel()
        self.tolerance = tolerance

    def forward(self, observation: Observation) -> Estimate:
        if self.cluster_size is None:
            return super().forward(observation)
        # In single precision, a pass's hundreds of rank-one updates of C⁻¹ drift apart.
        require_observation(observation)
        return super().forward(observation.double()).to(observation.received.dtype)

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        share, change = self._solved(windows)
        mean = self.kernel(windows, share[:, None] * windows.snr).mean()
        return Inference(share.log() - math.log(_REPORTED_ABOVE), mean, settled=change < _SETTLED)

    def _solved(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """a, [batch, column], and each window's last move."""
        if self.cluster_size is None:
            start = windows.full(0.1)[:, 0]
            return iterate(
                self._iteration, windows, start, self.num_iterations, _move, self.tolerance
            )
        state, change = iterate(
            partial(descend, cluster_size=self.cluster_size),
            windows,
            descent_at(windows, windows.full(0.0)[:, 0]),
            self.num_iterations,
            lambda old, new: _move(old.share, new.share),
            self.tolerance,
        )
        return state.share.clamp_min(TINY), change

    def _iteration(self, windows: Windows, share: Tensor, layer: int) -> Tensor:
        posterior = self.kernel(windows, share[:, None] * windows.snr)
        seen = (windows.snr * posterior.energy).sum(1)
        expected = (windows.snr * posterior.precision).sum(1) * windows.num_antennas
        return (share * seen / (expected + TINY)).clamp_min(TINY)


def _move(old: Tensor, new: Tensor) -> Tensor:
    return (new - old).abs().amax(1)
