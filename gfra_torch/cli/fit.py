"""`gfra fit`."""

import dataclasses
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

from gfra_torch.cli.recording_settings import RecordingSettings, with_recording
from gfra_torch.cli.terminal import progress_bar
from gfra_torch.core.devices import usable_device
from gfra_torch.core.errors import require, warn
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import called
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.io.command_line import new_parser, parse
from gfra_torch.io.paths import atomic, existing, writable
from gfra_torch.io.recordings.recording import RecordingParts, states_noise_power
from gfra_torch.pipeline.dc_offset import DcOffsets, dc_offsets
from gfra_torch.pipeline.diagnosis.antennas import Selection
from gfra_torch.pipeline.diagnosis.aps import say_removed
from gfra_torch.pipeline.diagnosis.examination import examine
from gfra_torch.pipeline.diagnosis.health import wrong_levels
from gfra_torch.pipeline.diagnosis.noise import noise_of
from gfra_torch.planning.site.fitting import NUM_PASSES, fit_site
from gfra_torch.planning.site.model import Site
from gfra_torch.planning.site.prior import SiteReceiver

_NAMED = 20
# A site's receivers adapt to a stated noise power that is no further off than this.
_TOLERATED_DB = 2.5
# A faulty AP's learned gains say little, so it takes more windows to see what it does hear.
_CHECKED_WINDOWS = 128


@dataclass(frozen=True)
class _Fitting(RecordingSettings):
    """Settings of the fit.

    Args:
        out: The site, a .safetensors file.
        site: A saved site to update with this traffic. It may be the same file as out.
        num_passes: Over the traffic.
        plot: Draw the learned gains and the APs' health, beside the site or to this .png, .pdf or
            .svg file.
    """

    out: str | None = None
    site: str | None = None
    num_passes: int = NUM_PASSES
    plot: bool | str = True


@dataclass(frozen=True)
class _Traffic:
    """The traffic. Where it states no noise power, that of a site to update stands in."""

    parts: RecordingParts
    device: str
    site: Site | None
    offsets: DcOffsets | None
    antennas: Selection | None = None

    def __iter__(self) -> Iterator[Observation]:
        for part in self.parts:
            if self.offsets is not None:
                part = self.offsets(part)
            if self.antennas is not None:
                part = self.antennas(part)
            if self.site is not None:
                self.site.require_same(part)
                part = part.with_noise(self.site.noise_power)
            yield part.to(self.device)


def run(words: list[str]) -> None:
    """Learn a site from a recording, and write it."""
    parser = new_parser(
        "fit",
        "Learn each link's gain and delays, each UE's activity and, if it is missing, the noise "
        "power, from a recording with no gains and no labels.",
        "RECORDING --out SITE.safetensors [--SETTING VALUE ...]",
    )
    parser.add_class_arguments(_Fitting, instantiate=False)
    parsed, arguments = parse(parser, words, bare=True)
    settings = called(_Fitting, with_recording(parsed, arguments))
    require(settings.out, "--out is missing; expected the site's path, such as site.safetensors")
    path = existing(str(settings.recording), "recording")
    inputs = [str(path), *map(str, arguments.files)]
    out = writable(str(settings.out), [".safetensors"], inputs)
    picture = None
    if settings.plot:
        drawn = out.with_suffix(".png") if settings.plot is True else settings.plot
        picture = writable(drawn, (".png", ".pdf", ".svg"), inputs)
    device = usable_device(settings.device)
    start = None if settings.site is None else Site.load(settings.site)
    unknown = settings.estimate_noise or (
        settings.noise_power is None and not states_noise_power(path)
    )
    captures, grid = settings.opened_captures(start, with_gains=False)
    parts = RecordingParts(
        path,
        noise_power="unknown" if unknown else settings.noise_power,
        num_antennas=settings.num_antennas,
        offset_bits=settings.offset_bits,
        captures=captures,
        waveform=grid,
    )
    offsets = None if settings.keep_dc else dc_offsets(parts)
    if offsets is not None:
        say_removed(offsets)
    traffic = _Traffic(parts, settings.device, start if unknown else None, offsets)
    first = next(iter(traffic))
    if unknown and start is None:
        first = first.with_noise(noise_of(first, Robust().use_backend(settings.backend)))
    # A fitted site explains wrong pilots too, so the usual mistakes are looked for beforehand.
    findings = examine(first, Robust().use_backend(settings.backend).to(device), keep_dc=True)
    levels = wrong_levels(*findings.levels.in_db(first), _TOLERATED_DB)
    if levels and not unknown:
        warn(f"{levels}. The site learns the noise power too")
        unknown = True
    antennas = Selection(findings.sound_antennas, True, findings.levels(first).noise_power)
    traffic = dataclasses.replace(traffic, antennas=antennas)
    diagnosis = dataclasses.replace(findings.diagnosis, levels=None)
    with progress_bar("windows, over all passes") as report:
        site = fit_site(
            traffic,
            start=start,
            estimate_noise=unknown,
            num_passes=settings.num_passes,
            progress=report,
            backend=settings.backend,
        )
    if not diagnosis.misfit:
        fitted = SiteReceiver(site).use_backend(settings.backend).to(device)
        first = first.with_noise(site.noise_power) if unknown else first
        diagnosis = examine(fitted.informed(first), fitted, num_windows=_CHECKED_WINDOWS).diagnosis
    if message := diagnosis.message(models_delays=True):
        warn(message)
    with ExitStack() as stack:  # the picture appears only if the site does
        if picture is not None:
            site.figure(diagnosis.health).savefig(stack.enter_context(atomic(picture)), dpi=150)
        site.save(out)
    _say(site, unknown)
    print(f"{site}; wrote {out}" + (f" and {picture}" if picture else ""))


def _say(site: Site, estimated_noise: bool) -> None:
    if estimated_noise:
        low, high = site.noise_power.aminmax()
        print(f"estimated noise_power: {low:.3g} to {high:.3g} over the APs", file=sys.stderr)
    if rare := site.rarely_heard:
        named = ", ".join(map(str, rare[:_NAMED])) + ", …" * (len(rare) > _NAMED)
        print(
            f"{len(rare)} UEs were heard too rarely to learn (from 0: {named}). They are still "
            "detected, less surely; add traffic with --site"
        )
