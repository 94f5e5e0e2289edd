"""The kernel in PyTorch operations: differentiable, on any device."""

from collections.abc import Callable

import torch
from torch import Tensor

from gfra_torch.core.limits import WORK_BYTES
from gfra_torch.core.tensors import cholesky_factor, identity_like, power
from gfra_torch.detection.posterior.gaussian import Posterior
from gfra_torch.ops.dictionary import Dictionary


def table_posterior(dictionary: Dictionary, received: Tensor, variance: Tensor) -> Posterior:
    """Get every C from one real matrix product with the table, and every s from a second."""
    factor = cholesky_factor(_table_covariance(dictionary, variance))
    whitener = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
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

    def solve(matrix: Tensor, samples: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
        factor = cholesky_factor(_factored_covariance(matrix, variance))
        whitened = torch.linalg.solve_triangular(factor, matrix, upper=False)
        samples = torch.linalg.solve_triangular(factor, samples, upper=False)
        solved = torch.linalg.solve_triangular(factor.mH, samples, upper=True)
        return power(whitened).sum(-2), power(matrix.mH @ solved).sum(-1), solved

    precision, energy, solved = in_pieces(solve, dictionary, received, variance, columns)
    return Posterior(variance, precision, energy, solved, dictionary, (), columns)


def in_pieces(
    solve: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, ...]],
    dictionary: Dictionary,
    received: Tensor,
    variance: Tensor,
    columns: Tensor | None,
) -> list[Tensor]:
    """What `solve` makes of D, Z and γ, for as many APs at a time as fit the work space."""
    found = []
    step = dictionary.problems_at_once(variance.shape[-1])
    for first in range(0, received.shape[:2].numel(), step):
        part = slice(first, first + step)
        matrix = (
            dictionary.matrix
            if columns is None
            else dictionary.shapes[columns.flatten(0, 1)[part]].mT
        )
        found.append(solve(matrix, received.flatten(0, 1)[part], variance.flatten(0, 1)[part]))
    return [torch.cat(x).unflatten(0, received.shape[:2]) for x in zip(*found, strict=True)]


def covariance_factor(dictionary: Dictionary, variance: Tensor) -> Tensor:
    """[batch, ap, symbol, symbol]: the lower Cholesky factor of C."""
    if table_fits(dictionary):
        return cholesky_factor(_table_covariance(dictionary, variance))
    pieces = variance.flatten(0, 1).split(dictionary.problems_at_once(variance.shape[-1]))
    signal = torch.cat([_factored_covariance(dictionary.matrix, piece) for piece in pieces])
    return cholesky_factor(signal).unflatten(0, variance.shape[:2])


def table_fits(dictionary: Dictionary) -> bool:
    """Whether the table is within the work space."""
    return dictionary.table_bytes <= WORK_BYTES


def _table_covariance(dictionary: Dictionary, variance: Tensor) -> Tensor:
    length = len(dictionary.matrix)
    half = (variance @ dictionary.table).unflatten(-1, (length, length)) / 2
    return torch.complex(half + half.mT, half - half.mT)


def _factored_covariance(matrix: Tensor, variance: Tensor) -> Tensor:
    return (matrix * variance[..., None, :]) @ matrix.mH
