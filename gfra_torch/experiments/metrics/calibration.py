"""Setting a threshold for a false-alarm rate, by simulating the user's own windows or scenario."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from gfra_torch.channel.delay_statistics import Profile
from gfra_torch.core.errors import require, require_count, warn
from gfra_torch.core.observation import Observation, require_observation, spread_windows
from gfra_torch.core.options import CountOrZero, Rate, checked
from gfra_torch.core.seeds import Draw
from gfra_torch.core.tensors import TINY
from gfra_torch.detection.chunked import request_of
from gfra_torch.detection.decision import UNHEARD
from gfra_torch.detection.detector import declared, run
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.ep.unknown_gains import UnknownGains
from gfra_torch.detection.receiver import as_helper
from gfra_torch.experiments.metrics.tally import Histogram, in_question
from gfra_torch.pipeline.dc_offset import DcOffsets
from gfra_torch.pipeline.diagnosis.findings import Findings
from gfra_torch.pipeline.front_end import window_alone
from gfra_torch.pipeline.stages import Pipeline, as_pipeline
from gfra_torch.pipeline.wrapper import require_memoryless
from gfra_torch.simulation.likeness import windows_like
from gfra_torch.simulation.scenario import Scenario

# Enough to set the rate within about 20 %, 19 times in 20.
_EXPECTED_FALSE_ALARMS = 150
_CHUNK, _LINKS_AT_ONCE = 32, 2**22
_LOAD_WINDOWS = 128
_MAX_WINDOWS = 10**6


class _Trials(NamedTuple):
    """Where the scores of silent UEs come from.

    Attributes:
        draw: From a count and a chunk's index, to windows and who sent in them.
        num_silent: In the mean window.
    """

    receiver: nn.Module
    draw: Callable[[int, int], tuple[Observation, Tensor]]
    num_silent: float
    chunk_windows: int


@checked
@torch.no_grad()
def calibrate_threshold(
    receiver: nn.Module,
    observation: Observation | Scenario,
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
    out are guessed. Without gains, the simulated senders get those that `unknown-gains` infers.

    Args:
        observation: Or a scenario, whose own windows are then drawn, through any stages of yours.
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
    if isinstance(observation, Scenario):
        require(
            num_active is None and profile is None,
            "num_active and profile have no effect on a scenario, which has its own",
        )
        trials = _of_scenario(pipeline, observation, seed)
    else:
        trials = _like_observation(pipeline, observation, seed, num_active, profile)
    silent = trials.num_silent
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
    for index, first in enumerate(range(0, num_windows, trials.chunk_windows)):
        count = min(trials.chunk_windows, num_windows - first)
        simulated, active = trials.draw(count, index)
        is_silent = in_question(active, simulated)[1].numpy()
        scores += Histogram.of(
            run(trials.receiver, simulated).score.cpu().numpy(), is_silent, False
        )
        if progress is not None:
            progress(first + count, num_windows)
    return max(scores.threshold(false_alarm), UNHEARD / 2)


def _of_scenario(pipeline: Pipeline, scenario: Scenario, seed: int) -> _Trials:
    def draw(count: int, index: int) -> tuple[Observation, Tensor]:
        batch = scenario.sample(count, seed, split="calibration", index=index)
        return window_alone(batch.observation).to(device), batch.truth.active

    device = next((weight.device for weight in pipeline.state_dict().values()), "cpu")
    size = _chunk_windows(scenario.num_aps * (scenario.links_per_ap or scenario.num_ues))
    observation, active = draw(size, 0)
    silent = float(in_question(active, observation)[1].sum(1).double().mean())
    steps, detector = pipeline.stages()
    return _Trials(Pipeline(detector, steps), draw, silent, size)


def _like_observation(
    pipeline: Pipeline,
    observation: Observation,
    seed: int,
    num_active: int | None,
    profile: Profile | None,
) -> _Trials:
    require_observation(observation)
    observation = pipeline.informed(observation)
    # The simulated radios are sound, so they are made like the mended ones, and need no mending.
    all_steps, detector = pipeline.fitted_to(observation).stages()
    steps = [step for step in all_steps if not isinstance(step, Findings | DcOffsets)]
    for step in all_steps:
        observation = step(observation) if isinstance(step, Findings | DcOffsets) else observation
    is_blind = observation.snr is None
    if is_blind:  # `unknown-gains` may have fitted the noise power
        observation = spread_windows(declared(detector).informed(observation), _LOAD_WINDOWS)
    if is_blind or num_active is None:
        belief, link_snr = _senders(detector, observation)
        loads = belief.sum(1).round().long()
    if is_blind:
        observation = _with_gains_of(observation, belief, link_snr, seed)
    if num_active is not None:
        loads = torch.tensor([num_active + _number_with_prior(observation, 1)], device="cpu")

    def draw(count: int, index: int) -> tuple[Observation, Tensor]:
        address = Draw(seed, "calibration", index)
        simulated, active = windows_like(observation, loads, count, address, profile)
        return simulated.without_gains() if is_blind else simulated, active

    assert observation.snr is not None
    may_send = observation.codebook.num_ues - _number_with_prior(observation, 0)
    silent = may_send - float(loads.double().mean())
    return _Trials(
        Pipeline(detector, steps), draw, silent, _chunk_windows(observation.snr[0].numel())
    )


def _chunk_windows(num_links: int) -> int:
    return max(1, min(_CHUNK, _LINKS_AT_ONCE // num_links))


def _number_with_prior(observation: Observation, probability: int) -> int:
    """The most UEs that have this activity probability in one window."""
    prior = observation.activity_probability
    return 0 if prior is None else int((prior == probability).sum(1).max())


def _senders(detector: nn.Module, observation: Observation) -> tuple[Tensor, Tensor]:
    """In some windows: each UE's probability [batch, ue], and any inferred ρ [batch, ap, ue]."""
    some = spread_windows(observation, _LOAD_WINDOWS)
    delays = declared(detector).models_delays()
    with some.received.device:
        finder = UnknownGains() if some.snr is None else Robust() if delays else Evidence()
    as_helper(finder, request_of(detector).for_helpers())
    found = [finder(some[first : first + _CHUNK]) for first in range(0, len(some), _CHUNK)]
    belief = torch.cat([each.score for each in found]).sigmoid()
    return belief.cpu(), torch.cat([each.link_snr for each in found]).cpu()


def _with_gains_of(
    observation: Observation, belief: Tensor, link_snr: Tensor, seed: int
) -> Observation:
    """Each UE of each window gets the links of one of the senders, drawn by their `belief`."""
    generator = Draw(seed, "calibration").generator("gains")
    chosen = (belief.flatten() + TINY).multinomial(belief.numel(), True, generator=generator)
    snr = link_snr.mT.flatten(0, 1)[chosen].unflatten(0, belief.shape).mT
    return dataclasses.replace(observation, snr=snr.to(observation.received.real))
