"""The recording of `gfra detect`, as its receiver is to see it."""

import sys

import numpy as np

from gfra_torch.cli.detect_settings import DetectSettings
from gfra_torch.core.errors import require, warn
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import fields_of
from gfra_torch.io.recordings.recording import read_recording, states_gains, states_noise_power
from gfra_torch.pipeline.diagnosis.aps import without_dc
from gfra_torch.pipeline.diagnosis.noise import estimate_noise
from gfra_torch.pipeline.front_end import dropouts, ignore_dropouts
from gfra_torch.planning.site.site_model import Site
from gfra_torch.runtime.execution import Request


def read_observation(settings: DetectSettings, site: Site | None, packets: bool) -> Observation:
    """The samples, with gains and a noise power unless a site knows them."""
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
    unstated = site is not None and not states_noise_power(path)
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
        observation = without_dc(observation)
    if site is not None and unstated:
        site.require_same(observation)
        observation = observation.with_noise(site.noise_power)
    if settings.estimate_noise:
        request = Request(settings.backend).for_helpers(settings.device)
        observation = estimate_noise(observation, request.backend)
        low, high = observation.noise_power.aminmax()
        print(f"estimated noise_power: {low:.3g} to {high:.3g} over the APs", file=sys.stderr)
    return observation


def without_dropouts(observation: Observation) -> Observation:
    """`ignore_dropouts`, with a word on them."""
    lost = dropouts(observation).sum(0)
    if lost.any():
        warn(
            f"received is all zero at AP {int(lost.argmax())} (from 0) in {int(lost.max())} of "
            f"{len(observation)} windows; an AP has no say in such a window"
        )
    return ignore_dropouts(observation)
