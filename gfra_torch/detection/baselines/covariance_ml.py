"""Covariance-based maximum likelihood: a published baseline."""

import math

from torch import Tensor

from gfra_torch.core.errors import plain_numbers, require_count, require_number
from gfra_torch.detection.inference import Inference
from gfra_torch.detection.iteration import iterate
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import TINY, Windows

_REPORTED_ABOVE = 0.2
# A last move above this could still change a decision.
_SETTLED = 0.02


class CovarianceMl(Receiver, builtin=True):
    """Minimise Σ [Nr·ln det C + tr(ZᴴC⁻¹Z)] over one a ≥ 0 for each column, with γ = a·ρ.

    The objective is that of Ganesan, Björnson and Larsson (IEEE TCOM, 2021). They descend one
    coordinate at a time. Here all move at once, by a ← a·Σρ‖q‖²/(Nr·Σρs), the ratio of the
    gradient's two parts. The score is ln(a/0.2).

    Args:
        tolerance: A window stops once no a has moved by this much.
    """

    @plain_numbers
    def __init__(
        self, *, num_iterations: int = 100, tolerance: float = 1e-3, threshold: float = 0.0
    ) -> None:
        super().__init__(threshold=threshold)
        require_count("num_iterations", num_iterations)
        require_number("tolerance", tolerance, 0)
        self.kernel = Kernel()
        self.num_iterations = num_iterations
        self.tolerance = tolerance

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        share, change = iterate(
            self._iteration,
            windows,
            windows.full(0.1)[:, 0],
            self.num_iterations,
            lambda old, new: (new - old).abs().amax(1),
            self.tolerance,
        )
        mean = self.kernel(windows, share[:, None] * windows.snr).mean()
        return Inference(share.log() - math.log(_REPORTED_ABOVE), mean, settled=change < _SETTLED)

    def _iteration(self, windows: Windows, share: Tensor, layer: int) -> Tensor:
        posterior = self.kernel(windows, share[:, None] * windows.snr)
        seen = (windows.snr * posterior.energy).sum(1)
        expected = (windows.snr * posterior.precision).sum(1) * windows.num_antennas
        return (share * seen / (expected + TINY)).clamp_min(TINY)
