"""One stream of samples in a file, whatever describes it."""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gfra_torch.io.paths import reading
from gfra_torch.io.recordings.unpacked import Unpacked


class SampleType(NamedTuple):
    """How I and Q are stored: the type of each, the value that means 0, and the full scale."""

    part: np.dtype
    zero: float = 0.0
    full_scale: float = 1.0


class Segment(NamedTuple):
    """Samples that follow each other in the file.

    Attributes:
        byte, first, samples: Where they start in the file and among its samples, and how many.
        place: The first one's place in the radio's own count, if that is stated.
        time, tick: Its time in seconds, if that is stated, and the last digit's worth.
        frequency_hz: What the radio was tuned to, if that is stated.
    """

    byte: int
    first: int
    samples: int
    place: int | None = None
    time: Fraction | None = None
    tick: Fraction = Fraction(0)
    frequency_hz: float | None = None


@dataclass(frozen=True)
class Capture:
    """Interleaved channels in the file `data`, from the byte `start` on.

    Attributes:
        unpacked: Where `data` is a temporary copy of a compressed file.
    """

    name: str
    data: Path
    start: int
    sample_type: SampleType
    num_channels: int
    rate: float | None
    segments: list[Segment]
    unpacked: Unpacked | None = None

    @property
    def source(self) -> Path:
        """The user's own file."""
        return self.data if self.unpacked is None else self.unpacked.source

    def read(self, segment: Segment, first: int, count: int) -> np.ndarray:
        """[sample, channel] from a segment's `first` on."""
        part, zero, full_scale = self.sample_type
        width = 2 * self.num_channels
        offset = self.start + segment.byte + first * width * part.itemsize
        with reading(self.data, "a capture"):
            raw = np.fromfile(self.data, part, count * width, offset=offset)
            values = raw.astype(np.float32).reshape(count, width)
        if part.kind != "f":
            values = (values - np.float32(zero)) / np.float32(full_scale)
        return values.view(np.complex64)
