"""How far a stated spatial covariance is borne out by the samples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gfra_torch.channel.beams import Beams
from gfra_torch.core.errors import COUNTED, warn
from gfra_torch.core.tensors import TINY, along, cholesky_factor, power
from gfra_torch.detection.ep.fitted_links import FittedLinks

# A window in which no AP has more trust than this is better off without the covariances.
_USELESS = 0.2
# The values that the trust may have, and their prior. None is 1: no array is known exactly.
_TRUSTS = (0.0, 0.4, 0.7, 0.9, 0.99)
_PRIOR = (0.1, 0.05, 0.05, 0.1, 0.7)
# The probability that an AP has a trust of its own, and not that of the others.
_APART = 0.1
# An AP is named if its mean trust over n windows lies under the first, by the second over √n.
_MISFIT, _CHANCE = 0.55, 0.5
_NAMED = 5


@dataclass(frozen=True)
class CovarianceFit:
    """Takes each AP's covariances for θ·R + (1 − θ)·I, and infers that trust θ in each window.

    The rounds first run without R. The senders that they find give each θ the likelihood of the
    AP's beams. The APs of a window mostly share their θ, so each also learns from the others.

    Example:
        >>> import gfra_torch as gfra
        >>> scenario = gfra.Scenario(num_aps=4, num_antennas=8, angular_spread_deg=10)
        >>> receiver = gfra.Evidence(covariance_fit=gfra.CovarianceFit())
        >>> bool(receiver(scenario.sample(2).observation).covariance_trust.min() > 0.8)
        True
    """

    @torch.no_grad()
    def __call__(self, received: Tensor, links: FittedLinks, beams: Beams) -> Tensor:
        """[batch, ap]: the posterior mean of θ."""
        trusts, prior = links.noise.new_tensor([_TRUSTS, _PRIOR])
        fits = torch.stack(_log_likelihoods(received, links, beams), -1).nan_to_num(-torch.inf)
        likelihood = fits.softmax(-1).nan_to_num(1)
        alone = (likelihood * prior).sum(-1, keepdim=True)
        message = (1 - _APART) * likelihood + _APART * alone
        of_others = (message.log().sum(1, keepdim=True) - message.log() + prior.log()).softmax(-1)
        posterior = likelihood * ((1 - _APART) * of_others + _APART * prior)
        return posterior @ trusts / posterior.sum(-1)


def _log_likelihoods(received: Tensor, links: FittedLinks, beams: Beams) -> list[Tensor]:
    """[batch, ap] for each of `_TRUSTS`, at the likeliest level of the AP's samples."""
    length, size = received.shape[2:]
    weights = links.variances * (links.belief / links.noise[..., None])[..., None]
    temporal = ((links.shapes.mT * weights[..., None, :]) @ links.shapes.conj()).flatten(3)
    white = temporal.sum(2, keepdim=True)
    directed = along(beams.gains, links.ues).mT.to(temporal) @ temporal
    samples = (received @ beams.basis.conj()).mT[..., None]
    found = []
    for trust in _TRUSTS:
        factor = cholesky_factor(white.lerp(directed, trust).unflatten(-1, (length, length)))
        energy = power(torch.linalg.solve_triangular(factor, samples, upper=False)).sum((2, 3, 4))
        log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum((2, 3))
        found.append(-length * size * (energy + TINY).log() - log_det)
    return found


def is_useful(trust: Tensor) -> Tensor:
    """[batch], bool: whether covariances with this trust [batch, ap] are worth using."""
    return trust.amax(1) > _USELESS


def distrusted(trust: Tensor) -> list[int]:
    """The APs whose trust [batch, ap] is low beyond chance."""
    return (trust.mean(0) < _MISFIT - _CHANCE / len(trust) ** 0.5).nonzero()[:, 0].tolist()


def warn_of_distrust(trust: Tensor) -> None:
    """Name those APs."""
    if low := distrusted(trust):
        named = ", ".join(f"AP {ap}" for ap in low[:_NAMED]) + ", …" * (len(low) > _NAMED)
        warn(
            f"spatial_covariance does not fit the samples at {named}{COUNTED}, so it counts for "
            "little there. Likely: wrong angles, antennas in another order or without calibration, "
            "or its conjugate in place of E[h·hᴴ]"
        )
