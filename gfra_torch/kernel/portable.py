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
    rows = torch.cat([solved.real, solved.imag], -2).mT.contiguous()
    energy = (rows @ dictionary.real_form).unflatten(-1, (2, -1)).square().sum((-3, -2))
    return Posterior(variance, precision.clamp_min(0), energy, solved, dictionary)


def factored_posterior(
    dictionary: Dictionary, received: Tensor, variance: Tensor, columns: Tensor | None = None
) -> Posterior:
    """Whiten D by each C's Cholesky factor. It needs no table, so it suits long windows, and APs
    that each have their own `columns` [batch, ap, local]."""
    found = []
    step = dictionary.problems_at_once(variance.shape[-1])
    for first in range(0, received.shape[:2].numel(), step):
        part = slice(first, first + step)
        matrix = (
            dictionary.matrix
            if columns is None
            else dictionary.shapes[columns.flatten(0, 1)[part]].mT
        )
        factor = _cholesky(_factored_covariance(matrix, variance.flatten(0, 1)[part]))
        whitened = torch.linalg.solve_triangular(factor, matrix, upper=False)
        samples = torch.linalg.solve_triangular(factor, received.flatten(0, 1)[part], upper=False)
        solved = torch.linalg.solve_triangular(factor.mH, samples, upper=True)
        found.append((power(whitened).sum(-2), power(matrix.mH @ solved).sum(-1), solved))
    precision, energy, solved = (
        torch.cat(x).unflatten(0, received.shape[:2]) for x in zip(*found, strict=True)
    )
    return Posterior(variance, precision, energy, solved, dictionary, (), columns)


def covariance_factor(dictionary: Dictionary, variance: Tensor) -> Tensor:
    """[batch, ap, symbol, symbol]: the lower Cholesky factor of C."""
    if table_fits(dictionary):
        return _cholesky(_table_covariance(dictionary, variance))
    pieces = variance.flatten(0, 1).split(dictionary.problems_at_once(variance.shape[-1]))
    signal = torch.cat([_factored_covariance(dictionary.matrix, piece) for piece in pieces])
    return _cholesky(signal).unflatten(0, variance.shape[:2])


def table_fits(dictionary: Dictionary) -> bool:
    """Whether the table is within the work space."""
    return dictionary.table_bytes <= WORK_BYTES


def _table_covariance(dictionary: Dictionary, variance: Tensor) -> Tensor:
    length = len(dictionary.matrix)
    half = (variance @ dictionary.table).unflatten(-1, (length, length)) / 2
    return torch.complex(half + half.mT, half - half.mT)


def _factored_covariance(matrix: Tensor, variance: Tensor) -> Tensor:
    return (matrix * variance[..., None, :]) @ matrix.mH


def _cholesky(signal: Tensor) -> Tensor:
    """Factor I + signal. A failure becomes NaN, which the receiver turns into an error."""
    factor, failed = torch.linalg.cholesky_ex(signal + _identity(signal))
    return factor * torch.where(failed == 0, 1.0, failed * torch.nan)[..., None, None]


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
