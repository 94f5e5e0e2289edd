"""Testing whether detected senders explain the samples, and naming what else would."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor, nn

from gfra_torch.codebook import Codebook
from gfra_torch.data.observation import Observation, spread_windows
from gfra_torch.errors import InputError, require, warn
from gfra_torch.kernel.backend import Backend
from gfra_torch.kernel.precision import needs_double
from gfra_torch.pipeline.stages import as_pipeline
from gfra_torch.receivers.detector import declared, helper_backend, run
from gfra_torch.receivers.evidence import Evidence
from gfra_torch.receivers.robust import Robust
from gfra_torch.tensors import power

_WINDOWS, _MOST_APS = 12, 400
# What is left may exceed the noise by this share, and by this many standard errors beyond.
_EXCESS, _ERRORS = 0.12, 5.0
# The shares of the signal that may stay unexplained, and that may lie outside the flat model: in
# any case, and where `evidence` also reports UEs that `robust` rejects. Flat channels show 0.01.
_UNEXPLAINED, _DELAYED, _HARMFULLY_DELAYED = 0.25, 0.03, 0.013
# Above this doubt, the senders that were found are mostly guesses.
_DOUBT = 0.12
_OTHER_CAUSES = (
    "other pilots, APs or UEs in another order, windows cut at the wrong sample or rate, "
    "long delays, or gains and noise_power in another unit"
)


class _Fit(NamedTuple):
    """Powers over the noise's: of the samples, of what the senders leave of them, and of the part
    of their waveforms that no whole offset explains. `chance` is what that could be by luck.
    `doubt` is Σ2π(1 − π)/Σπ."""

    whole: float
    left: float
    delayed: float
    chance: float
    doubt: float
    active: Tensor

    @property
    def fails(self) -> bool:
        # Enough doubtful UEs explain most of any signal, so their fit must be close.
        allowed = _UNEXPLAINED * (self.whole - 1) * (self.doubt < _DOUBT)
        return self.left - 1 > max(_EXCESS + self.chance, allowed)

    def delayed_by(self, share: float) -> bool:
        return self.delayed > max(self.chance, share * (self.whole - 1))


@torch.no_grad()
def check_fit(observation: Observation, receiver: nn.Module | None = None) -> str | None:
    """Warn if the samples do not fit a receiver's model, and return that message.

    On up to 12 windows, it measures what `robust` leaves unexplained, and how much of what it
    explains is delayed. It also tries the usual mistakes. Without gains it finds only those.

    Args:
        receiver: Delays are a misfit unless this models them. By default, one that does not.
    """
    require(isinstance(observation, Observation), "check_fit takes an Observation")
    count = max(1, min(_WINDOWS, _MOST_APS // observation.received.shape[1]))
    pipeline = as_pipeline(Evidence() if receiver is None else receiver)
    some = spread_windows(observation, count)
    detector = pipeline.stages()[1]
    some = some if declared(detector).reads_truth else pipeline.prepared(some)
    causes = _plain_causes(some) or _model_causes(some, detector)
    if not causes:
        return None
    message = f"the samples do not fit the model, so the result may be wrong. Likely: {causes}"
    warn(message)
    return message


def _plain_causes(observation: Observation) -> str | None:
    """What shows in the samples' own statistics."""
    samples = observation.received
    matrix = observation.codebook.matrix
    unit = samples * (power(samples).mean((2, 3), keepdim=True) + 1e-30).rsqrt()
    one_part = unit.real.square().mean().maximum(unit.imag.square().mean())
    if samples.numel() >= 64 and one_part > 0.98 * power(unit).mean() > 0:
        return "received holds the real part only, and not complex baseband"
    # Neighbouring samples may be as alike as the most sluggish pilot's symbols, but no more.
    own = (matrix[1:] * matrix[:-1].conj()).sum(0).real
    alike = (unit[:, :, 1:] * unit[:, :, :-1].conj()).real.mean()
    most = max(0.35, float(own.mean()) + 0.35, float(own.max()) * (len(own) < 50))
    if samples.numel() >= 256 and alike > most:
        return "oversampling, at several samples a symbol; for captures, give samples_per_symbol"
    return None


def _model_causes(observation: Observation, detector: nn.Module) -> str | None:
    blind = observation.snr is None
    adapts = declared(detector).models_delays()
    backend = helper_backend(declared(detector))
    with observation.device:
        plain = Robust().use_backend(backend)
    if blind:  # every UE alike, and as loud as a tenth of them would have to be
        book = observation.codebook
        level = power(observation.received).mean((0, 2, 3))
        snr = level[:, None] * book.window_length / (0.1 * book.num_ues)
        snr = snr.expand(len(observation), -1, book.num_ues)
        observation = dataclasses.replace(observation, snr=snr)
    else:
        needs_double(observation)  # too loud a window is the user's to hear of
    try:
        fit = _fit(detector if adapts else plain, observation)
    except InputError:  # a system that only a lighter receiver has the memory for
        return None
    if len(observation) >= 4 if blind else fit.fails:
        other = _fit(plain, _conjugated(observation))
        if other.left < 0.6 * fit.left - fit.chance:
            return "the pilots are conjugated (MATLAB's ' conjugates, and .' does not)"
    if blind:
        return None
    if fit.fails:
        return f"{_OTHER_CAUSES}. The senders leave {fit.left:.3g} times the noise power"
    if not adapts and _has_delays(fit, observation, backend):
        share = 100 * fit.delayed / (fit.whole - 1)
        return f"delays or carrier offsets, with {share:.0f} % of the signal; try --receiver robust"
    return None


def _fit(receiver: nn.Module, observation: Observation) -> _Fit:
    estimate = run(receiver, observation)
    received = observation.received
    waveforms = estimate.normalised_waveforms(observation)
    beside = power(estimate.mode_mean).sum((2, 3, 4)) - power(estimate.mean).sum((2, 3))
    parts = (
        power(received).mean((2, 3)),
        power(received - waveforms.sum(2)).mean((2, 3)),
        beside / received[0, 0].numel(),
    )
    noise = 1 if observation.extra_noise is None else 1 + observation.extra_noise
    whole, left, delayed = (float((part / noise).mean()) for part in parts)
    belief = estimate.score.sigmoid()
    doubt = float((2 * belief * (1 - belief)).sum() / (belief.sum() + 1))
    return _Fit(whole, left, delayed, _ERRORS * received.numel() ** -0.5, doubt, estimate.active)


def _has_delays(fit: _Fit, observation: Observation, backend: Backend) -> bool:
    if fit.delayed_by(_DELAYED):
        return True
    harmful = fit.delayed_by(_HARMFULLY_DELAYED)
    if not harmful and fit.doubt >= _DOUBT:
        return False
    # Loud signals make even faint delays harmful: `evidence` then reports what `robust` rejects.
    with fit.active.device:
        flat = Evidence().use_backend(backend)(observation).active
    share = 0.15 if harmful else 0.5
    return int((flat & ~fit.active).sum()) > 3 + share * (int(fit.active.sum()) + 1)


def _conjugated(observation: Observation) -> Observation:
    book = observation.codebook
    pilots = book.pilots.conj().resolve_conj()
    other = Codebook(pilots, book.window_length, book.pilot_lengths, book.offset_bits)
    return dataclasses.replace(observation, codebook=other)
