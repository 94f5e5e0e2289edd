"""What a tracker's receiver would find out from a batch, kept from slot to slot.

One slot shows too little of a DC offset, a faulty antenna or the noise power, and examining each
would be slow. So the receiver is fitted to the latest slots, together with the next ones if the
call has them. It is fitted again each time that twice as many are known, and later at long
intervals. A slot in which an antenna's residual jumps starts all this anew.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gfra_torch.core.errors import InputError
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import fields_of
from gfra_torch.core.tensors import power
from gfra_torch.core.windowed import collate
from gfra_torch.pipeline.diagnosis.examination import examine
from gfra_torch.pipeline.front_end import dropouts
from gfra_torch.pipeline.stages import Pipeline

# The most slots that a fit takes, and the slots between two fits once it has that many.
_SLOTS, _INTERVAL = 64, 512
# A residual jumps if its logarithm moves by this much, and by this many standard deviations.
_JUMP, _DEVIATIONS = 1.2, 6.0
# Its usual values are known after this many slots.
_LEAST_RESIDUALS = 3


@dataclass(frozen=True)
class Watch:
    """The receiver as fitted to the latest slots.

    Attributes:
        latest: Those slots, since the start or the last jump.
        residuals: [slot, ap, antenna], their `residual`s.
        fitted_on, age: How many slots the last fit took, and how many have passed since.
        settings: Those of the receiver at that fit.
    """

    fitted: Pipeline | None = None
    latest: tuple[Observation, ...] = ()
    residuals: Tensor | None = None
    fitted_on: int = 0
    age: int = 0
    settings: tuple[object, ...] = ()

    def before(self, receiver: Pipeline, coming: Observation) -> "Watch":
        """With a receiver for the first of the `coming` slots."""
        if self.latest and not _can_join(self.latest[-1], coming[0]):
            return Watch().before(receiver, coming)
        settings = receiver.threshold, receiver.wanted_backend(), receiver.work_bytes
        count = min(_SLOTS, len(self.latest) + len(coming))
        has_grown = count >= min(_SLOTS, 2 * self.fitted_on) and count > self.fitted_on
        if settings == self.settings and not has_grown and self.age < _INTERVAL:
            return self
        ahead = coming[:_SLOTS].detach()
        known = collate([*self.latest[len(self.latest) + len(ahead) - count :], ahead])
        # A plain mean needs many more slots to show an offset than the examination does.
        detector = receiver.stages()[1]
        fitted = receiver.fitted_to(known, lambda slots: examine(slots, detector).offsets)
        return replace(self, fitted=fitted, fitted_on=count, age=0, settings=settings)

    def jumps(self, residual: Tensor) -> bool:
        """Whether a slot's residual [ap, antenna] is unlike those before."""
        past = self.residuals
        if past is None or len(past) < _LEAST_RESIDUALS:
            return False
        usual = past.nanmean(0)
        deviation = (past - usual).square().nanmean(0).sqrt()
        return bool(((residual - usual).abs() > (_DEVIATIONS * deviation).clamp_min(_JUMP)).any())

    def after(self, slot: Observation, residual: Tensor) -> "Watch":
        """One slot later. It keeps a copy, as the caller may fill the same memory again."""
        past = [] if self.residuals is None else [self.residuals[1 - _SLOTS :]]
        return replace(
            self,
            latest=(*self.latest[1 - _SLOTS :], slot.detach().clone()),
            residuals=torch.cat([*past, residual[None]]),
            age=self.age + 1,
        )


@torch.no_grad()
def residual(slot: Observation, found: Estimate) -> Tensor:
    """[ap, antenna]: the logarithm of the power that the senders leave; NaN where it is unknown."""
    left = slot.received
    if found.has_channels:
        left = left - found.normalised_waveforms(slot).sum(2)
    level = (power(left).mean(2) + 1e-30).log()
    is_known = ~dropouts(slot)[..., None] & found.has_channels
    return level.where(is_known, torch.nan)[0].cpu()


def _can_join(one: Observation, other: Observation) -> bool:
    """Whether two slots have the same arrays, on one device, and the same noise power."""

    def form(slot: Observation) -> list[object]:
        return [
            (each.shape, each.dtype, each.device) if isinstance(each, Tensor) else each is None
            for each in fields_of(slot).values()
        ]

    try:
        return form(one) == form(other) and bool(collate([one, other]))
    except InputError:
        return False
