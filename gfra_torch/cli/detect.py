"""`gfra detect`."""

import sys
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from gfra_torch.catalog import receiver
from gfra_torch.cli.parsing import new_parser, parse
from gfra_torch.cli.terminal import progress_bar
from gfra_torch.data.observation import Observation, spread_windows
from gfra_torch.diagnosis.noise import check_power, estimate_noise
from gfra_torch.errors import InputError, require, require_count, require_number
from gfra_torch.files.paths import atomic, writable
from gfra_torch.files.recordings.captures import read_captures
from gfra_torch.files.recordings.recording import read_recording
from gfra_torch.files.recordings.result import SUFFIXES, ResultFile
from gfra_torch.metrics.calibration import calibrate_threshold
from gfra_torch.receivers.base import Receiver
from gfra_torch.tensors import usable_device

# The most windows whose gains the threshold is set on; only these move to the device at once.
_CALIBRATION_WINDOWS = 1024
_CAPTURE_SETTINGS = ("window_length", "first_sample", "window_step", "num_windows")


@dataclass(frozen=True)
class _Detection:
    """Settings of the detection.

    Args:
        recording: A .npz or .mat file; it may also be the first argument.
        out: The result: .npz, .mat, or a .csv of detections.
        receiver: A name or a checkpoint's path. By default evidence, or vb when blind.
        options: The receiver's own, such as --options.num_iterations 50.
        threshold: On the score, in place of 0.
        false_alarm: Set the threshold for this rate, by simulating these pilots and gains.
        num_active: Senders in a window, for false_alarm. By default it is estimated.
        seed: Of that simulation.
        noise_power: In place of the recording's.
        estimate_noise: Estimate each AP's noise power from the samples.
        blind: Run without gains.
        num_antennas: Settles a MATLAB shape that could be read two ways.
        offset_bits: Offsets carry data: search only those in use, and decode them.
        captures: SigMF files, one for each AP. The recording then holds all but the samples.
        window_length: Samples in a window of the captures.
        first_sample: Where their first window starts, from 0.
        window_step: Samples from one window's start to the next; by default, its length.
        num_windows: How many windows to cut from them; by default, all.
        plot: Draw one window, beside the result or to this .png, .pdf or .svg file.
        plot_window: Which one, from 0.
        device: Where the receiver runs, such as cuda.
        chunk_windows: Windows at a time.
    """

    recording: str | None = None
    out: str | None = None
    receiver: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    threshold: float | None = None
    false_alarm: float | None = None
    num_active: int | None = None
    seed: int = 0
    noise_power: float | None = None
    estimate_noise: bool = False
    blind: bool = False
    num_antennas: int | None = None
    offset_bits: bool | None = None
    captures: list[str] | None = None
    window_length: int | None = None
    first_sample: int | None = None
    window_step: int | None = None
    num_windows: int | None = None
    plot: bool | str = False
    plot_window: int = 0
    device: str = "cpu"
    chunk_windows: int = 32

    def __post_init__(self) -> None:
        require(self.recording, "the recording is missing; expected a .npz or .mat file")
        require(self.out, "--out is missing; expected the result's path, such as result.npz")
        require(
            None in (self.threshold, self.false_alarm), "give threshold or false_alarm, not both"
        )
        require(
            self.noise_power is None or not self.estimate_noise,
            "give noise_power or estimate_noise, not both",
        )
        require(
            self.num_active is None or self.false_alarm,
            "num_active has no effect without false_alarm",
        )
        if self.false_alarm is not None:
            require_number("false_alarm", self.false_alarm, 0, 1, strict=True)
        require_count("chunk_windows", self.chunk_windows)
        require_count("plot_window", self.plot_window, 0)
        require(
            self.captures is None or self.window_length is not None, "captures need window_length"
        )
        for name in _CAPTURE_SETTINGS:
            require(
                self.captures or getattr(self, name) is None,
                f"{name} has no effect without captures",
            )


def run(words: list[str]) -> None:
    """Run a receiver on a recording, and write the result."""
    parser = new_parser(
        "detect",
        "Say who sent in a recording, when, and over which channels.",
        "RECORDING --out RESULT [--receiver NAME] [--SETTING VALUE ...]",
    )
    parser.add_class_arguments(_Detection, instantiate=False)
    parsed, arguments = parse(parser, words, bare=True)
    require(
        len(arguments.bare) <= 1,
        f"expected one recording, got {' '.join(arguments.bare)}; SigMF files go after --captures",
    )
    parsed.recording = arguments.bare[0] if arguments.bare else parsed.recording
    settings = _Detection(**parsed.as_dict())
    name = settings.receiver or ("vb" if settings.blind else "evidence")
    inputs = [str(settings.recording), name, *map(str, arguments.files)]
    out = writable(str(settings.out), SUFFIXES, inputs)
    picture = None
    if settings.plot:
        path = out.with_suffix(".png") if settings.plot is True else settings.plot
        picture = writable(path, (".png", ".pdf", ".svg"), inputs)
    module = _receiver(name, settings)
    observation = _observation(settings)
    require(
        settings.plot_window < len(observation),
        f"plot_window must be below the recording's {len(observation)} windows",
    )
    result = ResultFile(out, observation)
    _detect(module, observation, settings, result)

    with ExitStack() as stack:  # the picture appears only if the result does
        if picture is not None:
            _draw(
                result,
                module,
                f"{name}, window {settings.plot_window}",
                settings.plot_window,
                stack.enter_context(atomic(picture)),
            )
        result.write(module.threshold, observation.noise_power.cpu().numpy())
    count = int(result.arrays["active"].sum())
    print(
        f"{name}: {count} detections in {len(observation)} windows; wrote {out}"
        + (f" and {picture}" if picture else "")
    )


def _receiver(name: str, settings: _Detection) -> Receiver:
    threshold = {} if settings.threshold is None else {"threshold": settings.threshold}
    module = receiver(name, **settings.options | threshold)
    require(not module.reads_truth, f"{name} reads the truth, so it runs only in gfra eval")
    return module.to(usable_device(settings.device))


def _observation(settings: _Detection) -> Observation:
    received = None
    if settings.captures is not None:
        cut = {k: v for k in _CAPTURE_SETTINGS if (v := getattr(settings, k)) is not None}
        received = read_captures(settings.captures, **cut)
    observation = read_recording(
        str(settings.recording),
        received=received,
        noise_power="unknown" if settings.estimate_noise else settings.noise_power,
        blind=settings.blind,
        num_antennas=settings.num_antennas,
        offset_bits=settings.offset_bits,
    )
    if settings.estimate_noise:
        observation = estimate_noise(observation)
        noise = observation.noise_power
        print(
            f"estimated noise_power: {noise.min():.3g} to {noise.max():.3g} over the APs",
            file=sys.stderr,
        )
    check_power(observation)
    return observation


@torch.no_grad()
def _detect(
    module: Receiver, observation: Observation, settings: _Detection, result: ResultFile
) -> None:
    if settings.false_alarm is not None:
        some = spread_windows(observation, _CALIBRATION_WINDOWS)
        with progress_bar("windows simulated for the threshold") as report:
            module.threshold = calibrate_threshold(
                module,
                some.to(settings.device),
                settings.false_alarm,
                num_active=settings.num_active,
                seed=settings.seed,
                progress=report,
            )
        print(
            f"threshold for {settings.false_alarm:g} false alarms: {module.threshold:.4g}",
            file=sys.stderr,
        )
    with progress_bar("windows") as report:
        for first in range(0, len(observation), settings.chunk_windows):
            chunk = observation[first : first + settings.chunk_windows]
            try:
                result.add(first, module(chunk.to(settings.device)))
            except InputError as error:
                raise InputError(f"from window {first} on: {error}" if first else error) from error
            report(first + len(chunk), len(observation))


def _draw(result: ResultFile, module: Receiver, title: str, window: int, path: Path) -> None:
    from gfra_torch.plots.style import literal  # Matplotlib loads only when it is needed
    from gfra_torch.plots.window_picture import window_picture

    score, offset = (result.arrays[name][window] for name in ("score", "offset"))
    window_picture(score, offset, module.threshold, result.codebook, literal(title)).savefig(
        path, dpi=150
    )
