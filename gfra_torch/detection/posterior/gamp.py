"""One damped GAMP step in place of the exact kernel."""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import require
from gfra_torch.core.options import Limits, checked
from gfra_torch.detection.windows import Windows


@dataclass(frozen=True)
class GampPosterior:
    """GAMP's approximate posterior.

    Attributes:
        carry: x [batch, ap, 2·antenna, column], τx [batch, ap, column] and
            u [batch, ap, 2·antenna, symbol]. Real and imaginary parts alternate on the third axis,
            so that every product is real and every elementwise pass runs along contiguous rows.
    """

    carry: tuple[Tensor, ...]
    _moment: Tensor

    def mean(self) -> Tensor:
        """[batch, ap, column, antenna]."""
        parts = self.carry[0]
        return torch.complex(parts[:, :, 0::2], parts[:, :, 1::2]).mT

    def second_moment(self) -> Tensor:
        """[batch, ap, column]: ‖x‖² + Nr·τx."""
        return self._moment


class GampKernel(BaseModule):
    """A step of damped GAMP, after Al-Shoukairi, Schniter and Rao (2018).

        τp = |D|²·τx                  u ← (1−θ)·u + θ·(Z − D·x + τp·u) / (1 + τp)
        τr = 1/(|D|²ᵀ·(1/(1+τp)))     κ = γ/(γ + τr)
        x ← (1−θ)·x + θ·κ·(x + τr·Dᴴu)      τx = κ·τr

    Args:
        damping: θ, the share of each new value.

    Example:
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_aps=8, num_ues=40, num_active=4).sample(2)
        >>> estimate = gfra.VariationalBayes(kernel=gfra.GampKernel())(batch.observation)
        >>> bool(estimate.active[batch.truth.active].all())
        True
    """

    takes_links = False
    _works_on = "moments"

    @checked
    def __init__(self, damping: Annotated[float, Limits(0.01, 1)] = 0.7) -> None:
        super().__init__()
        self.damping = float(damping)

    def start(self, windows: Windows) -> tuple[Tensor, ...]:
        """γ = τx = max(1, a quarter of the AP's energy over its columns), and x = u = 0.

        From γ = 1, strong signals diverge. From far more than the energy, GAMP ends at a poor fit.
        """
        require(windows.columns is None, "GAMP needs all links; leave links_per_ap out")
        variance = windows.full(1.0) * (windows.energy / (4 * windows.num_columns)).clamp_min(1)
        residual = torch.zeros_like(_parts(windows.received))
        mean = variance.new_zeros(*residual.shape[:3], variance.shape[-1])
        return variance, mean, variance, residual

    def forward(
        self, windows: Windows, variance: Tensor, mean: Tensor, spread: Tensor, residual: Tensor
    ) -> GampPosterior:
        """Advance (x, τx, u) by one step under prior variances [batch, ap, column]."""
        real_form = windows.dictionary.real_form
        entry_power = windows.dictionary.entry_power
        output_spread = (spread @ entry_power.T)[:, :, None]
        weight = (1 + output_spread).reciprocal()
        error = _parts(windows.received) - _product(mean, real_form.T)
        residual = residual.lerp(error.addcmul(output_spread, residual) * weight, self.damping)

        information = weight[:, :, 0] @ entry_power  # 1/τr
        pull = _product(residual, real_form)
        input_step = windows.backend_for("gamp").gamp_input
        mean, spread, moment = input_step(variance, information, mean, pull, self.damping)
        return GampPosterior((mean, spread, residual), moment)


def _parts(received: Tensor) -> Tensor:
    return torch.view_as_real(received.resolve_conj()).flatten(-2).mT.contiguous()


def _product(parts: Tensor, matrix: Tensor) -> Tensor:
    return (parts.reshape(-1, len(matrix)) @ matrix).view(*parts.shape[:3], -1)
