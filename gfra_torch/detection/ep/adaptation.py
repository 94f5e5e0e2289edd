"""Steps that cope with gains, delays and a noise power that are not quite as stated."""

import math

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import require_count, require_number
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.posterior.kernel import Posterior
from gfra_torch.ops import formulas

#: The factors on the noise, on what the modes leave out, and on each mode stay in these ranges.
LOWEST, HIGHEST = (0.1, 0.02, 0.003), 1e3
# The first mode and the noise compete for the same energy; the other modes can move faster.
_STEPS = (0.5, 0.5, 0.3, 0.9)
# Doubtful columns explain some noise away. Without this, its estimate ends about 1 dB low.
_NOISE_DRIFT = 0.04
_PER_DB = math.log(10) / 10


class GainUncertainty(BaseModule):
    """Average each link's likelihood over its stated gain, a lower one and a higher one.

    Args:
        error_db: How much lower and higher.
        weight: The prior probability of each of those two.

    Example:
        >>> import gfra_torch as gfra
        >>> scales, log_weights = gfra.GainUncertainty(error_db=10).scales(layer=0)
        >>> scales, log_weights.exp()
        (tensor([ 0.1000,  1.0000, 10.0000]), tensor([0.1000, 0.8000, 0.1000]))
    """

    #: The factors are the links' whole levels. Each link then gets the one factor that gives its
    #: row the same posterior mean, and what the modes leave out grows with it.
    finds_levels = False

    def __init__(self, error_db: float = 5.0, weight: float = 0.1, num_layers: int = 1) -> None:
        super().__init__()
        require_number("gain_error_db", error_db, 0, 20, strict=True)
        self.lower = Constant(error_db * _PER_DB, num_layers, below=5.0)
        self.higher = Constant(error_db * _PER_DB, num_layers, below=5.0)
        self.lower_odds = Constant(math.log(weight / (1 - 2 * weight)), num_layers)
        self.higher_odds = Constant(math.log(weight / (1 - 2 * weight)), num_layers)

    def scales(self, layer: int | Tensor) -> tuple[Tensor, Tensor]:
        """[..., 3]: the factors on a gain, and the logarithms of their probabilities."""
        lower = self.lower(layer)
        higher = self.higher(layer)
        zero = torch.zeros_like(lower)
        odds = torch.stack([self.lower_odds(layer), zero, self.higher_odds(layer)], -1)
        return torch.stack([-lower, zero, higher], -1).exp(), odds.log_softmax(-1)

    def forward(
        self, sinr: Tensor, matched: Tensor, num_antennas: int, layer: int
    ) -> tuple[Tensor, Tensor]:
        """From v·s' and v·‖q'‖² [batch, ap, mode, column]: λ, and the mean factor on the gain."""
        scales, log_weights = (values.to(sinr) for values in self.scales(layer))
        terms, firsts = [], []
        for scale, log_weight in zip(scales, log_weights, strict=True):
            fit, spread = formulas.scaled_terms(sinr, matched, scale)
            terms.append(fit.sub(spread.log(), alpha=num_antennas).sum(2) + log_weight)
            firsts.append(spread[:, :, 0])
        stacked = torch.stack(terms)
        weights = stacked - torch.stack(firsts).log() if self.finds_levels else stacked
        return stacked.logsumexp(0), torch.tensordot(scales, weights.softmax(0), 1)


class Adaptation(BaseModule):
    """Factors on the noise, on what the modes leave out, and on each mode, for each window.

    Each moves by a power of the ratio of the energy that it has to explain to the energy that it
    predicts. All answer the same misfit, so with whole steps they would oscillate.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_ues=40, num_active=4, noise_error_db=-10).sample(2)
        >>> receiver = gfra.Evidence(adaptation=gfra.Adaptation(num_modes=1))
        >>> torch.equal(receiver(batch.observation).active, batch.truth.active)
        True
    """

    def __init__(self, num_modes: int, num_layers: int = 1) -> None:
        super().__init__()
        require_count("num_modes", num_modes, 0, 1024)
        count = num_modes + 2
        self.steps = nn.ModuleList(
            Constant(_STEPS[min(place, 3)], num_layers, below=2.0) for place in range(count)
        )
        self.drifts = nn.ModuleList(
            Constant(0.0 if place else _NOISE_DRIFT, num_layers) for place in range(count)
        )

    def rule(self, layer: int | Tensor) -> tuple[Tensor, Tensor]:
        """[..., factor]: the powers, and what is added to each factor's logarithm."""
        steps, drifts = (
            torch.stack([each(layer) for each in group], -1) for group in (self.steps, self.drifts)
        )
        return steps, drifts

    def forward(
        self,
        factors: Tensor,
        posterior: Posterior,
        shares: Tensor,
        belief: Tensor,
        variances: Tensor,
        layer: int,
    ) -> Tensor:
        """New factors [batch, 2 + mode].

        Args:
            shares: [batch, 2, ap], of each AP's noise that the first two factors scale.
            belief: [batch, ap or 1, column]. It counts squared, so that faded columns have no say.
            variances: [batch, ap, mode, column], what each mode has if its column is in use.
        """
        sinr, matched = (variances * part.view_as(variances) for part in posterior.left_out())
        weight = belief.square()[:, :, None] / (1 + sinr)
        signals = weight * matched / (1 + sinr), weight * sinr * posterior.num_antennas
        seen, expected = (
            1 + torch.cat([(shares * noise[:, None]).sum(2), signal.sum((1, 3))], 1)
            for noise, signal in zip(posterior.noise_fit(), signals, strict=True)
        )
        steps, drifts = (values.to(factors) for values in self.rule(layer))
        moved = factors * (steps * (seen / expected).log() + drifts).exp()
        floors = (
            moved[:, place].clamp(LOWEST[min(place, 2)], HIGHEST) for place in range(moved.shape[1])
        )
        return torch.stack(list(floors), 1)
