"""Elementwise formulas, written once: they run on tensors, and compile to fused loops.

Arguments are γ (`variance`), s = dᴴC⁻¹d (`precision`) and ‖q‖² (`energy`).
"""

from torch import Tensor


def at_least(value: Tensor, floor: Tensor | float) -> Tensor:
    """The larger of the two. The compiled path substitutes its scalar version."""
    return value.clamp(min=floor) if isinstance(floor, Tensor) else value.clamp_min(floor)


def unexplained(variance: Tensor, precision: Tensor) -> Tensor:
    """1 − γs, the posterior variance over the prior's.

    The difference cancels at high SNR. In exact arithmetic it is at least 1/(1 + γ).
    """
    return at_least(1 - variance * precision, 1 / (1 + variance))


def second_moment(variance: Tensor, precision: Tensor, energy: Tensor, num_antennas: int) -> Tensor:
    """E‖g‖² = ‖mean‖² + Nr·(posterior variance)."""
    return variance * (variance * energy + num_antennas * unexplained(variance, precision))


def likelihood_terms(
    variance: Tensor, precision: Tensor, energy: Tensor, snr: Tensor
) -> tuple[Tensor, Tensor]:
    """ρ‖q'‖²/(1 + ρs') and 1 + ρs', where the prime leaves the column itself out of C."""
    rest = unexplained(variance, precision)
    spread = 1 + snr * precision / rest
    return snr * energy / (rest * rest * spread), spread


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


COMPILED = (
    unexplained,
    second_moment,
    likelihood_terms,
    scaled_terms,
    gamp_spread,
    gamp_mean,
    matched_variance,
)
