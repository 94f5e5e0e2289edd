"""Approximate message passing, distributed or central: a published baseline."""

from typing import NamedTuple

from torch import Tensor

from gfra_torch.core.options import Count, Flag, Share, checked
from gfra_torch.detection.baselines.correlator import mean_power, stated_log_odds, white_evidence
from gfra_torch.detection.decision import Decision
from gfra_torch.detection.iteration import iterate
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import Windows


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
        num_iterations: Count = 10,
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
