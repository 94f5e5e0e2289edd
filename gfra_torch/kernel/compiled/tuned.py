"""Inference on CPUs: hands tensors to the compiled loops."""

import threading
from typing import Any

import numba
import torch
from torch import Tensor

from gfra_torch.kernel.compiled import loops
from gfra_torch.kernel.dictionary import Dictionary
from gfra_torch.kernel.posterior import Posterior

# Numba's fallback thread pool aborts the process if two threads enter it at once.
_LAUNCHING = threading.Lock()


class _FusedPosterior(Posterior):
    """The same formulas, each in one pass over memory."""

    def second_moment(self) -> Tensor:
        moment = torch.empty_like(self.precision)
        _launch(loops.second_moment, *self._inputs(), self.num_antennas, _rows(moment))
        return moment

    def _likelihood_terms(self, snr: Tensor) -> tuple[Tensor, Tensor]:
        if snr.requires_grad or snr.shape != self.precision.shape:
            return super()._likelihood_terms(snr)
        fit, spread = torch.empty_like(self.precision), torch.empty_like(self.precision)
        _launch(loops.likelihood_terms, *self._inputs(), _rows(snr), _rows(fit), _rows(spread))
        return fit, spread

    def _inputs(self) -> list[Tensor]:
        return [_rows(self.variance), _rows(self.precision), _rows(self.energy)]


def tuned_posterior(
    dictionary: Dictionary, received: Tensor, variance: Tensor, products_only: bool = False
) -> Posterior:
    """The result of `table_posterior`, without gradients.

    `products_only` skips all but the two matrix products, for the benchmark to time them.
    """
    received = received.resolve_conj().contiguous()
    precision, energy = variance.new_empty(variance.shape), variance.new_empty(variance.shape)
    solved = torch.empty_like(received)
    tables = dictionary.table, dictionary.transposed_table, dictionary.interleaved_form
    arrays = variance, torch.view_as_real(received), precision, energy, torch.view_as_real(solved)
    _launch(loops.posterior, *tables, *map(_rows, arrays), products_only)
    return _FusedPosterior(variance, precision, energy, solved, dictionary)


def tuned_gamp_input(
    variance: Tensor, information: Tensor, mean: Tensor, pull: Tensor, damping: float
) -> tuple[Tensor, Tensor, Tensor]:
    """GAMP's new x, τx and second moment. `pull` is overwritten."""
    spread, moment = torch.empty_like(information), torch.empty_like(information)
    inputs = map(_rows, (variance, information, mean, pull))
    _launch(loops.gamp_input, *inputs, damping, _rows(spread), _rows(moment))
    return pull, spread, moment


def _rows(values: Tensor) -> Tensor:
    return values.flatten(0, 1).contiguous()


def _launch(loop: Any, *arguments: Tensor | float) -> None:
    arrays = [a.detach().numpy() if isinstance(a, Tensor) else a for a in arguments]
    threads = torch.get_num_threads()
    with _LAUNCHING:
        own = numba.get_num_threads()
        # Follow PyTorch's thread count. Numba's is per thread, and may share PyTorch's OpenMP.
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        try:
            loop(threads, *arrays)
        finally:
            numba.set_num_threads(own)
            if torch.get_num_threads() != threads:
                torch.set_num_threads(threads)
