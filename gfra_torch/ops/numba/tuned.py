"""Inference on CPUs: hands tensors to the compiled loops."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.estimate import Compiled
from gfra_torch.detection.posterior.gaussian import Posterior
from gfra_torch.ops.dictionary import Dictionary
from gfra_torch.ops.numba import elementwise, gathered, lane_block
from gfra_torch.runtime.backend import BackendChoice
from gfra_torch.runtime.threads import shared

# Each thread's share of the problems is a multiple of this, so that no vector is half empty.
_PROBLEMS = 48


@dataclass(frozen=True)
class _FusedPosterior(Posterior):
    """The same formulas, each in one pass over memory."""

    backend: BackendChoice = field(kw_only=True)

    def second_moment(self) -> Tensor:
        def compiled() -> Tensor:
            moment = torch.empty_like(self.precision)
            elementwise.second_moment(*_rows(*self._inputs(), moment), self.num_antennas)
            return moment

        found = self.backend.run(Compiled.KERNEL, compiled, ())
        return super().second_moment() if found is None else found

    def _likelihood_terms(self, snr: Tensor) -> tuple[Tensor, Tensor]:
        def compiled() -> tuple[Tensor, Tensor]:
            fit = torch.empty_like(self.precision)
            spread = torch.empty_like(self.precision)
            elementwise.likelihood_terms(*_rows(*self._inputs(), snr.to(fit), fit, spread))
            return fit, spread

        obstacle = None if snr.shape == self.precision.shape else "it does not broadcast"
        found = self.backend.run(Compiled.KERNEL, compiled, [snr], obstacle)
        return found or super()._likelihood_terms(snr)

    def _inputs(self) -> list[Tensor]:
        return [self.variance, self.precision, self.energy]


def tuned_posterior(
    backend: BackendChoice,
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
    fixed: tuple[np.ndarray | bool, ...]
    if columns is None:
        loop = lane_block.posterior
        fixed = array(dictionary.table), array(dictionary.interleaved_form), products_only
    else:
        loop = gathered.posterior
        fixed = (array(dictionary.shapes),)
        rows += _rows(columns)
    threads = torch.get_num_threads()
    count = len(rows[0])
    step = -(-count // (threads * _PROBLEMS)) * _PROBLEMS
    shared(
        lambda at: loop(*(a[at : at + step] for a in rows), *fixed), range(0, count, step), threads
    )
    return _FusedPosterior(
        variance, precision, energy, solved, dictionary, (), columns, backend=backend
    )


def tuned_gamp_input(
    variance: Tensor, information: Tensor, mean: Tensor, pull: Tensor, damping: float
) -> tuple[Tensor, Tensor, Tensor]:
    """GAMP's new x, τx and second moment. `pull` is overwritten."""
    spread, moment = torch.empty_like(information), torch.empty_like(information)
    elementwise.gamp_input(*_rows(variance, information, mean, pull, spread, moment), damping)
    return pull, spread, moment


def array(values: Tensor) -> np.ndarray:
    """A contiguous NumPy view, with a last axis of 2 for complex numbers."""
    plain = np.ascontiguousarray(values.numpy(force=True))
    return plain[..., None].view(plain.real.dtype) if plain.dtype.kind == "c" else plain


def _rows(*tensors: Tensor) -> list[np.ndarray]:
    return [array(values.flatten(0, 1)) for values in tensors]
