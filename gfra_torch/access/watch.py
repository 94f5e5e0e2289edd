"""What a tracker's receiver would find out from a batch, kept from slot to slot.

One slot shows too little of a DC offset, a faulty antenna or the noise power, and examining each
would be slow. So the receiver is fitted to the latest slots, together with the next ones if the
call has them. It is fitted again each time that twice as many are known, and later at long
intervals. A slot in which an antenna's residual jumps, or a DC offset changes, starts all this
anew, and from then on no fit looks ahead.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gfra_torch.core.errors import InputError
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import fields_of
from gfra_torch.core.tensors import TINY, power
from gfra_torch.core.windowed import collate
from gfra_torch.pipeline.dc_offset import DcOffsets
from gfra_torch.pipeline.diagnosis.examination import examine
from gfra_torch.pipeline.diagnosis.findings import Findings
from gfra_torch.pipeline.front_end import dropouts
from gfra_torch.pipeline.stages import Pipeline

# The most slots that a fit takes, and the slots between two fits once it has that many.
_SLOTS, _INTERVAL = 64, 512
# A residual jumps if its logarithm moves by this much, and by this many standard deviations.
_JUMP, _DEVIATIONS = 1.2, 6.0
# Its usual values are known after this many slots.
_LEAST_RESIDUALS = 3
# The latest slots are examined for a DC offset if their sum has this many times as much power at
# the frequency 0 as at the others. Sums of these many slots are tried.
_SUSPECT, _SUMS = 10.0, (1, 2, 4, 8, 16, 32)


@dataclass(frozen=True)
class Watch:
    """The receiver as fitted to the latest slots.

    Attributes:
        latest: Those slots, since the start or the last jump.
        residuals: [slot, ap, antenna], their `residual`s.
        fitted_on, age: How many slots the last fit took, and how many have passed since.
        settings: Those of the receiver at that fit.
        spectra: [slot, ap, frequency, antenna], of the mended slots since that fit, newest first.
        looks_ahead: Whether a fit may take coming slots too.
    """

    fitted: Pipeline | None = None
    latest: tuple[Observation, ...] = ()
    residuals: Tensor | None = None
    fitted_on: int = 0
    age: int = 0
    settings: tuple[object, ...] = ()
    spectra: Tensor | None = None
    looks_ahead: bool = True

    def before(self, receiver: Pipeline, coming: Observation) -> "Watch":
        """With a receiver for the first of the `coming` slots."""
        if self.latest and not _can_join(self.latest[-1], coming[0]):
            return Watch().before(receiver, coming)
        coming = coming if self.looks_ahead else coming[:1]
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
        return replace(self, fitted=fitted, fitted_on=count, age=0, settings=settings, spectra=None)

    @torch.no_grad()
    def checked(self, slot: Observation) -> "Watch | None":
        """With the slot's spectrum, or None if the DC offsets are no longer the fitted ones."""
        assert self.fitted is not None
        steps, detector = self.fitted.stages()
        if not any(isinstance(step, Findings | DcOffsets) for step in steps):
            return self
        samples = slot.codebook.sent_on().in_time(self.fitted.prepared(slot).received, 2)
        own = torch.fft.fft(samples * (power(samples).mean(2, keepdim=True) + TINY).rsqrt(), dim=2)
        spectra = own if self.spectra is None else torch.cat([own, self.spectra[: _SUMS[-1] - 1]])
        counts = [count for count in _SUMS if count <= len(spectra)]
        sums = power(spectra.cumsum(0)[[count - 1 for count in counts]]).mean(3)
        ratios = (sums[..., 0] / (sums[..., 1:].mean(2) + TINY)).amax(1)
        if ratios.max() > _SUSPECT and (self.latest or self.looks_ahead):
            before = self.latest[len(self.latest) + 1 - counts[int(ratios.argmax())] :]
            if examine(self.fitted.prepared(collate([*before, slot])), detector).offsets.aps:
                return None
            spectra = spectra[:0]  # it was chance, which need not be examined again
        return replace(self, spectra=spectra)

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
