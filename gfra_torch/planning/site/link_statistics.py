"""What windows say about each link's variances and each AP's noise, and if they are a site's."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from gfra_torch.core.errors import require
from gfra_torch.core.observation import Observation, spread_windows
from gfra_torch.core.tensors import along, cholesky_factor, first_marked, power
from gfra_torch.detection.activity_prior import probabilities
from gfra_torch.detection.chunked import request_of
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.dictionary import Dictionary
from gfra_torch.planning.site.model import RARE
from gfra_torch.planning.site.prior import SitePrior, SiteReceiver, left_out

# A column that is less likely than this tells nothing of its UE's links.
_LIKELY = 0.02

_WINDOWS = 32
# A link is too loud this many standard errors above its gain, and too faint below this share of it.
_LOUDER, _FAINTER = 8.0, 0.25
# One link tells little. An AP needs this many of each kind, and this share of its clear links.
_LEAST, _SHARE = 4, 0.2


class Statistics(NamedTuple):
    """Sums over windows, in the site's units.

    With the column left out of C, x = ‖q'‖²/(Nr·s'²) − c/s' estimates a mode's variance v, with
    the inverse squared error w = Nr·s'²/(1 + v·s')². Σπ·w·x/Σπ·w is a step of Fisher's scoring.
    c is how much more than predicted the AP holds in that window, and about 1 in the end. Without
    it, every link answers the same misfit, and a loud site's gains swing from pass to pass.

    Attributes:
        weighted, information: [ap, mode, ue], Σπ·w·x and Σπ·w.
        noise_seen, noise_expected: [ap], as in `Posterior.noise_fit`.
        heard: [ue], Σπ where π passes a half. A UE that no AP hears has its prior for π.
        scatter, scatter_weight: [ap, ue, antenna, antenna] and [ap, ue], as in `_scatter`.
        scatter_power: [ap, ue], the sum of the squares of all that the scatter sums.
    """

    weighted: Tensor
    information: Tensor
    noise_seen: Tensor
    noise_expected: Tensor
    heard: Tensor
    scatter: Tensor
    scatter_weight: Tensor
    scatter_power: Tensor


@torch.no_grad()
def statistics(receiver: SiteReceiver, informed: Observation) -> Statistics:
    """Detect the senders with the site as it stands, and then weigh its variances.

    Args:
        informed: Windows with all links, which the receiver has informed.
    """
    site = receiver.site
    codebook = informed.codebook
    belief = probabilities(codebook, receiver(informed).column_score).double()
    active = codebook.per_ue(belief, 0).sum(2)
    heard = (active * (active > 0.5)).sum(0)
    columns = first_marked(belief > _LIKELY)
    ues = codebook.column_ue[columns]
    belief = belief.gather(1, columns)[:, None, None]
    belief = belief * (belief > _LIKELY)

    to_snr = (codebook.pilot_energy / site.noise_power.to(belief)[:, None])[:, None]
    variances = (site.mode_gains.to(to_snr) * to_snr)[:, :, ues].permute(2, 0, 1, 3)
    beyond = left_out(variances.flatten(0, 1)).view_as(variances[:, :, 0])
    other = (belief[:, 0] * beyond).sum(-1) / max(1, codebook.window_length - receiver.num_modes)
    noise = 1 + other + (0 if informed.extra_noise is None else informed.extra_noise)
    windows = Windows(
        informed.received.to(torch.complex128), Dictionary.of(codebook, torch.complex128), None
    )
    windows.columns = columns[:, None].expand(-1, len(to_snr), -1)
    windows.backend = windows.backend_for("posterior", request_of(receiver))
    variances = variances / noise[..., None, None]
    on_modes = receiver.for_kernel(windows.in_noise(noise))
    posterior = Kernel()(on_modes, (belief * variances).flatten(2))

    precision, energy = (part.view_as(variances) for part in posterior.left_out())
    weight = belief / (1 + variances * precision).square()
    scale = to_snr[:, :, ues].permute(2, 0, 1, 3) / noise[..., None, None]
    seen, expected = posterior.noise_fit()
    level = (seen / expected)[..., None, None]

    def by_link(values: Tensor) -> Tensor:
        zeros = torch.zeros_like(site.mode_gains).to(values)
        return zeros.index_add(2, ues.flatten(), values.permute(1, 2, 0, 3).flatten(2)).cpu()

    def by_ue(values: Tensor) -> Tensor:
        zeros = values.new_zeros(*site.gains.shape, *values.shape[3:])
        return zeros.index_add_(1, ues.flatten(), values.transpose(0, 1).flatten(1, 2)).cpu()

    shapes = receiver.channel_prior.basis(windows).shapes[columns]
    stated = informed.spatial_covariance
    known = None if stated is None else along(stated, ues[:, None])
    scatter, scatter_weight = _scatter(on_modes.received, shapes, belief * variances, known)
    return Statistics(
        weighted=by_link(weight * (energy - level * posterior.num_antennas * precision) * scale),
        information=by_link(weight * posterior.num_antennas * (precision * scale).square()),
        noise_seen=(seen / noise).sum(0).cpu(),
        noise_expected=(expected / noise).sum(0).cpu(),
        heard=heard.cpu(),
        scatter=by_ue(scatter.to(torch.complex64)),
        scatter_weight=by_ue(scatter_weight),
        scatter_power=by_ue(power(scatter).sum((3, 4))),
    )


def _scatter(
    received: Tensor, shapes: Tensor, variances: Tensor, known: Tensor | None
) -> tuple[Tensor, Tensor]:
    """What each link shows of D = R − I, [batch, ap, link, antenna, antenna], and its weight.

    With C as for R = I, link i has T = Σ γ·q·qᴴ over its modes. Without its trace, the mean of that
    is Σ F(i, j)·D(j) over all links j, with F = Σ γ·γ·|dᴴC⁻¹d|² over the modes of both. The other
    links' part is taken out as far as it is `known`, and F(i, i) is the weight.

    Args:
        shapes, variances: [batch, link, mode, symbol], and γ [batch, ap, mode, link].
    """
    links, modes = shapes.shape[1:3]
    scaled = (shapes[:, None] * variances.mT.sqrt()[..., None]).flatten(2, 3).mT
    factor = cholesky_factor(scaled @ scaled.mH)
    white, samples = (solve_triangular(factor, each, upper=False) for each in (scaled, received))
    matched = (white.mH @ samples).unflatten(2, (links, modes))
    scatter = matched.mT @ matched.conj()
    by_link = white.mT.unflatten(2, (links, modes))
    weight = power(by_link @ by_link.mH).sum((3, 4))
    if known is not None:
        overlap = power(white.mH @ white).view(*weight.shape, modes, links, modes).sum((3, 5))
        others = (overlap - weight.diag_embed()).to(scatter)
        scatter = scatter - (others @ known.to(scatter).flatten(3)).view_as(scatter)
    diagonal = scatter.diagonal(dim1=-2, dim2=-1)
    return scatter - diagonal.mean(-1, keepdim=True).expand_as(diagonal).diag_embed(), weight


def require_same_aps(receiver: SiteReceiver, informed: Observation) -> None:
    """Refuse informed windows in which an AP hears other UEs than the site says.

    Such an AP has both links that are too loud and links that are too faint. A change in its gain
    alone makes only one kind, and passes. So does a recording too short to tell.
    """
    site = receiver.site
    some = spread_windows(informed, _WINDOWS).to(receiver.get_buffer("mode_gains").device)
    if some.links is not None:  # their noise power is already the site's, in their own unit
        unit = some.noise_power.cpu() / site.noise_power
        some = SitePrior(site).in_unit(some.without_gains(), unit)
    found = statistics(receiver, some)
    gains = site.mode_gains[:, 0]
    information = found.information[:, 0].clamp_min(1e-300)
    measured = found.weighted[:, 0] / information
    errors = information.rsqrt()
    known = (found.heard > 0) & (site.windows_heard >= RARE)
    # v + 1/s' is under 2v where a link stands above the interference.
    clear = known & (errors * (site.num_antennas * found.heard).sqrt() < 2 * gains)
    loud = (known & (measured > gains + _LOUDER * errors)).sum(1)
    faint = (clear & (measured < _FAINTER * gains)).sum(1)
    other = torch.minimum(loud, faint) >= (_SHARE * clear.sum(1)).clamp_min(_LEAST)
    named = ", ".join(map(str, other.nonzero()[:5, 0].tolist()))
    require(
        not other.any(),
        f"the site was fitted with other APs, or with these in another order: {int(other.sum())} "
        f"hear other UEs than it has learned (from 0: {named}). Fit a new site",
    )
