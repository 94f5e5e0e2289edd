"""The kernel in PyTorch operations: differentiable, on any device."""

import torch
from torch import Tensor

from gfra_torch.kernel.dictionary import Dictionary
from gfra_torch.kernel.posterior import Posterior
from gfra_torch.limits import WORK_BYTES
from gfra_torch.tensors import power


def table_posterior(dictionary: Dictionary, received: Tensor, variance: Tensor) -> Posterior:
    """Get every C from one real matrix product with the table, and every s from a second."""
    factor = _cholesky(_table_covariance(dictionary, variance))
    whitener = torch.linalg.solve_triangular(factor, _identity(factor), upper=False)
    inverse = whitener.mH @ whitener
    precision = (inverse.real + inverse.imag).flatten(-2) @ dictionary.table.T
    solved = whitener.mH @ (whitener @ received)
    return _posterior(dictionary, variance, precision.clamp_min(0), solved)


def factored_posterior(dictionary: Dictionary, received: Tensor, variance: Tensor) -> Posterior:
    """Whiten D by each C's Cholesky factor. It needs no table, so it suits long windows."""
    precisions, solutions = [], []
    step = _problems_at_once(dictionary)
    problems = variance.flatten(0, 1).split(step), received.flatten(0, 1).split(step)
    for some_variance, samples in zip(*problems, strict=True):
        factor = _cholesky(_factored_covariance(dictionary, some_variance))
        whitened = torch.linalg.solve_triangular(factor, dictionary.matrix, upper=False)
        precisions.append(power(whitened).sum(-2))
        solutions.append(torch.cholesky_solve(samples, factor))
    precision = torch.cat(precisions).reshape(variance.shape)
    return _posterior(dictionary, variance, precision, torch.cat(solutions).reshape(received.shape))


def covariance_factor(dictionary: Dictionary, variance: Tensor) -> Tensor:
    """[batch, ap, symbol, symbol]: the lower Cholesky factor of C."""
    if table_fits(dictionary):
        return _cholesky(_table_covariance(dictionary, variance))
    pieces = variance.flatten(0, 1).split(_problems_at_once(dictionary))
    signal = torch.cat([_factored_covariance(dictionary, piece) for piece in pieces])
    return _cholesky(signal).unflatten(0, variance.shape[:2])


def table_fits(dictionary: Dictionary) -> bool:
    """Whether the table is within the work space."""
    return dictionary.table_bytes <= WORK_BYTES


def _table_covariance(dictionary: Dictionary, variance: Tensor) -> Tensor:
    length = len(dictionary.matrix)
    half = (variance @ dictionary.table).unflatten(-1, (length, length)) / 2
    return torch.complex(half + half.mT, half - half.mT)


def _factored_covariance(dictionary: Dictionary, variance: Tensor) -> Tensor:
    return (dictionary.matrix * variance[..., None, :]) @ dictionary.matrix.mH


def _problems_at_once(dictionary: Dictionary) -> int:
    # Each problem holds about four arrays of the dictionary's size.
    return max(1, WORK_BYTES // (4 * dictionary.matrix.nbytes))


def _cholesky(signal: Tensor) -> Tensor:
    """Factor I + signal. A failure becomes NaN, which the receiver turns into an error."""
    factor, failed = torch.linalg.cholesky_ex(signal + _identity(signal))
    return factor * torch.where(failed == 0, 1.0, failed * torch.nan)[..., None, None]


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _posterior(
    dictionary: Dictionary, variance: Tensor, precision: Tensor, solved: Tensor
) -> Posterior:
    rows = torch.cat([solved.real, solved.imag], -2).mT.contiguous()
    parts = (rows @ dictionary.real_form).unflatten(-1, (2, -1))
    return Posterior(variance, precision, parts.square().sum((-3, -2)), solved, dictionary)
