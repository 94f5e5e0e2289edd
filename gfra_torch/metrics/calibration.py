"""Setting a threshold for a false-alarm rate, by simulating the user's own pilots and gains."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from gfra_torch.air.profiles import Profile
from gfra_torch.data.observation import Observation, spread_windows
from gfra_torch.errors import InputError, plain_numbers, require, require_count, require_number
from gfra_torch.metrics.histogram import Histogram
from gfra_torch.receivers.base import UNHEARD
from gfra_torch.receivers.evidence import Evidence
from gfra_torch.receivers.robust import Robust
from gfra_torch.seeds import Draw, complex_normal, uniform
from gfra_torch.simulation.channel import Links, choose_active, transmit
from gfra_torch.simulation.delays import draw_delays
from gfra_torch.simulation.deployment import Deployment
from gfra_torch.simulation.settings.system import Settings

# Enough to set the rate within about 20 %, 19 times in 20.
_EXPECTED_FALSE_ALARMS = 150
_CHUNK, _LOAD_WINDOWS, _MAX_WINDOWS = 32, 128, 10**6


@plain_numbers
@torch.no_grad()
def calibrate_threshold(
    receiver: nn.Module,
    observation: Observation,
    false_alarm: float,
    *,
    num_active: int | None = None,
    num_windows: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    profile: Profile | None = None,
) -> float:
    """The value for `receiver.threshold` at which this share of the silent UEs is reported.

    It simulates Rayleigh fading and white noise under the observation's pilots and gains.

    Args:
        num_active: Senders in each simulated window. By default, as many as `evidence` or
            `robust` finds in the observation's windows: the false-alarm rate depends on the load.
        num_windows: How many to simulate. By default, enough for 150 false alarms.
        progress: Called with the windows done and their total.
        profile: Add this world's delay spread, timing error and carrier offset, at 1 MHz.
    """
    require_number("false_alarm", false_alarm, 0, 1, strict=True)
    require(
        not getattr(receiver, "reads_truth", False), "a genie or a bound has no threshold to set"
    )
    observation = getattr(receiver, "informed", lambda same: same)(observation)
    world = Settings(num_antennas=observation.received.shape[-1], profile=profile)
    if observation.snr is None:
        raise InputError(
            "false_alarm simulates the gains, so it needs them; when blind, set threshold"
        )
    num_ues = observation.codebook.num_ues
    loads = _loads(receiver, observation, num_active)
    silent = num_ues - float(loads.double().mean())
    require(silent > 0, "false_alarm needs silent UEs, but all are active; lower num_active")
    if num_windows is None:
        num_windows = max(2 * _CHUNK, math.ceil(_EXPECTED_FALSE_ALARMS / (false_alarm * silent)))
        require(
            num_windows <= _MAX_WINDOWS,
            f"false_alarm {false_alarm:g} would take {num_windows:,} simulated windows, above the "
            f"limit of {_MAX_WINDOWS:,}; choose a higher rate",
        )
    require_count("num_windows", num_windows)
    require(
        num_windows * silent * false_alarm >= 1,
        f"{num_windows} windows hold too few silent UEs for false_alarm {false_alarm:g}",
    )
    scores = Histogram.empty()
    for index, first in enumerate(range(0, num_windows, _CHUNK)):
        count, draw = min(_CHUNK, num_windows - first), Draw(seed, "calibration", index)
        simulated, active = _simulate(observation, world, loads, count, draw)
        scores += Histogram.of(receiver(simulated).score.cpu().numpy(), ~active.numpy(), False)
        if progress is not None:
            progress(first + count, num_windows)
    return max(scores.threshold(false_alarm), UNHEARD / 2)


def _loads(receiver: nn.Module, observation: Observation, num_active: int | None) -> Tensor:
    """Numbers of senders to draw from."""
    if num_active is not None:
        require_count("num_active", num_active, 0)
        return torch.tensor([num_active], device="cpu")
    some = spread_windows(observation, _LOAD_WINDOWS)
    with some.received.device:
        counter = Robust() if isinstance(receiver, Robust) else Evidence()
    scores = [counter(some[first : first + _CHUNK]).score for first in range(0, len(some), _CHUNK)]
    return torch.cat(scores).sigmoid().sum(1).round().long().cpu()


def _simulate(
    observation: Observation, world: Settings, loads: Tensor, count: int, draw: Draw
) -> tuple[Observation, Tensor]:
    """Fresh windows like some of the observation's, drawn on the CPU, and who sent in them."""
    generator, num_ues = draw.generator("activity"), observation.codebook.num_ues
    with torch.device("cpu"):
        like = observation[torch.randint(len(observation), (count,), generator=generator)]
        load = loads[torch.randint(len(loads), (count, 1), generator=generator)]
        own: Any = like.cpu().double()
        ranks = uniform(generator, count, num_ues)
        if (prior := own.activity_probability) is not None:  # likelier UEs come first
            ranks = (ranks / prior.where(~prior.isnan(), load / num_ues)).where(prior != 1, -1)
        active = choose_active(ranks, load)
        site = Deployment(own.snr, neighbours=own.links)
        world = dataclasses.replace(world, num_ues=num_ues, num_active=0)
        links = Links(
            own.snr, draw_delays(world, site, count, draw.generator("air")), None, own.links
        )
        received = transmit(own.codebook, links, active, draw, world, own.known_offset).received
        if own.extra_noise is not None:
            more = complex_normal(draw.generator("far"), *received.shape)
            received = received + own.extra_noise.sqrt()[..., None, None] * more
    return dataclasses.replace(
        like, received=received.to(like.received), received_data=None
    ), active
