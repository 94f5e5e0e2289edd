"""The UEs of each window whose packets are being decoded, with their pilots and priors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.data.estimate import Estimate
from gfra_torch.packets.equaliser import turns
from gfra_torch.packets.format import PREFIX
from gfra_torch.packets.frames import Frames
from gfra_torch.tensors import along, first_marked


class Taps(NamedTuple):
    """The basis of a link's taps that an estimate names; one plain tap where it names none.

    Attributes:
        lags, filters: [lag] and [lag, filter].
    """

    lags: Tensor
    filters: Tensor
    is_flat: bool

    @classmethod
    def of(cls, estimate: Estimate, like: Tensor) -> "Taps":
        """In the precision of the samples `like`."""
        if estimate.tap_lags.numel():
            return cls(estimate.tap_lags, estimate.tap_filters.to(like), is_flat=False)
        return cls(estimate.offset.new_zeros(1), like.new_ones(1, 1), is_flat=True)


def responses(lags: Tensor, count: int, like: Tensor) -> Tensor:
    """[frequency, lag]: what a tap at each lag does to each of a block's frequencies."""
    phase = -2 * math.pi / count * torch.arange(count, device=lags.device)[:, None] * lags
    return (1j * phase).exp().to(like)


class Candidates:
    """The marked UEs of each window, filled up with others whose variances are 0.

    Attributes:
        ues, in_use, columns: [batch, candidate].
        variances: [batch, ap, candidate, filter].
        filters: [batch, frequency, candidate, filter], at the pilot's power a symbol.
        time: [batch, candidate, symbol], of the block's symbols from the pilot's middle.
    """

    def __init__(
        self, frames: Frames, taps: Taps, marked: Tensor, offset: Tensor, weight: Tensor
    ) -> None:
        observation = frames.observation
        codebook = observation.codebook
        like = observation.received
        length = codebook.window_length
        count = frames.format.num_symbols
        self.ues = first_marked(marked)
        self.in_use = marked.gather(1, self.ues)
        start = offset.gather(1, self.ues).clamp_min(0)
        self.columns = codebook.first_column[self.ues] + start
        lengths = codebook.pilot_lengths[self.ues].to(like.real)
        snr = along(frames.snr, self.ues[:, None])
        self.variances = (snr * (weight.gather(1, self.ues) * self.in_use)[:, None])[..., None]
        if not taps.is_flat:
            self.variances = self.variances * along(frames.detected.tap_shares, self.ues[:, None])
        self._pilots = codebook.shifted(taps.lags, self.columns).to(like) @ taps.filters
        self.amplitude = lengths.rsqrt()
        by_frequency = responses(taps.lags, count, like) @ taps.filters
        self.filters = by_frequency[:, None] * self.amplitude[:, None, :, None]
        middle = start + (lengths - 1) / 2
        time = torch.arange(length + PREFIX + count, device=like.device) - middle[..., None]
        self._pilot_time = time[..., :length]
        self.time = time[..., length + PREFIX :]

    def pilots(self, carrier: Tensor) -> Tensor:
        """[batch, symbol, candidate, filter]: each pilot through each filter, and turned."""
        return (self._pilots * turns(carrier, self._pilot_time)[..., None]).transpose(1, 2)

    def own(self, values: Tensor) -> Tensor:
        """The candidates' entries of [batch, ue, ...]."""
        return values[torch.arange(len(values), device=values.device)[:, None], self.ues]

    def put(self, values: Tensor, own: Tensor) -> None:
        """The reverse, in place, for the candidates that are in use."""
        window, place = self.in_use.nonzero().T
        values[window, self.ues[window, place]] = own[window, place].to(values.dtype)
