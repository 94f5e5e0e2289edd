"""Published baselines that pass messages: the correlator, AMP, and orthogonal AMP."""

from typing import Annotated, NamedTuple

from torch import Tensor

from gfra_torch.core.options import Flag, Limits, Rounds, Share, checked
from gfra_torch.core.tensors import TINY, power
from gfra_torch.detection.activity_prior import prior_log_odds, probabilities
from gfra_torch.detection.decision import Decision
from gfra_torch.detection.iteration import iterate
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import Windows

# The denoiser's mean slope is held below this, so that the next variance stays positive.
_STEEPEST = 0.95
# The residuals' energy may lie this many standard deviations above its mean before it raises v.
_DEVIATIONS = 3.0


class Correlator(Receiver):
    """Each AP correlates with each column, ξ = DᴴZ, and takes all other senders for white noise.

    That noise τ is the AP's received power. The energies ‖ξ‖² add up with the weights of
    `white_evidence`, which are the best ones under this assumption.

    Args:
        activity_rate: The probability that a UE is active. A sweep fills in the scenario's.
    """

    @checked
    def __init__(self, *, activity_rate: Share = 0.1, threshold: float = 0.0) -> None:
        super().__init__(Decision(log_odds=True), threshold)
        self.activity_rate = activity_rate

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        matched = windows.dictionary.correlate(windows.received)
        noise = mean_power(windows.received)
        log_odds = white_evidence(windows, matched, noise).sum(1)
        log_odds = log_odds + stated_log_odds(windows, self.activity_rate)
        shrink = log_odds[:, None].clamp_min(-30).sigmoid() * windows.snr / (windows.snr + noise)
        return log_odds, matched * shrink[..., None]


def mean_power(samples: Tensor) -> Tensor:
    """[batch, ap, 1], of samples [batch, ap, symbol, antenna]; never 0."""
    return power(samples).mean((2, 3))[..., None] + TINY


def white_evidence(windows: Windows, matched: Tensor, noise: Tensor) -> Tensor:
    """λ = ‖ξ‖²·(1/τ − 1/(τ+ρ)) − Nr·ln(1 + ρ/τ), [batch, ap, column], for rows ξ in noise τ."""
    fit = power(matched).sum(-1) * windows.snr / (noise * (windows.snr + noise))
    return fit - windows.num_antennas * (windows.snr / noise).log1p()


def stated_log_odds(windows: Windows, activity_rate: float) -> Tensor:
    """[batch, column]: the prior of a baseline that is told the activity rate."""
    return prior_log_odds(windows, windows.snr.new_full((1,), activity_rate))


class _Iterate(NamedTuple):
    mean: Tensor  # [batch, ap, column, antenna], X
    residual: Tensor  # [batch, ap, symbol, antenna], R


class _State(NamedTuple):
    current: _Iterate
    best: _Iterate


class Amp(Receiver):
    """AMP with likelihood-ratio fusion, after Bai and Larsson (IEEE WCL, 2022).

        ξ = X + DᴴR      τ = mean |R|²      λ = ‖ξ‖²·(1/τ − 1/(τ+ρ)) − Nr·ln(1 + ρ/τ)
        X = π·ρ/(ρ+τ)·ξ                     R ← Z − D·X + R·J

    J is the denoiser's Jacobian, summed over columns and divided by W. Each (UE, offset) is a
    column, and the iterate of least residual is kept.

    Args:
        central: π comes from all APs' λ in every iteration, and J spans all their antennas.
            Otherwise each AP runs alone, and only the final λ are added.
        activity_rate: The probability that a UE is active. A sweep fills in the scenario's.
    """

    @checked
    def __init__(
        self,
        *,
        central: Flag = False,
        activity_rate: Share = 0.1,
        num_iterations: Rounds = 10,
        threshold: float = 0.0,
    ) -> None:
        super().__init__(Decision(log_odds=True), threshold)
        self.central = central
        self.activity_rate = activity_rate
        self.num_iterations = num_iterations

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        mean = windows.received.new_zeros(*windows.snr.shape, windows.num_antennas)
        start = _Iterate(mean, windows.received)
        best = iterate(self._iteration, windows, _State(start, start), self.num_iterations)[0].best
        return _matched(windows, best)[1].sum(1) + self._prior(windows), best.mean

    def _prior(self, windows: Windows) -> Tensor:
        return stated_log_odds(windows, self.activity_rate)

    def _iteration(self, windows: Windows, state: _State, layer: int) -> _State:
        new = self._step(windows, state.current)
        gain = mean_power(state.best.residual) - mean_power(new.residual)
        better = (gain.sum(1, keepdim=True) if self.central else gain)[..., None] > 0
        kept = (a.where(better, b) for a, b in zip(new, state.best, strict=True))
        return _State(new, _Iterate(*kept))

    def _step(self, windows: Windows, old: _Iterate) -> _Iterate:
        matched, evidence = _matched(windows, old)
        seen = evidence.sum(1, keepdim=True) if self.central else evidence
        belief = (seen + self._prior(windows)[:, None]).clamp_min(-30).sigmoid()
        noise = mean_power(old.residual)
        shrink = windows.snr / (windows.snr + noise)
        shrunk = matched * shrink[..., None]
        mean = shrunk * belief[..., None]

        # The Jacobian has a diagonal part, and one of rank 1 a column from π's dependence on ξ.
        slope = shrunk.conj() * (belief * (1 - belief) / noise)[..., None]
        coupled = self._joined(old.residual) @ (self._joined(slope).mT @ self._joined(shrunk))
        if self.central:
            coupled = coupled[:, 0].unflatten(-1, (-1, windows.num_antennas)).transpose(1, 2)
        onsager = coupled + old.residual * (belief * shrink).sum(-1)[..., None, None]
        residual = windows.received - windows.dictionary.synthesize(mean)
        return _Iterate(mean, residual + onsager / windows.codebook.window_length)

    def _joined(self, values: Tensor) -> Tensor:
        """If central, treat all APs as one with all their antennas."""
        return values.transpose(1, 2).flatten(2)[:, None] if self.central else values


def _matched(windows: Windows, state: _Iterate) -> tuple[Tensor, Tensor]:
    """ξ [batch, ap, column, antenna] and λ [batch, ap, column]."""
    noise = mean_power(state.residual)
    matched = state.mean + windows.dictionary.correlate(state.residual)
    return matched, white_evidence(windows, matched, noise)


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
        num_iterations: Rounds = 20,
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
