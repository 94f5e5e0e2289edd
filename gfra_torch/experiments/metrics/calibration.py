"""Setting a threshold for a false-alarm rate, by simulating the user's own pilots and gains."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from gfra_torch.channel.delay_statistics import Profile
from gfra_torch.core.errors import InputError, require, require_count, warn
from gfra_torch.core.observation import Observation, spread_windows
from gfra_torch.core.options import CountOrZero, Rate, checked
from gfra_torch.core.seeds import Draw
from gfra_torch.detection.chunked import request_of
from gfra_torch.detection.decision import UNHEARD
from gfra_torch.detection.detector import declared, run
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.receiver import as_helper
from gfra_torch.experiments.metrics.tally import Histogram, in_question
from gfra_torch.pipeline.dc_offset import DcOffsets
from gfra_torch.pipeline.diagnosis.findings import Findings
from gfra_torch.pipeline.stages import as_pipeline
from gfra_torch.pipeline.wrapper import require_memoryless
from gfra_torch.simulation.likeness import windows_like

# Enough to set the rate within about 20 %, 19 times in 20.
_EXPECTED_FALSE_ALARMS = 150
_CHUNK, _LINKS_AT_ONCE = 32, 2**22
_LOAD_WINDOWS = 128
_MAX_WINDOWS = 10**6


@checked
@torch.no_grad()
def calibrate_threshold(
    receiver: nn.Module,
    observation: Observation,
    false_alarm: Rate,
    *,
    num_active: CountOrZero | None = None,
    num_windows: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    profile: Profile | None = None,
) -> float:
    """The value for `receiver.threshold` at which this share of the silent UEs is reported.

    It simulates Rayleigh fading and white noise under the observation's pilots and gains, and
    passes them through the receiver's front end. The gains of links that the observation has left
    out are guessed.

    Args:
        num_active: Senders in each simulated window, beside any scheduled ones. By default, as
            many as `evidence` or `robust` finds in the observation's windows: the false-alarm rate
            depends on the load.
        num_windows: How many to simulate. By default, enough for 150 false alarms.
        progress: Called with the windows done and their total.
        profile: Add this profile's delay spread, timing error and carrier offset. A single
            carrier is taken to have 1 MHz.

    Example:
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_aps=8, num_ues=40, num_active=4).sample(2)
        >>> receiver = gfra.receiver("evidence")
        >>> receiver.threshold = gfra.calibrate_threshold(receiver, batch.observation, 0.1)
        >>> receiver.threshold < 0  # so lax a rate reports even unlikely UEs
        True
    """
    require(not declared(receiver).reads_truth, "a genie or a bound has no threshold to set")
    require_memoryless(receiver, "a calibration; set the threshold of its receiver")
    pipeline = as_pipeline(receiver)
    if pipeline.decoder is not None:
        warn("false_alarm simulates no packets, so it holds for the detector before decoding")
    observation = pipeline.informed(observation)
    if observation.snr is None:
        raise InputError(
            "false_alarm simulates the gains, so it needs them; when blind, set threshold"
        )
    # The simulated radios are sound, so they are made like the mended ones, and need no mending.
    all_steps, detector = pipeline.fitted_to(observation).stages()
    steps = [step for step in all_steps if not isinstance(step, Findings | DcOffsets)]
    for step in all_steps:
        observation = step(observation) if isinstance(step, Findings | DcOffsets) else observation
    assert observation.snr is not None
    loads = _loads(detector, observation, num_active)
    may_send = observation.codebook.num_ues - _number_with_prior(observation, 0)
    silent = may_send - float(loads.double().mean())
    remedy = "set num_active" if num_active is None else "lower num_active"
    require(silent > 0, f"false_alarm needs silent UEs, but all are active; {remedy}")
    if num_windows is None:
        num_windows = max(2 * _CHUNK, math.ceil(_EXPECTED_FALSE_ALARMS / (false_alarm * silent)))
        require(
            num_windows <= _MAX_WINDOWS,
            f"false_alarm {false_alarm:g} would take {num_windows:,} simulated windows, above the "
            f"limit of {_MAX_WINDOWS:,}; choose a higher rate",
        )
    require_count("num_windows", num_windows, 1, _MAX_WINDOWS)
    require(
        num_windows * silent * false_alarm >= 1,
        f"{num_windows} windows hold too few silent UEs for false_alarm {false_alarm:g}; leave "
        "num_windows out",
    )
    scores = Histogram.empty()
    size = max(1, min(_CHUNK, _LINKS_AT_ONCE // observation.snr[0].numel()))
    for index, first in enumerate(range(0, num_windows, size)):
        count = min(size, num_windows - first)
        draw = Draw(seed, "calibration", index)
        simulated, active = windows_like(observation, loads, count, draw, profile)
        for step in steps:
            simulated = step(simulated)
        is_silent = in_question(active, simulated)[1].numpy()
        scores += Histogram.of(run(detector, simulated).score.cpu().numpy(), is_silent, False)
        if progress is not None:
            progress(first + count, num_windows)
    return max(scores.threshold(false_alarm), UNHEARD / 2)


def _number_with_prior(observation: Observation, probability: int) -> int:
    """The most UEs that have this activity probability in one window."""
    prior = observation.activity_probability
    return 0 if prior is None else int((prior == probability).sum(1).max())


def _loads(detector: nn.Module, observation: Observation, num_active: int | None) -> Tensor:
    """Numbers of senders to draw from, with the scheduled ones."""
    if num_active is not None:
        require_count("num_active", num_active, 0)
        return torch.tensor([num_active + _number_with_prior(observation, 1)], device="cpu")
    some = spread_windows(observation, _LOAD_WINDOWS)
    with some.received.device:
        counter = Robust() if declared(detector).models_delays() else Evidence()
    as_helper(counter, request_of(detector).for_helpers())
    scores = [counter(some[first : first + _CHUNK]).score for first in range(0, len(some), _CHUNK)]
    return torch.cat(scores).sigmoid().sum(1).round().long().cpu()
