"""Estimating the noise power, and checking that samples, gains and noise agree."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.data.observation import Observation, spread_windows
from gfra_torch.errors import InputWarning, require
from gfra_torch.kernel.dictionary import Dictionary
from gfra_torch.kernel.exact import Kernel
from gfra_torch.kernel.posterior import Posterior
from gfra_torch.kernel.precision import needs_double
from gfra_torch.kernel.windows import TINY, Windows
from gfra_torch.receivers.evidence import Evidence
from gfra_torch.receivers.variational import VariationalBayes
from gfra_torch.tensors import power

_ESTIMATE_WINDOWS, _CHECK_WINDOWS = 32, 4
_ROUNDS, _STEPS = 12, 10


class _Fit(NamedTuple):
    """A power that was seen and the one that the model expects, summed over windows, [ap]."""

    seen: Tensor
    expected: Tensor


@torch.no_grad()
def estimate_noise(observation: Observation) -> Observation:
    """The observation normalised by each AP's estimated noise power, whatever it was given.

    On up to 32 windows, it alternates between detecting the senders and maximising the likelihood
    over the noise power. Without gains, the senders' variances are estimated along with it.
    """
    if observation.snr is None:
        message = "without gains, weak senders count as noise: the estimate may be far too high"
        warnings.warn(message, InputWarning, stacklevel=2)
    some = spread_windows(observation, _ESTIMATE_WINDOWS)
    level = power(some.received).mean((0, 2, 3)).double()
    require(level.all(), f"received is all zero at AP {int(level.argmin())}: no noise to estimate")
    some = some.with_noise(some.noise_power * level)
    for _ in range(_ROUNDS):
        ratio = _noise_ratio(some)
        some = some.with_noise(some.noise_power * ratio)
        if ratio.log().abs().mean() < 0.03:
            break
    return observation.with_noise(some.noise_power)


@torch.no_grad()
def check_power(observation: Observation) -> None:
    """Warn if the samples' power is far from what the gains and the noise predict."""
    needs_double(observation)  # refuses a level beyond the limit, in whichever window it lies
    some = spread_windows(observation, _CHECK_WINDOWS)
    level, count = power(observation.received).mean((0, 2, 3)), observation.received[:, 0].numel()
    if count >= 16 and level.min() < 0.25:
        quietest = int(level.argmin())
        _warn(f"the samples at AP {quietest} are weaker than noise_power alone", level[quietest])
    elif some.snr is not None:
        windows, variance = _senders(some)
        posterior = Kernel()(windows, variance)
        weighted = variance * posterior.precision * windows.num_antennas
        signal = _Fit((variance * posterior.energy).sum((0, 2)), weighted.sum((0, 2)))
        for fit, limit in ((_noise_fit(posterior), 3), (signal, 5)):
            ratio = fit.seen.sum() / fit.expected.sum()
            # A few fading coefficients can be far from their mean by chance.
            if fit.expected.sum() >= 16 and not 1 / limit < ratio < limit:
                _warn("the samples' power is far from what gains and noise_power predict", ratio)
                return


def _warn(finding: str, ratio: Tensor) -> None:
    warnings.warn(
        f"{finding} (a misfit of {float(10 * ratio.log10()):+.0f} dB); check that |received|², "
        "gains·|pilots|² and noise_power share one unit",
        InputWarning,
        stacklevel=4,
    )


def _senders(observation: Observation) -> tuple[Windows, Tensor]:
    """The windows in double precision, and variances for the columns that seem to be in use."""
    codebook, snr = observation.codebook, observation.snr
    dictionary = Dictionary(codebook, torch.complex128)
    windows = Windows(
        observation.received.to(torch.complex128), dictionary, None if snr is None else snr.double()
    )
    if snr is not None:
        return windows, Evidence()(observation).column_score.sigmoid()[:, None] * windows.snr
    estimate = VariationalBayes(num_iterations=60)(observation)
    # Leave the noise some dimensions of its own, or the senders would explain it away.
    most = min(codebook.num_ues, max(1, codebook.window_length * 7 // 8))
    strong = estimate.score >= estimate.score.topk(most).values[:, -1:].clamp_min(1.0)
    used = codebook.support(estimate.offset.where(strong, -1))
    return windows, used[:, None] * windows.energy


def _noise_ratio(observation: Observation) -> Tensor:
    """[ap]: the likeliest noise power over the one that the observation is normalised by."""
    windows, variance = _senders(observation)
    ratio, kernel = torch.ones_like(observation.noise_power), Kernel()
    for _ in range(_STEPS):
        scaled = Windows(windows.received / ratio.sqrt()[:, None, None], windows.dictionary, None)
        posterior = kernel(scaled, variance / ratio[:, None])
        fit = _noise_fit(posterior)
        ratio = (ratio * fit.seen / fit.expected).clamp_min(1e-3)
        if windows.blind:
            variance = (
                variance * posterior.energy / (posterior.precision * windows.num_antennas + TINY)
            )
    return _pooled(observation.noise_power * ratio, 2 / fit.expected) / observation.noise_power


def _noise_fit(posterior: Posterior) -> _Fit:
    """‖C⁻¹Z‖² and its expectation, Nr·tr C⁻¹. They are equal at the likeliest noise power."""
    trace = posterior.solved.shape[2] - (posterior.variance * posterior.precision).sum(-1)
    expected = trace.clamp_min(TINY).sum(0) * posterior.num_antennas
    return _Fit(power(posterior.solved).sum((0, 2, 3)), expected)


def _pooled(noise: Tensor, error_variance: Tensor) -> Tensor:
    """Pull the APs' estimates together, in dB, as far as chance explains their spread."""
    own, weight = noise.log(), error_variance.reciprocal()
    common = (own * weight).sum() / weight.sum()
    spread = ((((own - common).square() * weight).sum() - len(own) + 1) / weight.sum()).clamp_min(0)
    return common.lerp(own, spread / (spread + error_variance)).exp()
