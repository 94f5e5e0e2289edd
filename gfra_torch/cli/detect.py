"""`gfra detect`."""

import sys
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gfra_torch.air.profiles import Profile
from gfra_torch.catalog import DETECTORS, receiver
from gfra_torch.cli.parsing import new_parser, parse
from gfra_torch.cli.recording_settings import RecordingSettings, with_recording
from gfra_torch.cli.terminal import progress_bar
from gfra_torch.data.observation import Observation, spread_windows
from gfra_torch.diagnosis.fit import check_fit
from gfra_torch.diagnosis.noise import estimate_noise, power_misfit
from gfra_torch.errors import InputError, InputWarning, require, require_count, require_number
from gfra_torch.files.paths import atomic, writable
from gfra_torch.files.recordings.recording import read_packet_format, read_recording
from gfra_torch.files.recordings.result import SUFFIXES, ResultFile
from gfra_torch.metrics.calibration import calibrate_threshold
from gfra_torch.packets.receiver import PacketReceiver
from gfra_torch.receivers.base import Receiver
from gfra_torch.receivers.robust import Robust
from gfra_torch.site.matching import require_same_aps
from gfra_torch.site.model import Site
from gfra_torch.site.receiver import SiteReceiver
from gfra_torch.tensors import usable_device

# The most windows whose gains the threshold is set on; only these move to the device at once.
_CALIBRATION_WINDOWS = 1024


@dataclass(frozen=True)
class _Detection(RecordingSettings):
    """Settings of the detection.

    Args:
        out: The result: .npz, .mat, or a .csv of detections.
        receiver: A name from the list below, or a checkpoint's path. By default evidence, or vb
            when blind.
        options: The receiver's own, such as --options.num_iterations 50.
        site: What gfra fit wrote. The recording then needs only samples and pilots.
        decode: Deliver the packets that follow the windows.
        links_per_ap: Each AP keeps this many of its strongest UEs, and counts the rest as noise.
        threshold: On the score, in place of 0.
        false_alarm: Set the threshold for this rate, by simulating these pilots and gains.
        num_active: Senders in a window, for false_alarm. By default it is estimated.
        profile: The delays to simulate for false_alarm. By default there are none.
        seed: Of that simulation.
        blind: Run without gains.
        plot: Draw one window, beside the result or to this .png, .pdf or .svg file.
        plot_window: Which one, from 0.
        chunk_windows: Windows at a time.
    """

    out: str | None = None
    receiver: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    site: str | None = None
    decode: bool = False
    links_per_ap: int | None = None
    threshold: float | None = None
    false_alarm: float | None = None
    num_active: int | None = None
    profile: Profile | None = None
    seed: int = 0
    blind: bool = False
    plot: bool | str = False
    plot_window: int = 0
    chunk_windows: int = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.out, "--out is missing; expected the result's path, such as result.npz")
        require(
            None in (self.threshold, self.false_alarm), "give threshold or false_alarm, not both"
        )
        for name in ("num_active", "profile"):
            require(
                getattr(self, name) is None or self.false_alarm,
                f"{name} has no effect without false_alarm",
            )
        if self.false_alarm is not None:
            require_number("false_alarm", self.false_alarm, 0, 1, strict=True)
        require_count("chunk_windows", self.chunk_windows)
        require_count("plot_window", self.plot_window, 0)
        require(not (self.decode and self.blind), "decoding needs gains, or a site")
        if self.site is not None:
            require(
                self.receiver in (None, "robust"), "a site runs with robust; leave receiver out"
            )
            for name in ("blind", "estimate_noise", "noise_power", "links_per_ap"):
                require(not getattr(self, name), f"{name} has no effect with a site")


def run(words: list[str]) -> None:
    """Run a receiver on a recording, and write the result."""
    parser = new_parser(
        "detect",
        "Say who sent in a recording, when, over which channels, and what.",
        "RECORDING --out RESULT [--receiver NAME] [--SETTING VALUE ...]",
        {"Receivers": DETECTORS},
    )
    parser.add_class_arguments(_Detection, instantiate=False)
    parsed, arguments = parse(parser, words, bare=True)
    settings = _Detection(**with_recording(parsed, arguments))
    name = settings.site or settings.receiver or ("vb" if settings.blind else "evidence")
    inputs = [str(settings.recording), name, *map(str, arguments.files)]
    out = writable(str(settings.out), SUFFIXES, inputs)
    picture = None
    if settings.plot:
        path = out.with_suffix(".png") if settings.plot is True else settings.plot
        picture = writable(path, (".png", ".pdf", ".svg"), inputs)
    module = _receiver(name, settings)
    observation = _observation(settings, module)
    require(
        settings.plot_window < len(observation),
        f"plot_window must be below the recording's {len(observation)} windows",
    )
    result = ResultFile(out, observation, isinstance(module, Robust), settings.decode)
    if settings.false_alarm is not None:
        _calibrate(module, observation, settings)
    _detect(PacketReceiver(module) if settings.decode else module, observation, settings, result)
    _check(module, observation, settings, result)
    with ExitStack() as stack:  # the picture appears only if the result does
        if picture is not None:
            title, draft = (
                f"{name}, window {settings.plot_window}",
                stack.enter_context(atomic(picture)),
            )
            _draw(result, module, title, settings.plot_window, draft)
        result.write(module.threshold, observation.noise_power.cpu().numpy())
    found = f"{result.arrays['active'].sum()} detections"
    if settings.decode:
        found += f" and {result.arrays['delivered'].sum()} packets"
    print(
        f"{name}: {found} in {len(observation)} windows; wrote {out}"
        + (f" and {picture}" if picture else "")
    )


def _receiver(name: str, settings: _Detection) -> Receiver:
    if settings.site is not None:
        Site.load(name)  # refuses any other file, with what it is
    threshold = {} if settings.threshold is None else {"threshold": settings.threshold}
    module = receiver(name, **settings.options | threshold)
    require(not module.reads_truth, f"{name} reads the truth, so it runs only in gfra eval")
    return module.to(usable_device(settings.device))


def _observation(settings: _Detection, module: Receiver) -> Observation:
    path, site = str(settings.recording), module.site if isinstance(module, SiteReceiver) else None
    block = read_packet_format(path).block_length if settings.decode and settings.captures else 0
    received = data = None
    if (captures := settings.opened_captures(block)) is not None:
        received, data = np.split(captures.whole(), [captures.length - block], 2)
    observation = read_recording(
        path,
        received=received,
        noise_power="unknown" if settings.estimate_noise or site else settings.noise_power,
        blind=settings.blind or site is not None,
        num_antennas=settings.num_antennas
        or (site.num_antennas if site and path.endswith(".mat") else None),
        offset_bits=settings.offset_bits,
        packets=settings.decode,
        received_data=data if block else None,
    )
    if isinstance(module, SiteReceiver):
        observation = module.informed(observation)
        require_same_aps(module, observation)
    if settings.links_per_ap is not None:
        observation = observation.strongest(settings.links_per_ap)
    if settings.estimate_noise:
        observation = estimate_noise(observation)
        noise = observation.noise_power
        print(
            f"estimated noise_power: {noise.min():.3g} to {noise.max():.3g} over the APs",
            file=sys.stderr,
        )
    if found := power_misfit(observation, isinstance(module, Robust)):
        warnings.warn(found, InputWarning, stacklevel=1)
    return observation


def _calibrate(module: Receiver, observation: Observation, settings: Any) -> None:
    some = spread_windows(observation, _CALIBRATION_WINDOWS).to(settings.device)
    options = {name: getattr(settings, name) for name in ("num_active", "seed", "profile")}
    with progress_bar("windows simulated for the threshold") as report:
        module.threshold = calibrate_threshold(
            module, some, settings.false_alarm, progress=report, **options
        )
    print(
        f"threshold for {settings.false_alarm:g} false alarms: {module.threshold:.4g}",
        file=sys.stderr,
    )


@torch.no_grad()
def _detect(
    module: torch.nn.Module, observation: Observation, settings: _Detection, result: ResultFile
) -> None:
    # A city's windows are taken fewer at a time.
    size = max(1, min(settings.chunk_windows, 2**12 // observation.received.shape[1]))
    with progress_bar("windows") as report:
        for first in range(0, len(observation), size):
            chunk = observation[first : first + size]
            try:
                result.add(first, module(chunk.to(settings.device)))
            except InputError as error:
                raise InputError(f"from window {first} on: {error}" if first else error) from error
            report(first + len(chunk), len(observation))


def _check(
    module: Receiver, observation: Observation, settings: _Detection, result: ResultFile
) -> None:
    """Warn of a misfit, or else of many windows that did not settle."""
    if check_fit(spread_windows(observation, 16).to(settings.device), module):
        return
    unsettled = np.flatnonzero(~result.arrays["settled"])
    if len(unsettled) > max(1, len(observation) / 10):
        warnings.warn(
            f"{len(unsettled)} of {len(observation)} windows did not settle, the first being "
            f"window {unsettled[0]}; their decisions are less sure",
            InputWarning,
            stacklevel=1,
        )


def _draw(result: ResultFile, module: Receiver, title: str, window: int, path: Path) -> None:
    from gfra_torch.plots.style import literal  # Matplotlib loads only when it is needed
    from gfra_torch.plots.window_picture import window_picture

    score, offset = (result.arrays[name][window] for name in ("score", "offset"))
    window_picture(score, offset, module.threshold, result.codebook, literal(title)).savefig(
        path, dpi=150
    )
