"""The cost of one `vb` iteration, from the printed equations down to the floor."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.tensors import power
from gfra_torch.detection.posterior.gamp import GampKernel
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.vb.algorithm1 import VariationalBayes
from gfra_torch.detection.windows import Windows
from gfra_torch.experiments.bench.timing import median_seconds
from gfra_torch.ops.backend import Problems
from gfra_torch.ops.dictionary import Dictionary
from gfra_torch.ops.numba.backend import Numba, array
from gfra_torch.runtime.threads import one_thread
from gfra_torch.simulation.scenario import Scenario

_PRIOR = 1e-10

TUNED, FLOOR = "tuned path", "floor, PyTorch's products"
# Plain PyTorch is fastest on batches that stay in cache, so it gets those.
_PLAIN_WINDOWS = 2


def printed_update(matrix: np.ndarray, received: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """New variances [ap, column], AP by AP, through the M×M posterior covariance.

    The covariance comes from the matrix inversion lemma, which is the cheaper way to get it.
    """
    updated = np.empty_like(variance)
    for ap, (samples, prior) in enumerate(zip(received, variance, strict=True)):
        weighted = matrix * prior
        inverse = np.linalg.inv(np.eye(len(matrix)) + weighted @ matrix.conj().T)
        covariance = np.diag(prior) - weighted.conj().T @ inverse @ weighted
        mean = covariance @ (matrix.conj().T @ samples)
        moment = (abs(mean) ** 2).sum(1) + samples.shape[1] * covariance.diagonal().real
        updated[ap] = (_PRIOR + moment) / (_PRIOR + samples.shape[1])
    return updated


def plain_update(matrix: Tensor, received: Tensor, variance: Tensor) -> Tensor:
    """New variances [batch, ap, column], by batched Cholesky and triangular solves."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype)
    factor = torch.linalg.cholesky(identity + (matrix * variance[..., None, :]) @ matrix.mH)
    columns = torch.linalg.solve_triangular(factor, matrix, upper=False)
    samples = torch.linalg.solve_triangular(factor, received, upper=False)
    mean = variance[..., None] * (columns.mH @ samples)
    spread = variance * (1 - variance * power(columns).sum(-2))
    num_antennas = received.shape[-1]
    return (_PRIOR + power(mean).sum(-1) + num_antennas * spread) / (_PRIOR + num_antennas)


@torch.no_grad()
def iteration_seconds(
    scenario: Scenario, num_windows: int, dtype: torch.dtype, repeats: int
) -> dict[str, float]:
    """Seconds per AP and iteration on one thread. Our paths include fusion and their checks."""
    observation = scenario.sample(num_windows, dtype=dtype).observation
    dictionary = Dictionary(observation.codebook, dtype)
    windows = Windows(observation.received, dictionary, observation.snr)
    windows.backend = backend = Numba()
    received = windows.received
    variance = windows.full(1.0)
    arrays = observation.codebook.matrix, received[0].to(torch.complex128), variance[0].double()
    pieces = list(zip(received.split(_PLAIN_WINDOWS), variance.split(_PLAIN_WINDOWS), strict=True))

    def ours(kernel: torch.nn.Module, count: int) -> tuple[Callable[[], object], int]:
        # No window meets this tolerance, so every iteration runs, and so does every check.
        receiver = VariationalBayes(kernel=kernel, num_iterations=count, tolerance=1e-30)
        return lambda: receiver.infer(windows), (count + 1) * num_windows

    def products_alone() -> None:
        from gfra_torch.ops.numba.lane_block import posterior

        real, samples = array(variance.flatten(0, 1)), array(received.flatten(0, 1))
        pilots = array(dictionary.table), array(dictionary.interleaved_form)
        posterior(real, samples, real, real, samples, real, *pilots, True)  # which writes nothing

    def repeated(job: Callable[[], object]) -> tuple[Callable[[], object], int]:
        return lambda: sum(job() is None for _ in range(20)), 20 * num_windows

    jobs: dict[str, tuple[Callable[[], object], int]] = {
        "printed equations, NumPy": (lambda: printed_update(*(a.numpy() for a in arrays)), 1),
        "plain batched PyTorch": (
            lambda: [plain_update(dictionary.matrix, *p) for p in pieces],
            num_windows,
        ),
        "portable path": ours(Kernel("table"), 20),
        TUNED: ours(Kernel(), 100),
        "tuned path, kernel alone": repeated(
            partial(backend.solve, Problems(dictionary, received, variance), False)
        ),
        "vb-gamp iteration": ours(GampKernel(), 100),
        FLOOR: repeated(lambda: variance @ dictionary.table @ dictionary.table.T),
        "floor, our compiled products": repeated(products_alone),
    }
    with one_thread():
        seconds = median_seconds({name: job for name, (job, _) in jobs.items()}, repeats)
    return {name: seconds[name] / (count * scenario.num_aps) for name, (_, count) in jobs.items()}
