"""`gfra detect`."""

import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from gfra_torch.access.tracking.tracker import Tracker
from gfra_torch.catalog import DETECTORS
from gfra_torch.cli.detect_input import read_observation, without_dropouts
from gfra_torch.cli.detect_scores import Scores
from gfra_torch.cli.detect_settings import DetectSettings
from gfra_torch.cli.recording_settings import with_recording
from gfra_torch.cli.terminal import progress_bar
from gfra_torch.core.devices import usable_device
from gfra_torch.core.errors import InputError, require, warn
from gfra_torch.core.observation import Observation, spread_windows
from gfra_torch.core.plain import called
from gfra_torch.detection.chunked import configured, request_of
from gfra_torch.detection.decision import warn_if_impossible
from gfra_torch.detection.detector import declared
from gfra_torch.detection.receiver import Receiver, as_helper
from gfra_torch.experiments.metrics.calibration import calibrate_threshold
from gfra_torch.io.arguments import new_parser, parse
from gfra_torch.io.paths import atomic, writable
from gfra_torch.io.recordings.result_file import SUFFIXES, ResultFile
from gfra_torch.pipeline.diagnosis.auto import examined
from gfra_torch.pipeline.diagnosis.health import ApHealth
from gfra_torch.pipeline.diagnosis.noise import power_misfit
from gfra_torch.pipeline.stages import Pipeline, as_pipeline
from gfra_torch.planning.site.link_statistics import require_same_aps
from gfra_torch.planning.site.site_prior import SiteReceiver, site_of
from gfra_torch.runtime.execution import Compiler

# The most windows whose gains the threshold is set on; only these move to the device at once.
_CALIBRATION_WINDOWS = 1024
# A city's windows are taken fewer at a time: at most this many, counted for each AP.
_AP_WINDOWS_AT_ONCE = 2**12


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
    given = _informed(pipeline, settings)
    require(
        settings.plot_window < len(given),
        f"plot_window must be below the recording's {len(given)} windows",
    )
    # The front end runs once, here: the result then holds only the links that it keeps.
    seen = pipeline.prepared(given)
    Pipeline(detector, decoder=pipeline.decoder).require_supported(seen[:1])
    scores = None if settings.truth is None else Scores(settings, given, seen)
    detector, diagnosis, chosen, reason = examined(detector, seen, settings.device)
    name = chosen or name
    remarks = [f"auto chose it{f' for {reason}' if reason else ''}"] if chosen else []
    rest = Pipeline(detector, decoder=pipeline.decoder)
    on_the_host = request_of(rest).for_helpers(device).backend
    if found := power_misfit(seen, rest.models_delays(), on_the_host):
        warn(found)
    if settings.false_alarm is not None:
        rest.threshold = _threshold(
            Pipeline(detector, steps), given, settings.false_alarm, settings
        )
    result = ResultFile(out, seen)
    tracker = Tracker(rest) if settings.track else None
    remarks += _detect(
        rest if tracker is None else Pipeline(tracker), seen, settings, result, scores
    )
    if tracker is not None and (stay := tracker.stay_probability) is not None:
        remarks.append(f"tracked: senders stay with probability {stay:.2f}")
    _check(diagnosis.message(rest.models_delays()), seen, result)
    with ExitStack() as stack:  # the picture appears only if the result does
        if picture is not None:
            draft = stack.enter_context(atomic(picture))
            title = f"{name}, window {settings.plot_window}"
            _draw(result, rest.threshold, title, settings.plot_window, diagnosis.health, draft)
        result.write(rest.threshold, seen.noise_power.cpu().numpy())
    found = f"{result.arrays['active'].sum()} detections"
    if "delivered" in result.arrays:
        found += f" and {result.arrays['delivered'].sum()} packets"
    written = " and ".join(str(path) for path in (out, picture) if path)
    wrote = f"; wrote {written}" if written else ""
    print(f"{name}: {found} in {len(seen)} windows{wrote} ({'; '.join(remarks)})")
    if scores is not None:
        print(scores.table(name))


def _informed(pipeline: Pipeline, settings: DetectSettings) -> Observation:
    detector = pipeline.stages()[1]
    site = site_of(detector)
    observation = read_observation(settings, site, packets=pipeline.decoder is not None)
    informed = without_dropouts(pipeline.informed(observation))
    if site is not None:
        checker = as_helper(SiteReceiver(site), request_of(detector)).to(settings.device)
        require_same_aps(checker, informed)
    return informed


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


def _check(misfit: str | None, observation: Observation, result: ResultFile) -> None:
    """Warn of a misfit, or else of many windows that did not converge."""
    if misfit:
        warn(misfit)
        return
    unsettled = np.flatnonzero(~result.arrays["settled"])
    if len(unsettled) > max(1, len(observation) / 10):
        warn(
            f"{len(unsettled)} of {len(observation)} windows did not settle, the first being "
            f"window {unsettled[0]}; their decisions are less sure"
        )


def _draw(
    result: ResultFile, threshold: float, title: str, window: int, health: ApHealth, path: Path
) -> None:
    from gfra_torch.experiments.plots.window_picture import window_picture  # loads Matplotlib

    score, offset = (result.arrays[name][window] for name in ("score", "offset"))
    figure = window_picture(score, offset, threshold, result.codebook, title, health)
    figure.savefig(path, dpi=150)
