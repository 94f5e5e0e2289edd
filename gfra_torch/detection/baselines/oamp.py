"""Orthogonal approximate message passing: a published baseline."""

from typing import Annotated, NamedTuple

from torch import Tensor

from gfra_torch.core.options import Count, Limits, Share, checked
from gfra_torch.core.tensors import TINY, power
from gfra_torch.detection.activity_prior import probabilities
from gfra_torch.detection.baselines.correlator import stated_log_odds, white_evidence
from gfra_torch.detection.decision import Decision
from gfra_torch.detection.iteration import iterate
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import Windows

# The denoiser's mean slope is held below this, so that the next variance stays positive.
_STEEPEST = 0.95
# The residuals' energy may lie this many standard deviations above its mean before it raises v.
_DEVIATIONS = 3.0


class _OrthogonalState(NamedTuple):
    rows: Tensor  # [batch, ap, column, antenna], X
    error: Tensor  # [batch, ap, 1], v: the variance of X's error
    log_odds: Tensor  # [batch, column]
    mean: Tensor  # like X, the denoiser's posterior mean


class OrthogonalAmp(Receiver):
    """OAMP after Ma and Ping (IEEE Access, 2017), with a row of antennas for each unknown as in
    Cheng, Liu and Ping (IEEE JSAC, 2021). Each AP has one v and one τ, and all add their λ.

        C = I + v·D·Dᴴ      s = mean dᴴC⁻¹d      ξ = X + DᴴC⁻¹(Z − D·X)/s      τ = 1/s − v
        m, u = the posterior mean and mean variance of the rows, given ξ in noise τ
        X ← (m − a·ξ)/(1 − a)      v ← u/(1 − a),      with a = u/τ

    Where the model is wrong, as with delays, that v is too small and the recursion diverges. So
    where the residuals are larger than v allows, v is at least (‖Z − D·X‖²/Nr − W)/columns.

    Args:
        activity_rate: The probability that a UE is active. A sweep fills in the scenario's.
        step: The share of each new X and v. The papers have 1, which diverges on short pilots.
    """

    @checked
    def __init__(
        self,
        *,
        activity_rate: Share = 0.1,
        num_iterations: Count = 20,
        step: Annotated[float, Limits(1e-3, 1)] = 0.5,
        threshold: float = 0.0,
    ) -> None:
        super().__init__(Decision(log_odds=True), threshold)
        self.activity_rate = activity_rate
        self.step = step
        self.num_iterations = num_iterations
        self.kernel = Kernel()

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        prior = stated_log_odds(windows, self.activity_rate)
        belief = probabilities(windows.codebook, prior)[:, None]
        none = windows.received.new_zeros(*windows.snr.shape, windows.num_antennas)
        start = _OrthogonalState(
            none, (belief * windows.snr).mean(-1, keepdim=True) + TINY, prior, none
        )
        state = iterate(self._iteration, windows, start, self.num_iterations)[0]
        return state.log_odds, state.mean

    def _iteration(self, windows: Windows, state: _OrthogonalState, layer: int) -> _OrthogonalState:
        left = windows.with_samples(windows.received - windows.dictionary.synthesize(state.rows))
        state = state._replace(error=_checked_error(left, state.error))
        posterior = self.kernel(left, state.error.expand_as(windows.snr))
        precision = posterior.precision.mean(-1, keepdim=True)
        matched = state.rows + posterior.mean() / (state.error * precision)[..., None]
        # At least the noise of one pilot alone, which the difference may round away.
        noise = (1 / precision - state.error).clamp_min(1)
        log_odds = white_evidence(windows, matched, noise).sum(1)
        log_odds = log_odds + stated_log_odds(windows, self.activity_rate)

        belief = probabilities(windows.codebook, log_odds)[:, None]
        shrink = windows.snr / (windows.snr + noise)
        mean = matched * (belief * shrink)[..., None]
        doubt = belief * (1 - belief) * shrink.square() * power(matched).mean(-1)
        slope = (belief * shrink + doubt / noise).mean(-1, keepdim=True).clamp_max(_STEEPEST)
        rows = (mean - slope[..., None] * matched) / (1 - slope[..., None])
        error = noise * slope / (1 - slope) + TINY
        return _OrthogonalState(
            state.rows.lerp(rows, self.step), state.error.lerp(error, self.step), log_odds, mean
        )


def _checked_error(residual: Windows, error: Tensor) -> Tensor:
    """v [batch, ap, 1], raised to what the residual shows in windows where that is clearly more."""
    _, num_aps, length, num_antennas = residual.received.shape
    expected = length + residual.num_columns * error
    excess = (residual.energy / expected).mean(1, keepdim=True) - 1
    misfits = excess > _DEVIATIONS * (num_aps * length * num_antennas) ** -0.5
    return error.maximum((residual.energy - length) / residual.num_columns).where(misfits, error)
