"""Examining a recording: which of its windows to look at, and in which it goes wrong."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import has_own_code, parts_of
from gfra_torch.core.errors import require, warn
from gfra_torch.core.observation import Observation, spread_windows
from gfra_torch.detection.chunked import request_of
from gfra_torch.detection.detector import declared
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.ep.spatial import distrust_message
from gfra_torch.detection.receiver import as_helper
from gfra_torch.pipeline.dc_offset import dc_offsets
from gfra_torch.pipeline.diagnosis.aps import dc_faults
from gfra_torch.pipeline.diagnosis.findings import Findings
from gfra_torch.pipeline.diagnosis.health import ApHealth, Diagnosis
from gfra_torch.pipeline.diagnosis.model_fit import Examination
from gfra_torch.pipeline.front_end import ignore_dropouts
from gfra_torch.pipeline.stages import as_pipeline

# A stretch has at least this many of the examined windows, and leaves this many out.
_INSIDE, _OUTSIDE = 3, 3
# Its logarithm of what is left lies this much above the others', and this many standard errors.
_HIGHER, _ERRORS = 0.15, 8.0
# A window in which nobody sends shows nothing, so an edge is sought with this many at a time.
_PROBED = 3

# False senders explain a part of a DC offset, so it is taken out in up to this many rounds.
_OFFSET_ROUNDS = 3

#: Windows that the senders are sought in, and that the samples alone are tested on.
WINDOWS, SAMPLE_WINDOWS = 24, 256
# They come in runs, so that a stream can be followed from one into the next.
_RUN = 8
# Fewer are taken where the covariances, or the samples, would have more numbers than this.
_NUMBERS = 2**21
# And fewer, down to one run, where a round takes more multiplications than this for each window.
_USUAL_WORK = 2**24


def worse_windows(
    places: list[int], left: Tensor, count: int, measure: Callable[[slice], Tensor]
) -> range | None:
    """The stretch, among `count` windows, that stands out at one AP or at all together.

    Args:
        places, left: The examined windows, and the power that their senders leave, [window, ap].
        measure: Gives that for other windows, between which the edges are found by bisection.
    """
    series = _series(left)
    total = len(places)
    spans = [
        (first, end)
        for first in range(total)
        for end in range(first + _INSIDE, total + 1)
        if total - (end - first) >= _OUTSIDE
    ]
    if not spans:
        return None
    firsts, ends = torch.tensor(spans, device="cpu").T[..., None]
    numbers = torch.arange(total, device="cpu")
    inside = ((numbers >= firsts) & (numbers < ends)).to(series)
    (high, high_error), (low, low_error) = (_mean(series, each) for each in (inside, 1 - inside))
    errors = (high - low) / (high_error + low_error + 1e-6).sqrt() * (high - low > _HIGHER)
    best, which = divmod(int(errors.argmax()), series.shape[1])
    if errors[best, which] < _ERRORS:
        return None
    middle = (high + low)[best, which] / 2

    def is_worse(first: int, end: int) -> bool:
        return bool((_series(measure(slice(first, end)))[:, which] > middle).any())

    def edge(sound: int, worse: int) -> int:
        while abs(worse - sound) > 1:
            probe = (sound + worse) // 2
            up_to = max(sound + 1, probe - _PROBED + 1), probe + 1
            if is_worse(*up_to if sound < worse else (probe, min(sound, probe + _PROBED))):
                worse = probe
            else:
                sound = probe
        return worse

    first, end = spans[best]
    start = edge(places[first - 1], places[first]) if first else 0
    return range(start, edge(places[end], places[end - 1]) + 1 if end < total else count)


def _series(left: Tensor) -> Tensor:
    """[window, ap + 1]: logarithms, with their mean over the APs last."""
    each = left.cpu().double().clamp_min(0.5).log()
    return torch.cat([each, each.mean(1, keepdim=True)], 1)


def _mean(series: Tensor, marks: Tensor) -> tuple[Tensor, Tensor]:
    """[span, series]: the mean of the marked windows, and its variance, which is taken to be no
    less than that from one window to the next."""
    count = marks.sum(1, keepdim=True)
    mean = marks @ series / count
    spread = (marks @ series.square() - count * mean.square()) / (count - 1)
    return mean, spread.maximum(series.diff(dim=0).square().median(0).values) / count


def check_fit(observation: Observation, receiver: nn.Module | None = None) -> str | None:
    """Warn if the samples do not fit a receiver's model, and return that message.

    On up to 24 windows, it measures what `robust` leaves unexplained, and whether flat channels
    will do. It tries the usual mistakes, fits the levels, and names the faults of `diagnose_aps`.
    Without gains it finds only some of these. `examined` also mends what it finds.

    Args:
        receiver: Delays are a misfit unless this models them. By default, one that does not.

    Example:
        >>> import gfra_torch as gfra
        >>> print(gfra.check_fit(gfra.Scenario().sample(4).observation))
        None
    """
    require(isinstance(observation, Observation), "check_fit takes an Observation")
    adapts = receiver is not None and declared(receiver).models_delays()
    findings, seen, detector = _of_receiver(observation, receiver)
    message = findings.diagnosis.message(adapts) or _covariance_misfit(findings(seen), detector)
    if message:
        warn(message)
    return message


def diagnose_aps(observation: Observation, receiver: nn.Module | None = None) -> ApHealth:
    """Each AP's faults, with their causes where those can be told. It gives no warning.

    Args:
        receiver: One that knows the delays or the gains better than `robust`, such as a site's.

    Example:
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(faulty_aps=[3], late_samples=2).sample(8)
        >>> gfra.diagnose_aps(batch.observation).aps
        [3]
    """
    require(isinstance(observation, Observation), "diagnose_aps takes an Observation")
    return _of_receiver(observation, receiver)[0].health


def _of_receiver(
    observation: Observation, receiver: nn.Module | None
) -> tuple[Findings, Observation, nn.Module]:
    """The findings, the windows as they reach the receiver's detector, and that detector."""
    pipeline = as_pipeline(Evidence() if receiver is None else receiver)
    detector = pipeline.stages()[1]
    seen = observation if declared(detector).reads_truth else pipeline.prepared(observation)
    return examine(seen, detector), seen, detector


@torch.no_grad()
def _covariance_misfit(observation: Observation, detector: nn.Module) -> str | None:
    """What a receiver that uses the spatial covariance would say of it as it runs."""
    if observation.spatial_covariance is None or observation.snr is None:
        return None
    with observation.device:
        robust = as_helper(Robust(), request_of(detector).for_helpers())
    return distrust_message(robust(observation[_runs(observation, WINDOWS)]).covariance_trust)


@torch.no_grad()
def examine(
    observation: Observation,
    detector: nn.Module,
    device: torch.device | str | None = None,
    num_windows: int = WINDOWS,
    keep_dc: bool = False,
    seeks_causes: bool = True,
) -> Findings:
    """Examine the windows that reach a detector. Only a few go to the `device`.

    Args:
        seeks_causes: As for `Examination`.
    """
    offsets = dc_offsets(observation)

    def seen(windows: Observation) -> Observation:
        return ignore_dropouts(offsets(windows).to(device))

    def look_at(windows: Observation) -> tuple[Diagnosis, Examination]:
        most = max(1, min(SAMPLE_WINDOWS, _NUMBERS // windows.received[0].numel()))
        examination = Examination(
            seen(windows[_runs(windows, num_windows)]), detector, seeks_causes
        )
        return examination.diagnosis(offsets(spread_windows(windows, most))), examination

    found, examination = look_at(observation)
    for _ in range(_OFFSET_ROUNDS):
        more = examination.search.offsets
        if more is None or not more.aps:
            break
        offsets = offsets.plus(more)
        found, examination = look_at(observation)
    levels = examination.search.levels
    if examination.left is not None:
        worse = worse_windows(
            _runs(observation, num_windows),
            examination.left,
            len(observation),
            lambda windows: examination.left_of(seen(observation[windows])),
        )
        if worse is not None:
            first, end = worse.start, worse.stop
            rest = slice(first) if first > len(observation) - end else slice(end, None)
            there = look_at(observation[first:end])[0]
            elsewhere, sound = look_at(observation[rest])
            if there.findings - elsewhere.findings:
                found = dataclasses.replace(there.only_in(worse), levels=elsewhere.levels)
                levels = sound.search.levels
    faults = *dc_faults(offsets), *found.health.faults
    found = dataclasses.replace(found, health=dataclasses.replace(found.health, faults=faults))
    if keep_dc:
        offsets = offsets._replace(values=torch.zeros_like(offsets.values))
    # A site, and perhaps a user's own code, goes by the number of antennas.
    keeps_size = examination.search.knows_levels or has_own_code(parts_of(detector))
    return Findings.of(found, offsets, levels, len(observation), keeps_size)


def _runs(observation: Observation, most: int) -> list[int]:
    """At most this many windows, and half of all beyond two runs, spread over the recording."""
    count, num_aps, length, num_antennas = observation.received.shape
    most = min(most, max(2 * _RUN, count // 2))
    columns = observation.codebook.num_columns if observation.links is None else 1
    work = num_aps * columns * length * (length + num_antennas)
    most = min(most, max(_RUN, most * _USUAL_WORK // work))
    most = max(1, min(most, _NUMBERS // (num_aps * length**2)))
    if count <= most:
        return list(range(count))
    size = min(_RUN, most)
    firsts = torch.linspace(0, count - size, most // size, device="cpu").round().long()
    return (firsts[:, None] + torch.arange(size, device="cpu")).flatten().tolist()
