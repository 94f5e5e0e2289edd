"""A cell's occasions in radios' captures, read a few at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from gfra_torch.prach.demodulation import Layout, demodulate
from gfra_torch.prach.placement.streams import Streams
from gfra_torch.prach.zones import mean_power

_SAMPLES_AT_ONCE, _OCCASIONS_AT_ONCE = 2**21, 256
# A band with less than this share of the samples' power holds only the rounding of the rest, as in
# a waveform without noise.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Occasions:
    """Times in captures, each with an occasion at one or more frequencies.

    Attributes:
        layouts: One for each frequency.
        numbers: Of the times, from 0; those that a capture lacks are counted too.
        times: Where each one's prefix starts, in samples.
    """

    streams: Streams
    layouts: Sequence[Layout]
    numbers: np.ndarray
    times: np.ndarray

    def __len__(self) -> int:
        return len(self.numbers) * len(self.layouts)

    def parts(self) -> Iterator[slice]:
        """The times, few enough to read at once."""
        values = self.layouts[0].span * self.streams.num_aps * self.streams.num_antennas
        size = max(1, min(_OCCASIONS_AT_ONCE // len(self.layouts), _SAMPLES_AT_ONCE // values))
        return (slice(first, first + size) for first in range(0, len(self.times), size))

    def received(self, some: slice) -> Tensor:
        """As `PrachDetector` takes it, by time and then by frequency. Each is read from the sample
        nearest to its time."""
        span, end = self.layouts[0].span, self.streams.end
        starts = np.round(self.times[some]).astype(np.int64).tolist()
        cuts = (self.streams.read(start, min(start + span, end)) for start in starts)
        # The last may be cut short.
        groups = groupby(cuts, lambda samples: samples.shape)
        return torch.cat([self._subcarriers(torch.stack(list(same))) for _, same in groups])

    def _subcarriers(self, samples: Tensor) -> Tensor:
        bands = torch.stack([demodulate(layout, samples.mT) for layout in self.layouts], 1)
        # Scaled by the samples' peak, as a power may lie beyond single precision.
        some = samples.flatten(2)[..., ::16]
        peak = some.abs().amax(-1, keepdim=True).clamp_min(1e-37)
        inside = mean_power(bands.flatten(3) / peak[:, None])
        empty = inside < _ROUNDING * mean_power(some / peak)[:, None]
        return bands.masked_fill_(empty[..., None, None, None], 0).flatten(0, 1)


class Dumped(Occasions):
    """Occasions whose subcarriers a base station has written out, symbol after symbol.

    In each layout, `period` is the values of a symbol, and `lowest` the preamble's first.
    """

    def _subcarriers(self, samples: Tensor) -> Tensor:
        symbols = samples.unflatten(-1, (self.layouts[0].num_repetitions, -1))
        bands = [symbols.narrow(-1, int(each.lowest), each.length) for each in self.layouts]
        return torch.stack(bands, 1).flatten(0, 1).movedim(2, -1)
