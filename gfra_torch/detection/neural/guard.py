"""What `robust` has fitted: the levels that the layers start from, and the answer to beat."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.tensors import TINY
from gfra_torch.detection.ep.fitted_links import FittedLinks
from gfra_torch.detection.ep.rounds import Loop, Outcome
from gfra_torch.detection.inference import Inference, combined
from gfra_torch.detection.posterior.block_covariance import BlockPosterior, Shapes
from gfra_torch.detection.windows import Windows

#: A column that `robust` gives lower log-odds is silent, and gets no second look.
SILENT = -5.0
# Of gains that are right, `robust` fits about this share: its doubtful columns take the rest.
_FITTED_SHARE = 0.75
# That share counts as much as this many clear links.
_PRIOR_LINKS = 0.3
# The layers fit more than `robust` does, so they must win this many nats for each sender.
_MARGIN = 0.25


class Guard(NamedTuple):
    """The front's fit to some windows.

    Attributes:
        answer, shapes: What it found, and its modes [column, mode, symbol].
        noise, gain: [batch, ap] and [batch], the factors on the stated noise power and gains.
        to_beat: [batch], the log-likelihood that the layers' model must reach.
    """

    answer: Inference
    shapes: Tensor
    noise: Tensor
    gain: Tensor
    to_beat: Tensor

    @classmethod
    def of(cls, windows: Windows, answer: Inference, loop: Loop, outcome: Outcome) -> "Guard":
        """From where its rounds ended."""
        links = FittedLinks.of(loop, windows, outcome, SILENT)
        snr = links.candidates.of_links(windows.snr)
        weight = links.belief / (snr + windows.energy + TINY)
        fitted, stated = ((weight * each).sum((1, 2)) for each in (links.variances.sum(-1), snr))
        gain = (fitted / _FITTED_SHARE + _PRIOR_LINKS) / (stated + _PRIOR_LINKS)
        noise = outcome.factors[:, :1] * outcome.ap_noise
        held = links.variances * (links.belief / links.noise[..., None])[..., None]
        posterior = BlockPosterior.of(
            windows.in_noise(links.noise).received,
            Shapes(links.shapes, links.shapes),
            held.diag_embed().to(links.shapes),
        )
        senders = links.belief.amax(1).sum(1)
        to_beat = posterior.log_likelihood(links.noise / noise) + _MARGIN * senders
        return cls(answer, loop.basis.shapes, noise, gain, to_beat.detach())

    def levelled(self, windows: Windows) -> Windows:
        """The windows in the fitted noise, with the fitted gains."""
        return windows.with_snr(windows.ue_snr * self.gain[:, None, None]).in_noise(self.noise)

    def kept(self, windows: Windows, found: Inference, fit: Tensor, shapes: Tensor) -> Inference:
        """`found`, on the modes `shapes`, but the front's where its `fit` [batch] is worse."""
        stands = ~(fit >= self.to_beat)
        if not stands.any():
            return found
        first = self.answer
        rows = first[1][:, :, :, None] if first.mode_mean is None else first.mode_mean
        change = shapes.conj() @ self.shapes.mT
        change = change if windows.columns is None else change[windows.columns]
        assert found.tap_shares is not None
        fixed = Inference(
            *first,
            found.settled,
            change @ rows,
            found.compiled,
            tap_shares=torch.zeros_like(found.tap_shares),
            covariance_trust=found.covariance_trust,
        )

        def chosen(both: list[Tensor]) -> Tensor:
            return both[0].where(stands.view(-1, *[1] * (both[0].ndim - 1)), both[1])

        return combined(chosen, [fixed, found])
