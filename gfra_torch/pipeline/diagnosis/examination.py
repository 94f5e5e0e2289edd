"""Testing whether detected senders explain the samples, and naming what else would."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from gfra_torch.core.errors import COUNTED, InputError, require, warn
from gfra_torch.core.observation import Observation, is_directed, spread_windows
from gfra_torch.core.tensors import power
from gfra_torch.detection.detector import declared, prior_of
from gfra_torch.detection.ep.covariance_fit import CovarianceFit, distrusted
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.priors.channel_prior import ChannelPrior
from gfra_torch.detection.receiver import as_helper, request_of
from gfra_torch.pipeline.dc_offset import dc_offsets
from gfra_torch.pipeline.diagnosis import samples
from gfra_torch.pipeline.diagnosis.aps import ap_health, dc_faults, sample_faults
from gfra_torch.pipeline.diagnosis.common_alignment import common_alignment
from gfra_torch.pipeline.diagnosis.expected import Expected, explained_nats
from gfra_torch.pipeline.diagnosis.health import ApHealth, Fault, described, samples_off
from gfra_torch.pipeline.diagnosis.residual import Residual
from gfra_torch.pipeline.front_end import ignore_dropouts, without_covariance
from gfra_torch.pipeline.stages import as_pipeline
from gfra_torch.runtime.precision import needs_double

#: Windows that the senders are sought in, and that the samples alone are tested on.
WINDOWS, SAMPLE_WINDOWS = 24, 256
# They come in runs, so that a stream can be followed from one into the next.
_RUN = 8
# Fewer are taken where the covariances, or the samples, would have more numbers than this.
_NUMBERS = 2**21
# And fewer, down to one run, where a round takes more multiplications than this for each window.
_USUAL_WORK = 2**24
# The shares of the signal that may lie outside the flat model: in any case, and where `robust`
# also explains the samples better than `evidence`. Flat channels show 0.01.
_DELAYED, _HARMFULLY_DELAYED = 0.03, 0.013
# One receiver explains the samples better than another by this share, and these nats beyond.
_BETTER, _NATS = 0.02, 20.0
_LEVELS = 0.25, 4.0
_OTHER_CAUSES = (
    "other pilots, APs or UEs in another order, windows cut at the wrong sample or rate, "
    "long delays, or gains and noise_power in another unit"
)


@dataclass(frozen=True)
class Diagnosis:
    """All that is wrong with some windows.

    Attributes:
        misfit: The likely cause of a misfit at all APs, whatever the receiver.
        not_flat: Why a receiver for flat channels, and levels as stated, would go wrong.
    """

    health: ApHealth
    misfit: str | None = None
    not_flat: str | None = None

    def message(self, models_delays: bool) -> str | None:
        """What to tell the user of such a receiver, or of one that models delays."""
        cause = self.misfit
        if not (cause or models_delays) and self.not_flat:
            cause = f"{self.not_flat}; try --receiver robust"
        parts = []
        if cause:
            parts.append(
                f"the samples do not fit the model, so the result may be wrong. Likely: {cause}"
            )
        if faults := described(self.health.faults, len(self.health.level_db)):
            advice = "" if models_delays else ". Only robust and auto give such an AP less say"
            parts.append(f"faulty samples{COUNTED}: {faults}{advice}")
        return ". Besides, ".join(parts) or None


def check_fit(observation: Observation, receiver: nn.Module | None = None) -> str | None:
    """Warn if the samples do not fit a receiver's model, and return that message.

    On up to 24 windows, it measures what `robust` leaves unexplained, and how much of what it
    explains is delayed. It tries the usual mistakes, and names the faults of `diagnose_aps`.
    Without gains it finds only some of both.

    Args:
        receiver: Delays are a misfit unless this models them. By default, one that does not.

    Example:
        >>> import gfra_torch as gfra
        >>> print(gfra.check_fit(gfra.Scenario().sample(4).observation))
        None
    """
    require(isinstance(observation, Observation), "check_fit takes an Observation")
    adapts = receiver is not None and declared(receiver).models_delays()
    message = diagnose(observation, receiver).message(adapts)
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
    return diagnose(observation, receiver).health


@torch.no_grad()
def diagnose(
    observation: Observation,
    receiver: nn.Module | None = None,
    device: torch.device | str | None = None,
    num_windows: int = WINDOWS,
) -> Diagnosis:
    """Examine the windows as they reach the receiver's detector. Only a few go to the `device`."""
    pipeline = as_pipeline(Evidence() if receiver is None else receiver)
    detector = pipeline.stages()[1]
    offsets = dc_offsets(observation)
    size = observation.received[0].numel()
    many = offsets.removed(
        spread_windows(observation, max(1, min(SAMPLE_WINDOWS, _NUMBERS // size)))
    )
    some = offsets.removed(_runs(observation, num_windows)).to(device)
    some = ignore_dropouts(some if declared(detector).reads_truth else pipeline.prepared(some))
    if cause := _plain_cause(some):
        found = Diagnosis(dataclasses.replace(ap_health(many, None), faults=()), misfit=cause)
    else:
        found = _Examination(without_covariance(some), detector).diagnosis(many)
        if not (found.misfit or found.not_flat) and _distrusts_covariance(some, detector):
            found = dataclasses.replace(found, not_flat="a spatial_covariance that does not fit")
    faults = *dc_faults(offsets), *found.health.faults
    return dataclasses.replace(found, health=dataclasses.replace(found.health, faults=faults))


def _distrusts_covariance(observation: Observation, detector: nn.Module) -> bool:
    """For `evidence` alone: the others that use a covariance test it for themselves."""
    trusts = isinstance(detector, Evidence) and detector.covariance_fit is None
    if not (trusts and is_directed(observation)) or observation.snr is None:
        return False
    request = request_of(detector).for_helpers()
    with observation.device:
        wary = as_helper(Evidence(covariance_fit=CovarianceFit()), request)
    return bool(distrusted(wary(observation).covariance_trust))


def _runs(observation: Observation, most: int) -> Observation:
    """At most this many windows, in runs that are spread over the recording."""
    count, num_aps, length, num_antennas = observation.received.shape
    columns = observation.codebook.num_columns if observation.links is None else 1
    work = num_aps * columns * length * (length + num_antennas)
    most = min(most, max(_RUN, most * _USUAL_WORK // work))
    most = max(1, min(most, _NUMBERS // (num_aps * length**2)))
    if count <= most:
        return observation
    size = min(_RUN, most)
    firsts = torch.linspace(0, count - size, most // size, device="cpu").round().long()
    return observation[(firsts[:, None] + torch.arange(size, device="cpu")).flatten()]


def _plain_cause(observation: Observation) -> str | None:
    """What shows in the samples' own statistics, at most APs."""
    received = observation.received
    matrix = observation.codebook.matrix
    unit = received * (power(received).mean((2, 3), keepdim=True) + 1e-30).rsqrt()
    one_part = unit.real.square().mean().maximum(unit.imag.square().mean())
    if received.numel() >= 64 and one_part > 0.98 * power(unit).mean() > 0:
        return "received holds the real part only, and not complex baseband"
    # Neighbouring samples may be as alike as the most sluggish pilot's symbols, but no more.
    own = (matrix[1:] * matrix[:-1].conj()).sum(0).real
    alike = (unit[:, :, 1:] * unit[:, :, :-1].conj()).real.mean()
    most = max(0.35, float(own.mean()) + 0.35, float(own.max()) * (len(own) < 50))
    if received.numel() >= 256 and alike > most and not samples.tones(observation)[0].any():
        return "oversampling, at several samples a symbol; for captures, give samples_per_symbol"
    return None


class _Examination:
    """The steps of a diagnosis that run receivers."""

    def __init__(self, observation: Observation, detector: nn.Module) -> None:
        self.blind = observation.snr is None
        self.request = request_of(detector).for_helpers()
        if not self.blind:
            needs_double(observation)  # too loud a window is the user's to hear of
        self.observation = _with_even_gains(observation) if self.blind else observation
        self.adapts = declared(detector).models_delays()
        own = prior_of(detector) if self.adapts else None
        with observation.device:
            self.receiver = as_helper(Robust(channel_prior=own), self.request)

    def diagnosis(self, many: Observation) -> Diagnosis:
        """`many` are the windows for the tests that need no senders."""
        observation = self.observation
        try:
            fit = Residual.of(self.receiver, observation)
        except InputError:  # a system that only a lighter receiver has the memory for
            return Diagnosis(ap_health(many, None))
        if self.blind:
            cause = self._misaligned(fit) if len(observation) >= 4 else None
            return Diagnosis(ap_health(many, None), misfit=cause)
        prior = self.receiver.channel_prior
        health = ap_health(many, Expected.of(observation, fit.column_score, prior))
        num_aps = observation.received.shape[1]
        few = 2 * len(health.aps) < num_aps
        rest = fit.without(health.aps) if few else fit
        marked = sample_faults(many)
        if rest.fails and not marked:
            wrapped = samples.rim_share(many.received).nonzero()[:, 0].tolist()
            marked = tuple(Fault(ap, "wrapping") for ap in wrapped if 2 * len(wrapped) > num_aps)
        explained = 2 * len({fault.ap for fault in marked}) >= num_aps
        cause = None if explained else self._misaligned(rest)
        if cause or (rest.fails and (explained or not few)):
            # The senders are wrong, and so is whatever was held against them.
            health = dataclasses.replace(health, faults=marked)
        if rest.fails and not (cause or explained):
            cause = f"{_OTHER_CAUSES}. The senders leave {rest.left:.3g} times the noise power"
        if cause or self.adapts:
            return Diagnosis(health, misfit=cause)
        return Diagnosis(health, not_flat=self._not_flat(rest, health.aps))

    def _misaligned(self, fit: Residual) -> str | None:
        """A mistake that all APs share, if the senders fit far better once it is undone."""
        if self.blind or fit.fails:
            for cause, received in _conjugates(self.observation):
                mended = dataclasses.replace(self.observation, received=received)
                other = dataclasses.replace(Residual.of(self.receiver, mended), counts=fit.counts)
                if other.left < 0.6 * fit.left - fit.chance:
                    return cause
        if not (self.blind or fit.fails or fit.guesses or fit.delayed_by(_HARMFULLY_DELAYED)):
            return None
        late, carrier, _ = common_alignment(
            self.observation, self.receiver.channel_prior, self.request
        )
        if late:
            return f"all windows are cut {samples_off(late)}"
        if carrier:
            return f"a carrier offset of {carrier:+.3f} cycles a symbol at every AP"
        return None

    def _not_flat(self, fit: Residual, faulty: list[int]) -> str | None:
        share = 100 * fit.delayed / max(fit.whole - 1, 1e-9)
        delays = f"delays or carrier offsets, with {share:.0f} % of the signal"
        if faulty:  # which misleads `evidence` by itself
            return delays if fit.delayed_by(_DELAYED) else None
        observation = self.observation
        with observation.device:
            flat = as_helper(Evidence(), self.request)
        by_flat = explained_nats(observation, flat(observation).column_score, flat.channel_prior)
        lead = explained_nats(observation, fit.column_score, self.receiver.channel_prior) - by_flat
        clear = _NATS + _BETTER * abs(by_flat)
        if fit.delayed_by(_DELAYED if lead <= clear else _HARMFULLY_DELAYED) and lead > -clear:
            return delays
        if lead > clear or self._at_other_levels(fit, flat.channel_prior) > by_flat + clear:
            return "faint delays under loud signals, or gains and noise_power that are off"
        return None

    def _at_other_levels(self, fit: Residual, prior: ChannelPrior) -> float:
        """The most that `robust`'s senders explain if all gains are well above or below."""
        snr = self.observation.snr
        assert snr is not None
        others = (dataclasses.replace(self.observation, snr=snr * factor) for factor in _LEVELS)
        return max(explained_nats(other, fit.column_score, prior) for other in others)


def _conjugates(observation: Observation) -> list[tuple[str, Tensor]]:
    """Two mistakes, with the samples that undo them. On a single carrier they are one."""
    pilots = "the pilots are conjugated (MATLAB's ' conjugates, and .' does not)"
    swapped = "I and Q are swapped at every AP"
    waveform = observation.codebook.sent_on()
    plain = observation.received.conj().resolve_conj()
    mirrored = waveform.from_time(waveform.in_time(observation.received, 2).conj(), 2)
    if torch.equal(plain, mirrored):
        return [(f"{pilots}, or {swapped}", plain)]
    return [(pilots, plain), (swapped, mirrored)]


def _with_even_gains(observation: Observation) -> Observation:
    """Every UE alike, and as loud as a tenth of them would have to be."""
    book = observation.codebook
    level = power(observation.received).mean((0, 2, 3))
    snr = level[:, None] * book.window_length / (0.1 * book.num_ues)
    return dataclasses.replace(observation, snr=snr.expand(len(observation), -1, book.num_ues))
