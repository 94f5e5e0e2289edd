"""The UEs of each window whose packets are being decoded, with their pilots and priors."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.estimate import Estimate
from gfra_torch.core.tensors import along, first_marked
from gfra_torch.core.waveforms.waveform import phasor
from gfra_torch.packets.block import Block
from gfra_torch.packets.frames import Frames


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


class Candidates:
    """The marked UEs of each window, filled up with others whose variances are 0.

    Args:
        snr: [batch, ap, ue], the prior variance of each link.

    Attributes:
        ues, in_use, columns: [batch, candidate].
        variances: [batch, ap, candidate, filter].
        filters: [batch, frequency, candidate, filter], at the power of a packet's symbols.
        block: How their symbols reach the frequencies.
    """

    def __init__(
        self, frames: Frames, taps: Taps, marked: Tensor, offset: Tensor, snr: Tensor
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
        self.variances = (along(snr, self.ues[:, None]) * self.in_use[:, None])[..., None]
        if not taps.is_flat:
            self.variances = self.variances * along(frames.detected.tap_shares, self.ues[:, None])
        waveform = frames.waveform
        pilots = codebook.matrix.T[self.columns].to(like)
        self._pilots = (waveform.copies(pilots, taps.lags) @ taps.filters).mT
        self.amplitude = (frames.format.relative_power / lengths).sqrt()
        by_frequency = waveform.response(taps.lags, count).to(like) @ taps.filters
        self.filters = by_frequency[:, None] * self.amplitude[:, None, :, None]
        self._middle = codebook.middle_time(self.ues, start).to(like.real)
        times = waveform.times(length + frames.format.prefix_length + 1, like)
        turns = not taps.is_flat or frames.truth is not None
        self.block = Block(waveform, times[-1] - times[0] - self._middle, turns)

    def pilots(self, carrier: Tensor) -> Tensor:
        """[batch, symbol, candidate, filter]: each pilot through each filter, and turned."""
        if not self.block.turns:
            return self._pilots.permute(0, 3, 1, 2)
        turned = self.block.waveform.turned(self._pilots, carrier[..., None])
        return (turned * phasor(-carrier * self._middle)[..., None, None]).permute(0, 3, 1, 2)

    def own(self, values: Tensor) -> Tensor:
        """The candidates' entries of [batch, ue, ...]."""
        return values[torch.arange(len(values), device=values.device)[:, None], self.ues]

    def put(self, values: Tensor, own: Tensor) -> None:
        """The reverse, in place, for the candidates that are in use."""
        window, place = self.in_use.nonzero().T
        values[window, self.ues[window, place]] = own[window, place].to(values.dtype)
