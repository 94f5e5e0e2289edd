"""The plain correlator: a baseline, and the first step of message passing."""

from torch import Tensor

from gfra_torch.core.options import Share, checked
from gfra_torch.core.tensors import TINY, power
from gfra_torch.detection.activity_prior import prior_log_odds
from gfra_torch.detection.decision import Decision
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import Windows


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
