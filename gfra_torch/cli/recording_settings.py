"""The settings that say where a recording's samples are, for `detect` and `fit`."""

import sys
from dataclasses import dataclass, fields

from jsonargparse import Namespace

from gfra_torch.errors import require
from gfra_torch.files.recordings.captures import Captures
from gfra_torch.files.recordings.raw_files import RawType
from gfra_torch.files.recordings.recording import (
    read_packet_format,
    stated_block_length,
    stated_num_aps,
)
from gfra_torch.files.recordings.sigmf_files import SUFFIXES as SIGMF_SUFFIXES
from gfra_torch.kernel.backend import Backend
from gfra_torch.options.arguments import Arguments
from gfra_torch.records import Record
from gfra_torch.site.model import Site


@dataclass(frozen=True)
class RecordingSettings:
    """Settings of the recording.

    Args:
        recording: A .npz, .mat or .h5 file; it may also be the first argument.
        noise_power: In place of the recording's.
        estimate_noise: Estimate each AP's noise power from the samples.
        num_antennas: At each AP, for headerless captures that interleave them, and for a MATLAB
            shape that could be read two ways.
        offset_bits: Offsets carry data: search only those in use, and decode them.
        keep_dc: Leave any DC offset in the samples; by default, one that shows is removed.
        device: Where the receiver runs, such as cuda.
        backend: torch or compiled; by default compiled wherever that can run.
        captures: SigMF or headerless I/Q files, one for each AP or for each antenna. The recording
            then holds all but the samples.
        window_length: Symbols in a window of the captures.
        first_sample: Where their first window starts, from 0.
        window_step: Samples from one window's start to the next; by default, its length, with
            the block's if the recording states packets.
        num_windows: How many windows to cut from them; by default, all.
        samples_per_symbol: Of the captures. A matched filter brings it to 1; it need not be whole.
        symbol_rate_hz: The same, through the captures' sample rate.
        roll_off: Of that root-raised-cosine filter; by default 0.25.
        keep_order: Take ap1, ap10, ap2 as given, and not as the shell's order of 1, 2, 10.
        ignore_times: Take the captures to start together and to have no gaps.
        sample_type: Of headerless captures whose suffix does not say.
        num_aps: Among which the captures are shared; by default, those of the gains or the site.
    """

    recording: str | None = None
    noise_power: float | None = None
    estimate_noise: bool = False
    num_antennas: int | None = None
    offset_bits: bool | None = None
    keep_dc: bool = False
    device: str = "cpu"
    backend: Backend = "auto"
    captures: list[str] | None = None
    window_length: int | None = None
    first_sample: int | float | None = None
    window_step: int | float | None = None
    num_windows: int | None = None
    samples_per_symbol: float | None = None
    symbol_rate_hz: float | None = None
    roll_off: float | None = None
    keep_order: bool | None = None
    ignore_times: bool | None = None
    sample_type: RawType | None = None
    num_aps: int | None = None

    def __post_init__(self) -> None:
        require(self.recording, "the recording is missing; expected a .npz or .mat file")
        require(
            self.noise_power is None or not self.estimate_noise,
            "give noise_power or estimate_noise, not both",
        )
        require(
            self.captures is None or self.window_length is not None, "captures need window_length"
        )
        for name in self._of_captures():
            require(self.captures, f"{name} has no effect without captures")
        require(
            self.roll_off is None or self.samples_per_symbol or self.symbol_rate_hz,
            "roll_off has no effect without samples_per_symbol; a receiver's is --options.roll_off",
        )

    def opened_captures(
        self, site: Site | None, *, with_gains: bool, with_blocks: bool = False
    ) -> Captures | None:
        """The captures' windows. The recording says whether a block of packets follows each.

        Args:
            site: It knows the numbers of APs and antennas.
            with_gains: The recording's gains will be used, so they say how many APs there are.
            with_blocks: Read those blocks too, and do not step over them.
        """
        if self.captures is None:
            return None
        path = str(self.recording)
        stated = stated_num_aps(path) if with_gains and site is None else None
        options: Record = {
            "num_aps": stated if site is None else len(site.noise_power),
            "num_antennas": self.num_antennas or (None if site is None else site.num_antennas),
            **self._of_captures(),
        }
        if with_blocks:
            options["window_length"] += read_packet_format(path).block_length
        elif self.window_step is None and (gap := stated_block_length(path)):
            options["gap"] = gap
            _note(
                f"{path} states packets, so {gap} symbols after each window are stepped over; "
                "--window-step overrides that"
            )
        captures = Captures(self.captures, **options)
        _, num_aps, _, num_antennas = captures.shape
        first = captures.by_ap[0]
        if len(first) > 1 or first[0].data.suffix not in SIGMF_SUFFIXES:
            names = ", ".join(capture.name for capture in first)
            _note(f"captures: {num_aps} AP(s) of {num_antennas} antenna(s), the first in {names}")
        return captures

    def _of_captures(self) -> Record:
        names = [field.name for field in fields(RecordingSettings)]
        given = {name: vars(self)[name] for name in names[names.index("captures") + 1 :]}
        # A sample's number may have been written as 1e3.
        return {
            name: int(value) if isinstance(value, float) and value.is_integer() else value
            for name, value in given.items()
            if value is not None
        }


def _note(message: str) -> None:
    print(message, file=sys.stderr)


def with_recording(parsed: Namespace, arguments: Arguments) -> Record:
    """The parsed settings, with a bare word as the recording."""
    require(
        len(arguments.bare) <= 1,
        f"expected one recording, got {' '.join(arguments.bare)}; captures go after --captures",
    )
    return parsed.as_dict() | ({"recording": arguments.bare[0]} if arguments.bare else {})
