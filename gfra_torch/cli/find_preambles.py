"""`gfra prach`."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from gfra_torch.cli.terminal import progress_bar
from gfra_torch.core.errors import require, require_count, warn
from gfra_torch.core.tensors import usable_device
from gfra_torch.io.csv_output import write_csv
from gfra_torch.io.parsing import new_parser, parse
from gfra_torch.io.paths import atomic, writable
from gfra_torch.io.recordings.arrangement import arranged
from gfra_torch.io.recordings.raw_files import RawType
from gfra_torch.prach.cell import PrachCell
from gfra_torch.prach.occasions import Occasions
from gfra_torch.prach.preamble_detector import PrachDetector
from gfra_torch.prach.standard_tables import LONG, SHORT_SPACINGS_HZ

# A step of the timing advance, in periods of the uplink's subcarrier spacing (TS 38.213, 4.2).
_ADVANCE_STEP = 16 / 2048


@dataclass(frozen=True)
class _Settings:
    """Settings of the captures and the detection.

    Args:
        captures: SigMF or headerless I/Q files, one for each AP or for each antenna. They may also
            be the first arguments.
        out: A .csv of the detections; by default they are printed.
        sample_rate_hz: Of captures that do not state it.
        centre_hz: Where the preamble's middle subcarrier lies, from the captures' centre.
        first_sample: Where the first occasion's prefix starts; several, if a period has several.
        period_s: After which the occasions repeat; by default, the fewest whole milliseconds.
        num_occasions: How many to read; by default, all.
        false_alarm: The share of occasions of noise in which any preamble is reported.
        uplink_spacing_hz: It sets the timing advance's step. By default it is a short format's
            own spacing, and else 15 kHz.
        plot: Draw one occasion's delay profiles, beside out or to this .png, .pdf or .svg file.
        plot_occasion: Which one, from 0; by default, the first with the most preambles.
        num_aps: Among which the captures are shared; by default, one for each.
        num_antennas: At each AP, for headerless captures that interleave them.
        sample_type: Of headerless captures whose suffix does not say.
        keep_order: Take ap1, ap10, ap2 as given, and not as the shell's order of 1, 2, 10.
        ignore_times: Take the captures to start together and to have no gaps.
        device: Where the detector runs, such as cuda.
    """

    captures: list[str] | None = None
    out: str | None = None
    sample_rate_hz: float | None = None
    centre_hz: float = 0.0
    first_sample: list[float] = field(default_factory=lambda: [0.0])
    period_s: float | None = None
    num_occasions: int | None = None
    false_alarm: float = 1e-3
    uplink_spacing_hz: float | None = None
    plot: bool | str = False
    plot_occasion: int | None = None
    num_aps: int | None = None
    num_antennas: int | None = None
    sample_type: RawType | None = None
    keep_order: bool = False
    ignore_times: bool = False
    device: str = "cpu"

    def __post_init__(self) -> None:
        require(self.captures, "the captures are missing; expected SigMF or I/Q files")
        require(
            self.uplink_spacing_hz in (None, *SHORT_SPACINGS_HZ),
            f"uplink_spacing_hz must be 15, 30, 60 or 120 kHz, got {self.uplink_spacing_hz}",
        )
        if self.plot_occasion is not None:
            require_count("plot_occasion", self.plot_occasion, 0)
            require(self.plot, "plot_occasion has no effect without plot")


class _Detection(NamedTuple):
    """A preamble at one AP."""

    occasion: int
    sample: int
    preamble: int
    score: float
    ap: int
    delay_us: float
    timing_advance: int
    snr_db: float
    carrier_offset_hz: int


def run(words: list[str]) -> None:
    """Step through the captures' occasions, and print or write what they hold."""
    parser = new_parser(
        "prach",
        "Find LTE and NR random-access preambles in captures, with their timing advance.",
        "CAPTURE ... --format FORMAT --root-index INDEX --cyclic-shift N_CS [--SETTING VALUE ...]",
    )
    of_cell = parser.add_class_arguments(PrachCell, instantiate=False)
    parser.add_class_arguments(_Settings, instantiate=False)
    parsed, arguments = parse(parser, words, bare=True)
    values = parsed.as_dict()
    require(
        not (arguments.bare and values["captures"]),
        f"unexpected argument {' '.join(arguments.bare)} beside --captures",
    )
    cell = PrachCell(**{name: values.pop(name) for name in of_cell})
    values["captures"] = arguments.bare or values["captures"]
    settings = _Settings(**values)
    paths = settings.captures or []
    inputs = [*paths, *map(str, arguments.files)]
    out = None if settings.out is None else writable(settings.out, (".csv",), inputs)
    picture = None
    if settings.plot:
        beside = (out or Path("prach")).with_suffix(".png")
        path = beside if settings.plot is True else settings.plot
        picture = writable(path, (".png", ".pdf", ".svg"), inputs)
    usable_device(settings.device)
    detector = PrachDetector(cell, settings.false_alarm)
    occasions = _opened(cell, paths, settings)
    counts = Counter[int]()
    with progress_bar("occasions") as report:
        detections = _detections(detector, occasions, settings, counts, report)
        if out is None:
            _print(detections)
        else:
            write_csv(out, _Detection._fields, detections)
    if picture is not None:
        busiest = max(counts, key=counts.__getitem__, default=int(occasions.numbers[0]))
        number = busiest if settings.plot_occasion is None else settings.plot_occasion
        with atomic(picture) as draft:
            _draw(detector, occasions, number, draft)
    written = " and ".join(str(path) for path in (out, picture) if path)
    print(
        f"{counts.total()} preamble(s) in {len(occasions)} occasion(s)"
        + f"; wrote {written}" * bool(written)
    )


def _opened(cell: PrachCell, paths: list[str], settings: _Settings) -> Occasions:
    by_ap = arranged(
        paths, settings.keep_order, settings.sample_type, settings.num_aps, settings.num_antennas
    )
    occasions = Occasions(
        cell,
        by_ap,
        sample_rate_hz=settings.sample_rate_hz,
        centre_hz=settings.centre_hz,
        first_samples=settings.first_sample,
        period_s=settings.period_s,
        num_occasions=settings.num_occasions,
        ignore_times=settings.ignore_times,
    )
    require(
        settings.plot_occasion is None or settings.plot_occasion in occasions.numbers,
        f"plot_occasion {settings.plot_occasion} is not among the {len(occasions)} that are read",
    )
    names = ", ".join(capture.name for capture in by_ap[0])
    print(
        f"captures: {len(by_ap)} AP(s) of {occasions.num_antennas} antenna(s), AP 0 in {names}",
        file=sys.stderr,
    )
    return occasions


def _detections(
    detector: PrachDetector,
    occasions: Occasions,
    settings: _Settings,
    counts: Counter[int],
    report: Callable[[int, int], None],
) -> Iterator[_Detection]:
    """Each preamble at the APs that hear it, and at its best one in any case. `counts` gets each
    occasion's preambles."""
    cell = detector.cell
    usual_hz = SHORT_SPACINGS_HZ[0] if cell.length == LONG else cell.subcarrier_spacing_hz
    step_s = _ADVANCE_STEP / (settings.uplink_spacing_hz or usual_hz)
    done = unsettled = 0
    for chunk in occasions:
        found = detector(chunk.received.to(settings.device)).cpu()
        for place, preamble in found.active.nonzero().tolist():
            counts[chunk.numbers[place]] += 1
            heard = found.heard[place, :, preamble].nonzero()[:, 0].tolist()
            for ap in heard or [int(found.snr_db[place, :, preamble].argmax())]:
                delay_s = float(found.delay_s[place, ap, preamble]) - chunk.late_s[place]
                yield _Detection(
                    occasion=chunk.numbers[place],
                    sample=chunk.starts[place],
                    preamble=preamble,
                    score=round(float(found.score[place, preamble]), 1),
                    ap=ap,
                    delay_us=round(1e6 * delay_s, 3),
                    timing_advance=max(0, round(delay_s / step_s)),
                    snr_db=round(float(found.snr_db[place, ap, preamble]), 1),
                    carrier_offset_hz=round(float(found.carrier_offset_hz[place, ap, preamble])),
                )
        unsettled += int((~found.settled).sum())
        done += len(found)
        report(done, len(occasions))
    if unsettled:
        warn(f"{unsettled} occasion(s) hold more paths than can be fitted; preambles may be missed")


def _print(detections: Iterator[_Detection]) -> None:
    """Row by row, as they are found."""
    widths = [max(len(title), 9) for title in _Detection._fields]
    for place, detection in enumerate(detections):
        for row in [detection] if place else [_Detection._fields, detection]:
            print(*(f"{cell:>{width}}" for cell, width in zip(row, widths, strict=True)))


def _draw(detector: PrachDetector, occasions: Occasions, number: int, path: Path) -> None:
    from gfra_torch.prach.profiles_picture import profiles_picture  # loads Matplotlib

    place = int(occasions.numbers.searchsorted(number))
    received = occasions.chunk(slice(place, place + 1)).received
    title = f"Format {detector.cell.format}, occasion {number}"
    profiles_picture(detector, received, title).savefig(path, dpi=150)
