"""The Gaussian model that the rounds ended with, on the likeliest columns alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.detection.activity_prior import probabilities
from gfra_torch.detection.ep.rounds import Loop, Outcome
from gfra_torch.detection.shortlist import Candidates
from gfra_torch.detection.windows import Windows


class FittedLinks(NamedTuple):
    """Each AP's links to the `candidates`.

    Attributes:
        ues: [batch, ap or 1, link], their places on the AP's axis of UEs.
        shapes: [batch, ap or 1, link, mode, symbol].
        variances: [batch, ap, link, mode], of a link that is in use.
        belief: [batch, ap, link], π.
        noise: [batch, ap].
    """

    candidates: Candidates
    ues: Tensor
    shapes: Tensor
    variances: Tensor
    belief: Tensor
    noise: Tensor

    @classmethod
    def of(
        cls, loop: Loop, windows: Windows, outcome: Outcome, least: float = -torch.inf
    ) -> "FittedLinks":
        """With the levels that the rounds adapted. `least` is as for `Candidates`."""
        candidates = Candidates(windows, outcome.log_odds, least)
        columns = candidates.to_aps(candidates.columns)
        ues = windows.places_of(candidates.local)
        classes = loop.shares.classes.gather(2, ues.expand(-1, windows.received.shape[1], -1))
        shares = loop.shares.table.mT[classes, columns][..., :-1]
        snr = candidates.of_links(windows.snr)
        belief = probabilities(windows.codebook, outcome.log_odds).gather(1, candidates.columns)
        return cls(
            candidates=candidates,
            ues=ues,
            shapes=loop.basis.shapes[columns],
            variances=shares * snr[..., None] * outcome.factors[:, None, None, 2:],
            # Bounded, so that no slow subnormal numbers arise.
            belief=candidates.to_aps(belief).clamp_min(1e-9) * torch.ones_like(snr),
            noise=outcome.noise,
        )
