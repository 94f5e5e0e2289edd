"""Gradients in closed form, so that training runs on a back end's own kernels.

Write K = C⁻¹, U = K·Z and e = ‖q‖², and a bar for a loss's gradient with respect to a quantity.
From dK = −K·dC·K, the posterior's gradients are:

    P = Ū + 2·D·diag(ē)·Dᴴ·U             all that arrives at U
    S = D·diag(s̄)·Dᴴ                     all that arrives at K
    Z̄ = V = K·P
    C̄ = −K·S·K − (V·Uᴴ + U·Vᴴ)/2
    γ̄ = dᴴ·C̄·d                           for each column
    d̄ = 2·(s̄·K + γ·C̄ + ē·U·Uᴴ)·d         summed over the APs, for learned pilots

So the backward pass needs only K and U. Where the gradient is itself to be differentiated, autograd
differentiates the reference instead.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gfra_torch.core.plain import Untyped
from gfra_torch.core.tensors import differentiated, is_transformed, unpacked
from gfra_torch.ops.backend import Arriving, Problems, Solution
from gfra_torch.ops.dictionary import Dictionary
from gfra_torch.ops.formulas import Formula
from gfra_torch.runtime.precision import without_autocast

if TYPE_CHECKING:
    from gfra_torch.ops.pytorch.backend import PyTorch

#: Runs one of a formula's two functions in a single pass, and gives this many results.
Fused = Callable[[Callable[..., object], Sequence[Tensor], Sequence[float], int], list[Tensor]]


def posterior(backend: "PyTorch", problems: Problems) -> Solution:
    """A back end's `solve`, with its `gradients` as the backward pass."""
    tensors = problems.dictionary.matrix, problems.received, problems.variance
    if is_transformed():
        return backend.reference(problems)
    if not differentiated(*tensors, backward=torch.is_grad_enabled()):
        return backend.solve(problems._replace(dictionary=problems.dictionary.detached()), False)
    return Solution(*_Posterior.apply(backend, problems, *tensors))


def elementwise(
    fused: Fused, formula: Formula, tensors: Sequence[Tensor], numbers: Sequence[float]
) -> tuple[Tensor, ...]:
    """A formula in one pass, with its gradients in another. Tensors that would have to be
    broadcast or cast take PyTorch's own operations."""
    first = tensors[0]
    if is_transformed() or any((x.shape, x.dtype) != (first.shape, first.dtype) for x in tensors):
        return formula(*tensors, *numbers)
    if not differentiated(*tensors, backward=torch.is_grad_enabled()):
        return tuple(fused(formula.values, tensors, numbers, formula.num_results))
    return tuple(_Elementwise.apply(fused, formula, numbers, *tensors))


class _Posterior(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Untyped,
        backend: "PyTorch",
        problems: Problems,
        matrix: Tensor,
        received: Tensor,
        variance: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.backend = backend
        ctx.dictionary = problems.dictionary.detached()
        found = backend.solve(problems._replace(dictionary=ctx.dictionary), True)
        given = matrix, received, variance, problems.columns
        ctx.save_for_backward(*given, found.inverse, found.solved)
        return found[:3]

    @staticmethod
    def backward(ctx: Untyped, *given: Tensor) -> tuple[Tensor | None, ...]:
        matrix, received, variance, columns, inverse, solved = ctx.saved_tensors
        backend: PyTorch = ctx.backend
        wanted = ctx.needs_input_grad[2:]

        def reference(matrix: Tensor, received: Tensor, variance: Tensor) -> Sequence[Tensor]:
            dictionary = Dictionary(ctx.dictionary.codebook, matrix.dtype, matrix)
            return backend.reference(Problems(dictionary, received, variance, columns))[:3]

        with without_autocast(received.device):
            if _needs_autograd(given):
                return None, None, *_by_autograd(reference, (matrix, received, variance), given)
            problems = Problems(ctx.dictionary, received, variance, columns)
            arriving = Arriving(*given)
            found = backend.gradients(problems, inverse, solved, arriving, wanted[0])
            pilots = None
            if wanted[0]:
                assert found.covariance is not None
                pilots = _pilot_gradient(problems, inverse, solved, arriving, found.covariance)
        return None, None, pilots, found.received, found.variance


class _Elementwise(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Untyped, fused: Fused, formula: Formula, numbers: Sequence[float], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.fused, ctx.formula, ctx.numbers = fused, formula, numbers
        ctx.save_for_backward(*tensors)
        return tuple(fused(formula.values, tensors, numbers, formula.num_results))

    @staticmethod
    def backward(ctx: Untyped, *given: Tensor) -> tuple[Tensor | None, ...]:
        tensors, formula = ctx.saved_tensors, ctx.formula
        if _needs_autograd(given):
            found = _by_autograd(lambda *x: formula(*x, *ctx.numbers), tensors, given)
        else:
            found = ctx.fused(formula.gradients, (*tensors, *given), ctx.numbers, len(tensors))
        return None, None, None, *found


def _pilot_gradient(
    problems: Problems, inverse: Tensor, solved: Tensor, arriving: Arriving, covariance: Tensor
) -> Tensor:
    """D̄ [symbol, column]."""
    dictionary, _, variance, columns, _ = problems
    length, num_columns = dictionary.matrix.shape
    weighted = dictionary.correlate(solved, columns).conj() * arriving.energy[..., None]
    if columns is None and dictionary.has_table:  # add up the APs' matrices, and then multiply
        summed = torch.tensordot(arriving.precision, inverse, ([0, 1], [0, 1]))
        summed += torch.tensordot(variance, covariance, ([0, 1], [0, 1]))
        through_matrices = (unpacked(summed, length) @ dictionary.shapes[..., None])[..., 0].T
        return 2 * (through_matrices + torch.tensordot(solved, weighted, ([0, 1, 3], [0, 1, 3])))

    total = torch.zeros_like(dictionary.shapes)
    every = torch.arange(num_columns, device=total.device).expand(*variance.shape[:2], -1)

    def add(own: Tensor, *parts: Tensor) -> list[Tensor]:
        places, inverse, covariance, precision, variance, solved, weighted = parts
        each = (unpacked(inverse, length) @ own) * precision[:, None]
        each += (unpacked(covariance, length) @ own) * variance[:, None] + solved @ weighted.mT
        total.index_add_(0, places.flatten(), each.mT.flatten(0, 1))
        return []

    places = every if columns is None else columns
    parts = places, inverse, covariance, arriving.precision, variance, solved, weighted
    dictionary.in_pieces(add, columns, *parts)
    return 2 * total.T


def _needs_autograd(arriving: Sequence[Tensor]) -> bool:
    """Whether this backward pass is recorded for a second derivative, or runs under `vmap`."""
    is_batched = torch._C._functorch.is_legacy_batchedtensor
    return torch.is_grad_enabled() or is_transformed() or any(map(is_batched, arriving))


def _by_autograd(
    function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], arriving: Sequence[Tensor]
) -> Sequence[Tensor]:
    return tuple(torch.func.vjp(lambda *x: tuple(function(*x)), *inputs)[1](tuple(arriving)))
