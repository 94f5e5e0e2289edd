"""A cell's PRACH settings, and the 64 preambles that follow from them."""

import math

import torch
from torch import Tensor

from gfra_torch.core.errors import require, require_choice, require_count, require_number
from gfra_torch.core.options import Count, Whole, checks_names
from gfra_torch.core.tensors import Numbers
from gfra_torch.core.waveforms.waveform import phasor
from gfra_torch.prach import standard_tables
from gfra_torch.prach.demodulation import Layout, demodulate
from gfra_torch.prach.standard_tables import NUM_PREAMBLES


@checks_names("setting")
class PrachCell:
    """The random-access preambles of one cell, as TS 38.211, 6.3.3.1 defines them.

    Args:
        format: NR's 0 to 3, A1 to A3, B1 to B4, C0 or C2; or LTE's, lte-0 to lte-3.
        subcarrier_spacing_hz: 15, 30, 60 or 120 kHz. Formats 0 to 3 imply theirs.
        root_index: The logical index of the first root, prach-RootSequenceIndex.
        cyclic_shift: N_CS.
        zero_correlation_zone: zeroCorrelationZoneConfig, which may stand for cyclic_shift.
        restricted_set: Only unrestricted is supported.
        length: Of the sequence. Only the format's usual 839 or 139 is supported.
        num_preambles: Only so many are reported, as under totalNumberOfRA-Preambles.

    Attributes:
        roots: The sequence numbers u that the preambles are made from, in order.
        zone: The delays that each preamble has to itself, in samples of the sequence.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> cell = gfra.PrachCell("B4", subcarrier_spacing_hz=30e3, cyclic_shift=46)
        >>> cell.preambles().shape, cell.num_repetitions
        (torch.Size([64, 139]), 12)
    """

    def __init__(
        self,
        format: str | int = "0",
        subcarrier_spacing_hz: float | None = None,
        root_index: Whole = 0,
        cyclic_shift: int | None = None,
        zero_correlation_zone: int | None = None,
        restricted_set: str = "unrestricted",
        length: int | None = None,
        num_preambles: Count = NUM_PREAMBLES,
    ) -> None:
        self.format = str(format).upper()
        require_choice("format", self.format, standard_tables.FORMATS)
        own = standard_tables.FORMATS[self.format]
        require(
            restricted_set == "unrestricted",
            f"restricted_set {restricted_set} is not supported; only unrestricted is",
        )
        require(
            length in (None, own.length),
            f"length {length} is not supported; format {self.format} has {own.length}",
        )
        spacings = (
            standard_tables.SHORT_SPACINGS_HZ if own.spacing_hz is None else (own.spacing_hz,)
        )
        spacing_hz = own.spacing_hz if subcarrier_spacing_hz is None else subcarrier_spacing_hz
        require(
            spacing_hz in spacings,
            f"format {self.format} needs a subcarrier_spacing_hz of "
            f"{' or '.join(f'{each:g}' for each in spacings)}, got {subcarrier_spacing_hz}",
        )
        require_number("root_index", root_index, 0, own.length - 2)
        require_number("num_preambles", num_preambles, 1, NUM_PREAMBLES)
        self.num_preambles = num_preambles
        self.subcarrier_spacing_hz = float(spacing_hz or 0)
        self.root_index = root_index
        self.cyclic_shift = _cyclic_shift(self.format, cyclic_shift, zero_correlation_zone)
        self.length = own.length
        self.num_repetitions = own.num_repetitions
        self.zone = self.cyclic_shift or self.length
        order = standard_tables.root_order(self.length)
        count = math.ceil(NUM_PREAMBLES / (self.length // self.zone))
        self.roots = [order[(root_index + place) % len(order)] for place in range(count)]

    def __repr__(self) -> str:
        fewer = f", num_preambles={self.num_preambles}" * (self.num_preambles < NUM_PREAMBLES)
        return (
            f"PrachCell(format='{self.format}', subcarrier_spacing_hz="
            f"{self.subcarrier_spacing_hz:g}, root_index={self.root_index}, "
            f"cyclic_shift={self.cyclic_shift}{fewer})"
        )

    @property
    def sample_s(self) -> float:
        """The time of one sample of the sequence."""
        return 1 / (self.length * self.subcarrier_spacing_hz)

    @property
    def prefix_s(self) -> float:
        """The time of the cyclic prefix."""
        return standard_tables.FORMATS[self.format].prefix / self.subcarrier_spacing_hz

    @property
    def duration_s(self) -> float:
        """The time of the prefix and all repetitions."""
        return self.prefix_s + self.num_repetitions / self.subcarrier_spacing_hz

    def shifts(self) -> tuple[Tensor, Tensor]:
        """[64] each: every preamble's place in `roots`, and its cyclic shift."""
        preamble = torch.arange(NUM_PREAMBLES, device="cpu")
        per_root = self.length // self.zone
        return preamble // per_root, preamble % per_root * self.zone

    def preambles(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        """[64, subcarrier], at power 1 a subcarrier."""
        place, shift = self.shifts()
        sample = (torch.arange(self.length, device="cpu") + shift[:, None]) % self.length
        root = torch.tensor(self.roots, device="cpu")[place, None]
        turns = root * (sample * (sample + 1) // 2) % self.length
        return torch.fft.fft(phasor(-turns.double() / self.length), norm="ortho").to(dtype)

    def demodulate(self, samples: Numbers, sample_rate_hz: float, centre_hz: float = 0.0) -> Tensor:
        """From [..., sample, antenna] to [..., repetition, subcarrier, antenna].

        White noise keeps its power. Samples after the preamble's end are ignored, and up to a
        quarter of the prefix stands in for any that are missing there.

        Args:
            samples: Complex, from the start of the cyclic prefix.
            sample_rate_hz: Any that holds the preamble; it need be no multiple of the spacing.
            centre_hz: Where the middle subcarrier lies, from the centre of the samples' band.
        """
        return demodulate(self.layout(sample_rate_hz, centre_hz), samples)

    def layout(self, sample_rate_hz: float, centre_hz: float = 0.0) -> Layout:
        """Where the preamble lies in samples at this rate. A band that lacks it is refused."""
        return Layout.of(
            self.length,
            self.num_repetitions,
            self.subcarrier_spacing_hz,
            self.prefix_s,
            sample_rate_hz,
            centre_hz,
        )


def _cyclic_shift(format: str, given: int | None, zone: int | None) -> int:
    known = standard_tables.CYCLIC_SHIFTS[standard_tables.FORMATS[format].spacing_hz]
    if zone is not None:
        require_count("zero_correlation_zone", zone, 0)
        require_number("zero_correlation_zone", zone, 0, len(known) - 1)
        require(
            given in (None, known[zone]),
            f"zero_correlation_zone {zone} means cyclic_shift {known[zone]}, not {given}",
        )
        return known[zone]
    require(given is not None, "give cyclic_shift or zero_correlation_zone")
    require(
        given in known and not isinstance(given, bool),
        f"cyclic_shift must be one of {', '.join(map(str, known))} in format {format}'s "
        f"unrestricted set, got {given}; restricted sets are not supported",
    )
    return int(given or 0)
