"""Covariance-based maximum likelihood: a published baseline."""

import math
from functools import partial
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from gfra_torch.core.errors import require, require_choice
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.core.options import NonNegative, NumAps, Rounds, checked
from gfra_torch.core.tensors import TINY, power
from gfra_torch.detection.inference import Inference
from gfra_torch.detection.iteration import iterate
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import Windows

# A step's search narrows a grid of ln a this often, from this far below the largest candidate.
_GRID_POINTS = 33
_ZOOMS = 4
_SPAN = 14.0

Solver = Literal["multiplicative", "coordinate-descent"]
_ITERATIONS = {"multiplicative": 100, "coordinate-descent": 10}
_CLUSTER_SIZE = 3
_REPORTED_ABOVE = 0.2
# A last move above this could still change a decision.
_SETTLED = 0.02


class Descent(NamedTuple):
    """Where the descent stands after a pass over all columns."""

    share: Tensor  # [batch, column], a
    inverse: Tensor  # [batch, ap, symbol, symbol], C⁻¹
    cost: Tensor  # [batch]


def descent_at(windows: Windows, share: Tensor) -> Descent:
    """C⁻¹ made anew, so that the rounding of one pass's updates does not reach the next."""
    matrix = windows.dictionary.matrix
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    inverse = torch.linalg.inv(
        identity + (matrix * (share[:, None] * windows.snr)[..., None, :]) @ matrix.mH
    )
    misfit = (windows.received.conj() * (inverse @ windows.received)).real.mean(-1).sum(-1)
    return Descent(share, inverse, (misfit - torch.linalg.slogdet(inverse).logabsdet).sum(1))


def descend(windows: Windows, state: Descent, layer: int, cluster_size: int) -> Descent:
    """One pass over the columns in a random order. Each a goes to the minimum of the cost at its
    UE's strongest APs, and every AP's C⁻¹ follows. A pass that raises the whole cost is undone."""
    shapes = windows.dictionary.shapes
    gains, clusters = windows.snr.topk(min(cluster_size, windows.snr.shape[1]), 1)
    each = torch.arange(len(windows), device=shapes.device)[:, None]
    shares = list(state.share.unbind(1))
    inverse = state.inverse.clone()
    order = torch.randperm(
        len(shapes), generator=torch.Generator().manual_seed(layer), device="cpu"
    )
    for column in order.tolist():
        shape = shapes[column]
        cluster = each, clusters[..., column]
        whitened = inverse[cluster] @ shape
        expected = gains[..., column] * (whitened @ shape.conj()).real
        matched = (whitened.conj()[..., None] * windows.received[cluster]).sum(-2)
        seen = gains[..., column] * power(matched).mean(-1)
        old = shares[column]
        others = (1 - old[:, None] * expected).clamp_min(windows.epsilon)  # takes the column out
        shares[column] = _least_cost(expected / others, seen / others.square())
        moved = (shares[column] != old).nonzero()[:, 0]
        change = (shares[column] - old)[moved, None] * windows.snr[moved, :, column]
        whitened = inverse[moved] @ shape
        scale = change / (1 + change * (whitened @ shape.conj()).real).clamp_min(windows.epsilon)
        inverse[moved] -= (scale[..., None] * whitened)[..., None] * whitened.conj()[..., None, :]
    new = descent_at(windows, torch.stack(shares, 1))
    fell = new.cost < state.cost
    return Descent(
        *(a.where(fell.view(-1, *[1] * (a.ndim - 1)), b) for a, b in zip(new, state, strict=True))
    )


def _least_cost(expected: Tensor, seen: Tensor) -> Tensor:
    """[batch]: the a ≥ 0 that minimises Σ ln(1 + a·s) − a·q/(1 + a·s) over [batch, cluster].

    No minimum lies above the largest of the APs' own, (q − s)/s². The authors take the roots of
    a polynomial; a search gives the same to 1e-4, and also where an AP has no link.
    """
    top = ((seen - expected) / (expected.square() + TINY**2)).amax(1).clamp_min(TINY)
    middle = top.log() - _SPAN / 2
    steps = torch.linspace(-_SPAN / 2, _SPAN / 2, _GRID_POINTS, dtype=top.dtype, device=top.device)
    for _ in range(_ZOOMS):
        share = (middle[:, None] + steps).exp()[..., None]
        load = share * expected[:, None]
        cost, best = (load.log1p() - share * seen[:, None] / (1 + load)).sum(-1).min(1)
        middle = middle + steps[best]
        steps = steps * 2 / (_GRID_POINTS - 1)
    return middle.exp() * (cost < 0)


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
        num_iterations: Rounds | None = None,
        tolerance: NonNegative = 1e-3,
        threshold: float = 0.0,
        solver: Solver = "multiplicative",
        cluster_size: NumAps | None = None,
    ) -> None:
        super().__init__(threshold=threshold)
        require_choice("solver", solver, get_args(Solver))
        if solver == "coordinate-descent":
            self.cluster_size = _CLUSTER_SIZE if cluster_size is None else cluster_size
        else:
            require(cluster_size is None, "cluster_size goes with the solver coordinate-descent")
        self.num_iterations = _ITERATIONS[solver] if num_iterations is None else num_iterations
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
