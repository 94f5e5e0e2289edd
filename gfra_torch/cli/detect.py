"""`gfra detect`."""

import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from gfra_torch.access.tracker import Tracker
from gfra_torch.catalog import DETECTORS
from gfra_torch.cli.detect_settings import DetectSettings
from gfra_torch.cli.recording_settings import with_recording
from gfra_torch.cli.terminal import progress_bar
from gfra_torch.core.devices import usable_device
from gfra_torch.core.errors import InputError, require, warn
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation, spread_windows
from gfra_torch.core.plain import called, fields_of
from gfra_torch.core.truth import paired
from gfra_torch.detection.chunked import configured, request_of
from gfra_torch.detection.decision import warn_if_impossible
from gfra_torch.detection.detector import declared
from gfra_torch.detection.receiver import Receiver, as_helper
from gfra_torch.experiments.metrics.calibration import calibrate_threshold
from gfra_torch.experiments.metrics.rates import summarise
from gfra_torch.experiments.metrics.tables import results_table
from gfra_torch.experiments.metrics.tally import Tally
from gfra_torch.io.command_line import new_parser, parse
from gfra_torch.io.paths import atomic, existing, writable
from gfra_torch.io.recordings.recording import read_recording, states_gains, states_noise_power
from gfra_torch.io.recordings.result_file import SUFFIXES, ResultFile
from gfra_torch.io.recordings.truth_file import read_truth
from gfra_torch.pipeline.dc_offset import dc_offsets
from gfra_torch.pipeline.diagnosis.aps import say_removed
from gfra_torch.pipeline.diagnosis.auto import Auto, examined
from gfra_torch.pipeline.diagnosis.examination import diagnose_aps
from gfra_torch.pipeline.diagnosis.health import ApHealth
from gfra_torch.pipeline.diagnosis.noise import estimate_noise
from gfra_torch.pipeline.front_end import dropouts, ignore_dropouts
from gfra_torch.pipeline.stages import Pipeline, as_pipeline
from gfra_torch.planning.site.link_statistics import require_same_aps
from gfra_torch.planning.site.model import Site
from gfra_torch.planning.site.prior import SiteReceiver, site_of
from gfra_torch.runtime.execution import Compiler, Request

_FALSE_ALARM = 1e-3

# The most windows whose gains the threshold is set on; only these move to the device at once.
_CALIBRATION_WINDOWS = 1024
# A city's windows are taken fewer at a time: at most this many, counted for each AP.
_AP_WINDOWS_AT_ONCE = 2**12


def read_observation(
    settings: DetectSettings, site: Site | None, packets: bool
) -> tuple[Observation, np.ndarray | None]:
    """The samples, with gains and a noise power unless a site knows them; and the windows' numbers
    in any captures."""
    path = str(settings.recording)
    given = fields_of(settings)
    for name in ("blind", "estimate_noise", "noise_power"):
        require(site is None or not given[name], f"{name} has no effect with a site")
    blind = settings.blind or settings.name == "unknown-gains"
    blind = blind or (settings.name == "auto" and not states_gains(path))
    received = data = None
    captures, grid = settings.opened_captures(site, with_gains=not blind, with_blocks=packets)
    if captures is not None:
        received, data = np.split(captures.whole(), [settings.window_length or 0], 2)
    unstated = settings.noise_power is None and not states_noise_power(path)
    observation = read_recording(
        path,
        received=received,
        noise_power="unknown" if settings.estimate_noise or unstated else settings.noise_power,
        blind=blind or site is not None,
        num_antennas=settings.num_antennas
        or (site.num_antennas if site and path.endswith(".mat") else None),
        offset_bits=settings.offset_bits,
        packets=packets,
        received_data=data if packets else None,
        waveform=grid,
    )
    if not settings.keep_dc:
        # Before the examination, as a site's checks and the choice of links go by the power.
        offsets = dc_offsets(observation)
        say_removed(offsets)
        observation = offsets(observation)
    if site is not None and unstated:
        site.require_same(observation)
        observation = observation.with_noise(site.noise_power)
    elif settings.estimate_noise or unstated:
        request = Request(settings.backend).for_helpers(settings.device)
        observation = estimate_noise(observation, request.backend)
        low, high = observation.noise_power.aminmax()
        print(f"estimated noise_power: {low:.3g} to {high:.3g} over the APs", file=sys.stderr)
    return observation, None if captures is None else captures.numbers


def without_dropouts(observation: Observation) -> Observation:
    """`ignore_dropouts`, with a word on them."""
    lost = dropouts(observation).sum(0)
    if lost.any():
        warn(
            f"received is all zero at AP {int(lost.argmax())} (from 0) in {int(lost.max())} of "
            f"{len(observation)} windows; an AP has no say in such a window"
        )
    return ignore_dropouts(observation)


class Scores:
    """Adds up a recording's estimates against its truth, which is checked before any work.

    Args:
        given, seen: The recording before the receiver's front end, and after it.
    """

    def __init__(
        self,
        settings: DetectSettings,
        given: Observation,
        seen: Observation,
        numbers: np.ndarray | None,
    ) -> None:
        path = existing(str(settings.truth), "truth")
        truth = read_truth(path, given, path.samefile(str(settings.recording)), numbers)
        self.batch = paired(seen, truth)
        self.false_alarm = settings.false_alarm or _FALSE_ALARM
        self.tally: Tally | None = None

    def add(self, first: int, estimate: Estimate, seconds: float) -> None:
        """Count the windows from `first` on."""
        chunk = self.batch[first : first + len(estimate)].to(estimate.device)
        tally = Tally.of(estimate, chunk, seconds)
        self.tally = tally if self.tally is None else self.tally + tally

    def table(self, name: str) -> str:
        """The row that a sweep would print."""
        assert self.tally is not None
        bits = self.batch.observation.codebook.offset_bits
        row = summarise(self.tally, self.false_alarm, bits=bits)
        return results_table([{"receiver": name, **row}], self.false_alarm)


def run(words: list[str]) -> None:
    """Run a receiver on a recording, and write the result."""
    parser = new_parser(
        "detect",
        "Say who sent in a recording, when, over which channels, and what.",
        "RECORDING --out RESULT [--receiver NAME] [--SETTING VALUE ...]",
        {"Receivers": DETECTORS},
    )
    parser.add_class_arguments(DetectSettings, instantiate=False)
    parsed, arguments = parse(parser, words, bare=True)
    settings = called(DetectSettings, with_recording(parsed, arguments))
    name = settings.name
    named = settings.recording, settings.receiver, settings.site, settings.truth, *arguments.files
    inputs = [str(each) for each in named if each is not None]
    out = writable(settings.out, SUFFIXES, inputs) if settings.out else None
    picture = None
    if settings.plot:
        path = Path(str(out)).with_suffix(".png") if settings.plot is True else settings.plot
        picture = writable(path, (".png", ".pdf", ".svg"), inputs)
    module = settings.entry().build()
    require(
        not declared(module).reads_truth, f"{name} reads the truth, so it runs only in gfra eval"
    )
    device = usable_device(settings.device)
    pipeline = configured(as_pipeline(module).to(device), None, settings.work_mib, Compiler())
    steps, detector = pipeline.stages()
    given, numbers = _informed(pipeline, settings)
    require(
        settings.plot_window < len(given),
        f"plot_window must be below the recording's {len(given)} windows",
    )
    # The front end runs once, here: the result then holds only the links that it keeps.
    seen = pipeline.prepared(given)
    Pipeline(detector, decoder=pipeline.decoder).require_supported(seen[:1])
    scores = None if settings.truth is None else Scores(settings, given, seen, numbers)
    rest, findings, remarks = Pipeline(detector, decoder=pipeline.decoder), None, []
    if settings.examine:
        rest = examined(rest, seen, device=settings.device, keep_dc=settings.keep_dc)
        findings = rest.findings
        if isinstance(detector, Auto):
            name = str(detector.ran)
            reason = "want of gains" if seen.snr is None else findings.not_flat
            remarks.append(f"auto chose it{f' for {reason}' if reason else ''}")
    if settings.false_alarm is not None:
        whole = Pipeline(rest.detector, [*steps, *rest.front_end])
        rest.threshold = _threshold(whole, given, settings.false_alarm, settings)
    result = ResultFile(out, seen, numbers)
    tracker = Tracker(rest) if settings.track else None
    remarks += _detect(
        rest if tracker is None else Pipeline(tracker), seen, settings, result, scores
    )
    if tracker is not None and (stay := tracker.stay_probability) is not None:
        remarks.append(f"tracked: senders stay with probability {stay:.2f}")
    if findings is None or not findings.diagnosis.message(rest.models_delays()):
        _warn_if_unsettled(seen, result)
    with ExitStack() as stack:  # the picture appears only if the result does
        if picture is not None:
            draft = stack.enter_context(atomic(picture))
            title = f"{name}, window {result.numbers[settings.plot_window]}"
            health = diagnose_aps(seen, detector) if findings is None else findings.health
            _draw(result, rest.threshold, title, settings.plot_window, health, draft)
        result.write(rest.threshold, rest.prepared(seen[:1]).noise_power.cpu().numpy())
    found = f"{result.arrays['active'].sum()} detections"
    if "delivered" in result.arrays:
        found += f" and {result.arrays['delivered'].sum()} packets"
    written = " and ".join(str(path) for path in (out, picture) if path)
    wrote = f"; wrote {written}" if written else ""
    print(f"{name}: {found} in {len(seen)} windows{wrote} ({'; '.join(remarks)})")
    if scores is not None:
        print(scores.table(name))


def _informed(
    pipeline: Pipeline, settings: DetectSettings
) -> tuple[Observation, np.ndarray | None]:
    detector = pipeline.stages()[1]
    site = site_of(detector)
    observation, numbers = read_observation(settings, site, packets=pipeline.decoder is not None)
    informed = without_dropouts(pipeline.informed(observation))
    if site is not None:
        checker = as_helper(SiteReceiver(site), request_of(detector)).to(settings.device)
        require_same_aps(checker, informed)
    return informed, numbers


def _threshold(
    pipeline: Pipeline, observation: Observation, false_alarm: float, settings: DetectSettings
) -> float:
    some = spread_windows(observation, _CALIBRATION_WINDOWS).to(settings.device)
    with progress_bar("windows simulated for the threshold") as report:
        threshold = calibrate_threshold(
            pipeline,
            some,
            false_alarm,
            num_active=settings.num_active,
            seed=settings.seed,
            profile=settings.profile,
            progress=report,
        )
    print(f"threshold for {false_alarm:g} false alarms: {threshold:.4g}", file=sys.stderr)
    return threshold


@torch.no_grad()
def _detect(
    pipeline: Pipeline,
    observation: Observation,
    settings: DetectSettings,
    result: ResultFile,
    scores: Scores | None,
) -> list[str]:
    """Fill in the result and any scores. Returns words on what ran."""
    size = max(1, min(settings.chunk_windows, _AP_WINDOWS_AT_ONCE // observation.received.shape[1]))
    backends = set()
    in_double = 0
    with progress_bar("windows") as report:
        for first in range(0, len(observation), size):
            chunk = observation[first : first + size]
            try:
                began = time.perf_counter()
                estimate = pipeline(chunk.to(settings.device))
                result.add(first, estimate)
                if scores is not None:
                    scores.add(first, estimate, time.perf_counter() - began)
                if not isinstance(pipeline.stages()[1], Receiver):  # ours check their own answers
                    warn_if_impossible(settings.name, chunk, estimate.cpu())
            except InputError as error:
                raise InputError(f"from window {first} on: {error}" if first else error) from error
            backends.add(estimate.backend)
            in_double += int(estimate.in_double.sum())
            report(first + len(chunk), len(observation))
    doubled = [f"{in_double} in double precision"] if in_double else []
    return [*doubled, f"back end: {' and '.join(sorted(backends))}"]


def _warn_if_unsettled(observation: Observation, result: ResultFile) -> None:
    unsettled = np.flatnonzero(~result.arrays["settled"])
    if len(unsettled) > max(1, len(observation) / 10):
        warn(
            f"{len(unsettled)} of {len(observation)} windows did not settle, the first being "
            f"window {result.numbers[unsettled[0]]}; their decisions are less sure"
        )


def _draw(
    result: ResultFile, threshold: float, title: str, window: int, health: ApHealth, path: Path
) -> None:
    from gfra_torch.experiments.plots.window_picture import window_picture  # loads Matplotlib

    score, offset = (result.arrays[name][window] for name in ("score", "offset"))
    figure = window_picture(score, offset, threshold, result.codebook, title, health)
    figure.savefig(path, dpi=150)
