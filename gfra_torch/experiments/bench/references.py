"""One `vb` update written the obvious ways, for the kernel to be timed against."""

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.tensors import power

_PRIOR = 1e-10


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
