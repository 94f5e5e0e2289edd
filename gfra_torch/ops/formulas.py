"""Elementwise formulas, written once: they run on tensors, and compile for Numba and Triton.

Arguments are γ (`variance`), s = dᴴC⁻¹d (`precision`) and ‖q‖² (`energy`). A name that ends in
`_bar` is a loss's gradient with respect to that quantity.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


def at_least(value: Tensor, floor: Tensor | float) -> Tensor:
    """The larger of the two. A compiler substitutes its own version."""
    return value.clamp(min=floor) if isinstance(floor, Tensor) else value.clamp_min(floor)


def either(condition: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The first where the condition holds, else the second. A compiler substitutes its own."""
    return torch.where(condition, first, second)


def unexplained(variance: Tensor, precision: Tensor) -> Tensor:
    """1 − γs, the posterior variance over the prior's.

    The difference cancels at high SNR. In exact arithmetic it is at least 1/(1 + γ).
    """
    return at_least(1 - variance * precision, 1 / (1 + variance))


def unexplained_gradients(
    variance: Tensor, precision: Tensor, rest_bar: Tensor
) -> tuple[Tensor, Tensor]:
    """With respect to γ and s."""
    least = 1 / (1 + variance)
    is_held_up = 1 - variance * precision < least
    variance_bar = -rest_bar * either(is_held_up, least * least, precision)
    return variance_bar, -rest_bar * either(is_held_up, 0 * variance, variance)


def second_moment(
    variance: Tensor, precision: Tensor, energy: Tensor, num_antennas: float
) -> Tensor:
    """E‖g‖² = ‖mean‖² + Nr·(posterior variance)."""
    return variance * (variance * energy + num_antennas * unexplained(variance, precision))


def second_moment_gradients(
    variance: Tensor, precision: Tensor, energy: Tensor, moment_bar: Tensor, num_antennas: float
) -> tuple[Tensor, Tensor, Tensor]:
    """With respect to γ, s and ‖q‖²."""
    scaled = moment_bar * variance
    variance_bar, precision_bar = unexplained_gradients(variance, precision, scaled * num_antennas)
    slope = 2 * variance * energy + num_antennas * unexplained(variance, precision)
    return variance_bar + moment_bar * slope, precision_bar, scaled * variance


def likelihood_terms(
    variance: Tensor, precision: Tensor, energy: Tensor, snr: Tensor
) -> tuple[Tensor, Tensor]:
    """ρ‖q'‖²/(1 + ρs') and 1 + ρs', where the prime leaves the column itself out of C."""
    rest = unexplained(variance, precision)
    spread = 1 + snr * precision / rest
    return snr * energy / (rest * rest * spread), spread


def likelihood_terms_gradients(
    variance: Tensor,
    precision: Tensor,
    energy: Tensor,
    snr: Tensor,
    fit_bar: Tensor,
    spread_bar: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """With respect to γ, s, ‖q‖² and ρ."""
    rest = unexplained(variance, precision)
    boost = 1 / rest
    sinr = snr * precision * boost
    shrink = 1 / (1 + sinr)
    product_bar = fit_bar * boost * boost * shrink  # of ρ‖q‖²
    log_fit_bar = product_bar * snr * energy
    sinr_bar = spread_bar - log_fit_bar * shrink
    rest_bar = -(2 * log_fit_bar + sinr_bar * sinr) * boost
    variance_bar, precision_bar = unexplained_gradients(variance, precision, rest_bar)
    snr_bar = product_bar * energy + sinr_bar * precision * boost
    return variance_bar, precision_bar + sinr_bar * snr * boost, product_bar * snr, snr_bar


def scaled_terms(sinr: Tensor, matched: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """`likelihood_terms` for the variance scale·v, from v·s' and v·‖q'‖²."""
    spread = 1 + scale * sinr
    return scale * matched / spread, spread


def gamp_spread(variance: Tensor, information: Tensor) -> Tensor:
    """τx = κ·τr, where `information` is 1/τr and κ = γ/(γ + τr)."""
    return variance / (1 + variance * information)


def gamp_mean(
    mean: Tensor, pull: Tensor, spread: Tensor, information: Tensor, damping: float
) -> Tensor:
    """(1 − θ)·x + θ·κ·(x + τr·Dᴴu), where `pull` is Dᴴu."""
    return mean + damping * (spread * (information * mean + pull) - mean)


def matched_variance(
    belief: Tensor, variance: Tensor, spread: Tensor, matching: Tensor | float
) -> Tensor:
    """γ = π·ρ/(1 + matching·(1 − π)·ρs'), where `spread` is 1 + ρs'."""
    return belief * variance / (1 + (matching * (1 - belief)) * (spread - 1))


class Formula(NamedTuple):
    """A formula that a back end may fuse.

    Attributes:
        values: From some tensors of one shape, and any numbers, to its results.
        gradients: From those tensors, the results' gradients and the numbers to the tensors'.
    """

    values: Callable[..., Tensor | tuple[Tensor, ...]]
    gradients: Callable[..., tuple[Tensor, ...]]
    num_results: int

    def __call__(self, *arguments: Tensor | float) -> tuple[Tensor, ...]:
        """Its results, by PyTorch's own operations."""
        found = self.values(*arguments)
        return found if isinstance(found, tuple) else (found,)


SECOND_MOMENT = Formula(second_moment, second_moment_gradients, 1)
LIKELIHOOD_TERMS = Formula(likelihood_terms, likelihood_terms_gradients, 2)
#: All that the compilers need to know, each after those that it calls.
COMPILED = (
    unexplained,
    unexplained_gradients,
    second_moment,
    second_moment_gradients,
    likelihood_terms,
    likelihood_terms_gradients,
    scaled_terms,
    gamp_spread,
    gamp_mean,
    matched_variance,
)
