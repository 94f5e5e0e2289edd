"""What some windows say about each link's variances and each AP's noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import first_marked
from gfra_torch.detection.activity_prior import probabilities
from gfra_torch.detection.posterior.dictionary import Dictionary
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.receiver import request_of
from gfra_torch.detection.windows import Windows
from gfra_torch.planning.site.site_prior import left_out
from gfra_torch.planning.site.site_receiver import SiteReceiver

# A column that is less likely than this tells nothing of its UE's links.
_LIKELY = 0.02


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
    """

    weighted: Tensor
    information: Tensor
    noise_seen: Tensor
    noise_expected: Tensor
    heard: Tensor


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
    windows.backend = request_of(receiver).backend_for(windows.received.numel())
    windows.columns = columns[:, None].expand(-1, len(to_snr), -1)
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

    return Statistics(
        weighted=by_link(weight * (energy - level * posterior.num_antennas * precision) * scale),
        information=by_link(weight * posterior.num_antennas * (precision * scale).square()),
        noise_seen=(seen / noise).sum(0).cpu(),
        noise_expected=(expected / noise).sum(0).cpu(),
        heard=heard.cpu(),
    )
