"""The spatial covariances of the network's candidates."""

from typing import NamedTuple

from torch import Tensor

from gfra_torch.channel.beams import Beams, is_white, trusted, with_floor
from gfra_torch.core.tensors import along
from gfra_torch.detection.ep.covariance_fit import is_useful
from gfra_torch.detection.posterior.spatial import tested_in_space
from gfra_torch.detection.shortlist import Candidates
from gfra_torch.detection.windows import Windows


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
