"""Finding and removing the constant that a direct-conversion radio adds to its samples."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.core.tensors import power
from gfra_torch.pipeline.front_end import dropouts, frame_of, with_frame

# A mean's power over its variance is 1 by chance. It counts from this, where one antenna shows it.
_SURE = 20.0
# Where many antennas show it, from this much.
_SURE_OF_MANY = 2.0
# An AP's antennas share one variance, unless a loud one makes it this many times an antenna's own.
_LOUDER = 4.0
# Numbers that are worked on at once.
_AT_ONCE = 2**22


class DcOffsets(NamedTuple):
    """A recording's offsets, and the front-end step that subtracts them.

    Attributes:
        values: [ap, antenna], in the recording's unit; 0 at APs that show none.
        share: [ap], their power over that of the rest.
    """

    values: Tensor
    share: Tensor

    @property
    def aps(self) -> list[int]:
        """Those that have one."""
        return list(map(int, self.values.any(1).nonzero()[:, 0]))

    def plus(self, other: "DcOffsets") -> "DcOffsets":
        """With those that were found after these were taken out."""
        values, share = (each.to(self.values.device) for each in other)
        return DcOffsets(self.values + values, self.share.maximum(share))

    def __call__(self, observation: Observation) -> Observation:
        """The windows, and any blocks of packets, without them."""
        if not self.aps:
            return observation
        unit = observation.noise_power.sqrt()[:, None]
        offset = (self.values.to(unit.device) / unit).to(observation.received)[:, None]
        offset = offset * ~dropouts(observation)[..., None, None]
        frame = frame_of(observation)
        frame = frame - observation.codebook.sent_on().from_time(offset.expand_as(frame), 2)
        return with_frame(observation, frame)


class _Sums(NamedTuple):
    """Over windows of weight w and mean m: of w·frame, w, w², w²·m, w²·|m|², 1/w, and 1."""

    frame: Tensor
    weight: Tensor
    squares: Tensor
    means: Tensor
    powers: Tensor
    variance: Tensor
    windows: Tensor


@torch.no_grad()
def dc_offsets(recording: Observation | Iterable[Observation]) -> DcOffsets:
    """Each antenna's mean over all windows or parts, where senders could not give as much.

    Quiet windows count for more. Senders add to a mean too, so it is held against three variances:
    that of white samples, that from window to window, and that of the mean at other frequencies,
    which senders with unchanging channels raise.
    """
    parts = []
    for observation in [recording] if isinstance(recording, Observation) else recording:
        size = max(1, _AT_ONCE // frame_of(observation[:1]).numel())
        parts += [_sums(observation[at : at + size]) for at in range(0, len(observation), size)]
    sums = _Sums(*(torch.stack(terms).sum(0) for terms in zip(*parts, strict=True)))
    weight = sums.weight.clamp_min(1e-100)
    heard = sums.windows.clamp_min(1)
    length = sums.frame.shape[1]
    spectrum = torch.fft.fft(sums.frame / weight[:, None], dim=1, norm="forward")
    mean = spectrum[:, 0]

    # With few windows, it may be the pilot of the largest mean that stands out in them.
    book = observation.codebook
    worst = float(power(book.sent_on().in_time(book.matrix, 0).sum(0)).max())
    white = (1 + max(0, worst - 1) * heard.rsqrt()) / (weight * length)
    scatter = sums.powers - 2 * (mean.conj() * sums.means).real + power(mean) * sums.squares
    elsewhere = power(spectrum[:, 1:]).sum(1) / max(1, length - 1)
    surprise = power(mean) / white.maximum(scatter / weight.square()).maximum(elsewhere)

    # Antennas that hear the same few senders are no more evidence than the windows are.
    values = mean * shows_offset(surprise, heard[:, 0].clamp_max(mean.shape[1]))[:, None]
    share = (power(values) * heard / sums.variance.clamp_min(1e-100)).mean(1)
    return DcOffsets(values * observation.noise_power.sqrt()[:, None], share)


def shows_offset(surprise: Tensor, looks: Tensor | int) -> Tensor:
    """[ap], bool, from each mean's power over its variance [ap, antenna], of which so many `looks`
    at each AP are independent."""
    found = (surprise.amax(1) > _SURE) | (surprise.mean(1) > _SURE_OF_MANY + _SURE / looks)
    return found | (surprise.mean(1).median() > _SURE_OF_MANY + _SURE / len(surprise))


def remove_dc(observation: Observation) -> Observation:
    """A front-end step: take out the DC offsets that these windows show, if they show any.

    Example:
        >>> import gfra_torch as gfra
        >>> observation = gfra.Scenario(dc_offset_db=10).sample(16).observation
        >>> before = observation.received[:, 0].mean((0, 1))  # at AP 0
        >>> after = gfra.remove_dc(observation).received[:, 0].mean((0, 1))
        >>> bool(after.norm() < before.norm() / 10)
        True
    """
    require_observation(observation)
    return dc_offsets(observation)(observation)


def _sums(observation: Observation) -> _Sums:
    frame = observation.codebook.sent_on().in_time(frame_of(observation).to(torch.complex128), 2)
    mean = frame.mean(2)
    own = power(frame - mean[:, :, None]).mean(2)
    variance = own.mean(2, keepdim=True)
    variance = variance.minimum(_LOUDER * own.where(own > 0, variance))
    weight = variance.reciprocal().where(variance > 0, 0)
    return _Sums(
        frame=(frame * weight[:, :, None]).sum(0),
        weight=weight.sum(0),
        squares=weight.square().sum(0),
        means=(weight.square() * mean).sum(0),
        powers=(weight.square() * power(mean)).sum(0),
        variance=variance.sum(0),
        windows=(weight > 0).sum(0).double(),
    )
