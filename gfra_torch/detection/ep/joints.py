"""How the loops call their steps. A user's own module needs only the call."""

from typing import Protocol

from torch import Tensor

from gfra_torch.detection.posterior.gaussian import Posterior
from gfra_torch.detection.windows import Windows


class KernelStep(Protocol):
    """Prior variances [batch, ap, column] to their posterior."""

    def __call__(self, windows: Windows, variance: Tensor, /) -> Posterior: ...


class FusionStep(Protocol):
    """The APs' log-likelihood ratios [batch, ap, column] to one for each column."""

    def __call__(self, windows: Windows, values: Tensor, layer: int, /) -> Tensor: ...


class GainStep(Protocol):
    """Each mode's SINR and matched energy to λ, and the factor on each gain."""

    def __call__(
        self, sinr: Tensor, matched_energy: Tensor, num_antennas: int, layer: int, /
    ) -> tuple[Tensor, Tensor]: ...


class AdaptationStep(Protocol):
    """New factors on the noise and on the modes, as `Adaptation` gives them."""

    def __call__(
        self,
        factors: Tensor,
        posterior: Posterior,
        shares: Tensor,
        belief: Tensor,
        variances: Tensor,
        layer: int,
        /,
    ) -> Tensor: ...
