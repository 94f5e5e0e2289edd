"""Inference on CPUs: hands tensors to the compiled loops."""

from typing import Any

import torch
from torch import Tensor

from gfra_torch.kernel.compiled import block, elementwise, gathered
from gfra_torch.kernel.dictionary import Dictionary
from gfra_torch.kernel.posterior import Posterior
from gfra_torch.kernel.precision import can_compile
from gfra_torch.kernel.threads import shared

# Each thread's share of the problems is a multiple of this, so that no vector is half empty.
_PROBLEMS = 48


class _FusedPosterior(Posterior):
    """The same formulas, each in one pass over memory."""

    def second_moment(self) -> Tensor:
        moment = torch.empty_like(self.precision)
        elementwise.second_moment(*_rows(*self._inputs(), moment), self.num_antennas)
        return moment

    def _likelihood_terms(self, snr: Tensor) -> tuple[Tensor, Tensor]:
        if not can_compile(snr) or snr.shape != self.precision.shape:
            return super()._likelihood_terms(snr)
        fit, spread = torch.empty_like(self.precision), torch.empty_like(self.precision)
        elementwise.likelihood_terms(*_rows(*self._inputs(), snr.to(fit), fit, spread))
        return fit, spread

    def _inputs(self) -> list[Tensor]:
        return [self.variance, self.precision, self.energy]


def tuned_posterior(
    dictionary: Dictionary,
    received: Tensor,
    variance: Tensor,
    columns: Tensor | None = None,
    products_only: bool = False,
) -> Posterior:
    """The result of the portable forms, without gradients.

    `products_only` skips all but the two matrix products, for the benchmark to time them.
    """
    received = received.resolve_conj().contiguous()
    precision, energy = variance.new_empty(variance.shape), variance.new_empty(variance.shape)
    solved = torch.empty_like(received)
    rows = _rows(variance, received, precision, energy, solved)
    if columns is None:
        loop, fixed = (
            block.posterior,
            (array(dictionary.table), array(dictionary.interleaved_form), products_only),
        )
    else:
        loop, fixed, rows = gathered.posterior, (array(dictionary.shapes),), rows + _rows(columns)  # type: ignore[assignment]
    threads, count = torch.get_num_threads(), len(rows[0])
    step = -(-count // (threads * _PROBLEMS)) * _PROBLEMS
    shared(
        lambda at: loop(*(a[at : at + step] for a in rows), *fixed), range(0, count, step), threads
    )
    return _FusedPosterior(variance, precision, energy, solved, dictionary, (), columns)


def tuned_gamp_input(
    variance: Tensor, information: Tensor, mean: Tensor, pull: Tensor, damping: float
) -> tuple[Tensor, Tensor, Tensor]:
    """GAMP's new x, τx and second moment. `pull` is overwritten."""
    spread, moment = torch.empty_like(information), torch.empty_like(information)
    elementwise.gamp_input(*_rows(variance, information, mean, pull, spread, moment), damping)
    return pull, spread, moment


def array(values: Tensor) -> Any:
    """A contiguous NumPy view, with a last axis of 2 for complex numbers."""
    values = values.detach().resolve_conj().contiguous()
    return (torch.view_as_real(values) if values.is_complex() else values).numpy()


def _rows(*tensors: Tensor) -> list[Any]:
    return [array(values.flatten(0, 1)) for values in tensors]
