"""What a kernel returns."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from gfra_torch.kernel import formulas
from gfra_torch.kernel.dictionary import Dictionary


class Moments(Protocol):
    """The part of a posterior that exact and approximate kernels both give."""

    @property
    def carry(self) -> tuple[Tensor, ...]:
        """State for the kernel's next call, batch first."""

    def mean(self) -> Tensor:
        """[batch, ap, column, antenna]."""

    def second_moment(self) -> Tensor:
        """[batch, ap, column]: E‖g‖²."""


@dataclass(frozen=True)
class Posterior:
    """The exact posterior of G for C = I + D·diag(γ)·Dᴴ, with s = dᴴC⁻¹d and q = dᴴC⁻¹Z.

    Attributes:
        variance: [batch, ap, column], the prior variances γ.
        precision: [batch, ap, column], s.
        energy: [batch, ap, column], ‖q‖².
        solved: [batch, ap, symbol, antenna], C⁻¹Z.
    """

    variance: Tensor
    precision: Tensor
    energy: Tensor
    solved: Tensor
    dictionary: Dictionary
    carry: tuple[Tensor, ...] = ()

    @property
    def num_antennas(self) -> int:
        """Antennas at each AP."""
        return self.solved.shape[-1]

    def mean(self) -> Tensor:
        """[batch, ap, column, antenna]: γ·q."""
        return self.dictionary.correlate(self.solved) * self.variance[..., None]

    def second_moment(self) -> Tensor:
        """[batch, ap, column]: E‖g‖²."""
        return formulas.second_moment(self.variance, self.precision, self.energy, self.num_antennas)

    def log_likelihood_ratio(self, snr: Tensor) -> Tensor:
        """[batch, ap, column]: λ, for variance `snr` against 0, the other columns as they are."""
        return self.evidence(snr)[0]

    def evidence(self, snr: Tensor) -> tuple[Tensor, Tensor]:
        """λ, and 1 + ρs': one plus the SINR that each column would have at variance `snr`."""
        fit, spread = self._likelihood_terms(snr)
        return fit.sub(spread.log(), alpha=self.num_antennas), spread

    def _likelihood_terms(self, snr: Tensor) -> tuple[Tensor, Tensor]:
        return formulas.likelihood_terms(self.variance, self.precision, self.energy, snr)
