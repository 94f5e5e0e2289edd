"""Estimating the noise power, and checking that samples, gains and noise agree."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.errors import require, warn
from gfra_torch.core.observation import Observation, spread_windows
from gfra_torch.core.tensors import TINY, power
from gfra_torch.detection.activity_prior import probabilities
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.detection.posterior.kernel import Kernel, Posterior
from gfra_torch.detection.receiver import as_helper
from gfra_torch.detection.vb.algorithm1 import VariationalBayes
from gfra_torch.detection.windows import Windows
from gfra_torch.pipeline.front_end import dropouts
from gfra_torch.runtime.execution import BackendName, Request
from gfra_torch.runtime.precision import needs_double

_ESTIMATE_WINDOWS, _CHECK_WINDOWS = 32, 4
_ROUNDS, _STEPS = 12, 10


class _Fit(NamedTuple):
    """A power that was seen and the one that the model expects, summed over windows, [ap]."""

    seen: Tensor
    expected: Tensor


@torch.no_grad()
def estimate_noise(observation: Observation, backend: BackendName = "auto") -> Observation:
    """The observation normalised by each AP's estimated noise power, whatever it was given.

    On up to 32 windows, it alternates between detecting the senders and maximising the likelihood
    over the noise power. Without gains, the senders' variances are estimated along with it.

    Example:
        >>> import gfra_torch as gfra
        >>> observation = gfra.Scenario(num_active=4, noise_error_db=10).sample(8).observation
        >>> ratio = gfra.estimate_noise(observation).noise_power / observation.noise_power
        >>> round(10 * ratio.log10().mean().item())
        -10
    """
    if observation.snr is None:
        warn("without gains, weak senders count as noise: the estimate may be far too high")
    some = _whole_windows(observation, _ESTIMATE_WINDOWS)
    level = power(some.received).mean((0, 2, 3)).double()
    require(level.all(), f"received is all zero at AP {int(level.argmin())}: no noise to estimate")
    some = some.with_noise(some.noise_power * level)
    request = Request(backend)
    for _ in range(_ROUNDS):
        ratio = _noise_ratio(some, request)
        some = some.with_noise(some.noise_power * ratio)
        if ratio.log().abs().mean() < 0.03:
            break
    return observation.with_noise(some.noise_power)


def check_power(observation: Observation, backend: BackendName = "auto") -> None:
    """Warn if the samples' power is far from what the gains and the noise predict.

    Example:
        >>> import gfra_torch as gfra
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as said:
        ...     warnings.simplefilter("always")
        ...     gfra.check_power(gfra.Scenario(noise_error_db=30).sample(4).observation)
        >>> str(said[0].message)
        'the samples at AP ... are weaker than noise_power alone ...'
    """
    if (found := power_misfit(observation, backend=backend)) is not None:
        warn(found)


@torch.no_grad()
def power_misfit(
    observation: Observation, adapts: bool = False, backend: BackendName = "auto"
) -> str | None:
    """`check_power`'s message, if any.

    Delays look like too much power. So for a receiver that `adapts`, only far too little counts,
    and far more than all UEs together would bring.
    """
    slack = 10 if adapts else 1
    needs_double(observation)  # refuses a level beyond the limit, in whichever window it lies
    some = _whole_windows(observation, _CHECK_WINDOWS)
    level = power(observation.received).mean((0, 2, 3))
    count = observation.received[:, 0].numel()
    if count >= 16 and level.min() < 0.25 / slack:
        quietest = int(level.argmin())
        finding = f"the samples at AP {quietest} are weaker than noise_power alone"
        return _message(finding, level[quietest])
    if some.snr is None:
        return None
    ceiling = 1 + some.snr.sum(2).mean(0) / some.codebook.window_length
    if some.extra_noise is not None:
        ceiling = ceiling + some.extra_noise.mean(0)
    excess = (power(some.received).mean((0, 2, 3)) / ceiling).median()
    if adapts and excess > 2 * slack:
        return _message("the samples' power is far above that of all UEs together", excess)
    windows, variance = senders(some, Request(backend))
    posterior = Kernel()(windows, variance)
    weighted = variance * posterior.precision * windows.num_antennas
    signal = _Fit((variance * posterior.energy).sum((0, 2)), weighted.sum((0, 2)))
    for fit, limit in ((_noise_fit(posterior), 3 * slack), (signal, 5 * slack)):
        ratio = fit.seen.sum() / fit.expected.sum()
        # A few fading coefficients can be far from their mean by chance.
        if fit.expected.sum() >= 16 and (ratio < 1 / limit or (ratio > limit and not adapts)):
            finding = "the samples' power is far from what gains and noise_power predict"
            return _message(finding, ratio)
    return None


def _whole_windows(observation: Observation, most: int) -> Observation:
    """At most this many windows, of those that no AP lost if there are any."""
    whole = (~dropouts(observation).any(1)).nonzero()[:, 0]
    if len(whole) in (0, len(observation)):
        return spread_windows(observation, most)
    return observation[whole[:: math.ceil(len(whole) / most)]]


def _message(finding: str, ratio: Tensor) -> str:
    return (
        f"{finding} (a misfit of {float(10 * ratio.log10()):+.0f} dB); check that |received|², "
        "gains·|pilots|² and noise_power share one unit"
    )


def senders(observation: Observation, request: Request) -> tuple[Windows, Tensor]:
    """The windows in double precision, and variances for the columns that seem to be in use."""
    codebook = observation.codebook
    device = observation.device
    windows = Windows.of(observation)
    windows.backend = windows.backend_for("posterior", request)
    if observation.snr is not None:
        with device:
            receiver = as_helper(Evidence(), request)
        belief = probabilities(codebook, receiver(observation).column_score)
        return windows, windows.to_aps(belief) * windows.snr
    with device:
        blind = as_helper(VariationalBayes(num_iterations=60), request)
    estimate = blind(observation)
    # Leave the noise some dimensions of its own, or the senders would explain it away.
    most = min(codebook.num_ues, max(1, codebook.window_length * 7 // 8))
    strong = estimate.score >= estimate.score.topk(most).values[:, -1:].clamp_min(1.0)
    used = codebook.support(estimate.offset.where(strong, -1))
    return windows, used[:, None] * windows.energy


def _noise_ratio(observation: Observation, request: Request) -> Tensor:
    """[ap]: the likeliest noise power over the one that the observation is normalised by."""
    windows, variance = senders(observation, request)
    ratio = torch.ones_like(observation.noise_power)
    kernel = Kernel()
    for _ in range(_STEPS):
        posterior = kernel(windows.in_noise(ratio[None]), variance / ratio[:, None])
        fit = _noise_fit(posterior)
        ratio = (ratio * fit.seen / fit.expected).clamp_min(1e-3)
        if windows.blind:
            variance = (
                variance * posterior.energy / (posterior.precision * windows.num_antennas + TINY)
            )
    return _pooled(observation.noise_power * ratio, 2 / fit.expected) / observation.noise_power


def _noise_fit(posterior: Posterior) -> _Fit:
    return _Fit(*(part.sum(0) for part in posterior.noise_fit()))


def _pooled(noise: Tensor, error_variance: Tensor) -> Tensor:
    """Pull the APs' estimates together, in dB, as far as chance explains their spread."""
    own = noise.log()
    weight = error_variance.reciprocal()
    common = (own * weight).sum() / weight.sum()
    spread = ((((own - common).square() * weight).sum() - len(own) + 1) / weight.sum()).clamp_min(0)
    return common.lerp(own, spread / (spread + error_variance)).exp()
