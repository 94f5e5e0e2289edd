"""The posterior of loud windows in single precision, where double precision is slow."""

import torch
from torch import Tensor

from gfra_torch.core.tensors import TINY, cholesky_factor, identity_like, power
from gfra_torch.ops import formulas
from gfra_torch.ops.backend import Problems, Solution

# In units of the precision's epsilon times tr C: more than rounding can take from an eigenvalue.
_SHIFT = 8.0


def square_root_form(problems: Problems) -> Solution:
    """Whiten twice, as the shifted Cholesky QR of Fukaya and others does (SIAM J. Sci. Comput.,
    2020).

    Forming C rounds away its noise floor. But a rough factor of it brings the loud columns down to
    that floor, and C can then be formed anew from the whitened columns, which lose only half as
    many digits. The result does not depend on the rough factor, so no gradient runs through it.
    """

    def solve(matrix: Tensor, samples: Tensor, variance: Tensor) -> list[Tensor]:
        scales = variance[..., None, :]
        with torch.no_grad():
            signal = (matrix * scales) @ matrix.mH
            shift = _SHIFT * torch.finfo(variance.dtype).eps * variance.sum(-1)[..., None, None]
            rough = cholesky_factor(signal + shift * identity_like(signal))
        noise, matrix, samples = (
            _whitened(rough, x) for x in (identity_like(rough), matrix, samples)
        )
        whole = (matrix * scales) @ matrix.mH + noise @ noise.mH
        factor = cholesky_factor(whole, noise=0)
        noise, matrix, samples = (_whitened(factor, x) for x in (noise, matrix, samples))
        precision = power(matrix).sum(-2)
        unexplained = _unexplained(matrix, noise, variance, precision)
        return [precision, matrix.mH @ samples, noise.mH @ samples, unexplained]

    dictionary, received, variance, columns, _ = problems
    precision, matched, solved, rest = dictionary.in_pieces(solve, columns, received, variance)
    energy = power(matched).sum(-1)
    return Solution(precision, energy, solved, None, matched, rest)


def _unexplained(matrix: Tensor, whitener: Tensor, variance: Tensor, precision: Tensor) -> Tensor:
    """1 − γs, from the whitened columns [problem, symbol, column].

    As s = dᴴC⁻¹·C·C⁻¹d, it is (‖C⁻¹d‖² + Σ γ'·|d'ᴴC⁻¹d|²)/s over the other columns d', in which
    nothing cancels. The γs add up to less than W, so only the W largest need that form.
    """
    explained = variance * precision
    largest = explained.detach().topk(min(matrix.shape[1:]), sorted=False).indices
    chosen = matrix.gather(2, largest[:, None].expand(-1, matrix.shape[1], -1))
    others = (power(chosen.mH @ matrix) * variance[:, None]).scatter(2, largest[..., None], 0)
    total = power(whitener.mH @ chosen).sum(1) + others.sum(-1)
    exact = total / precision.gather(1, largest).clamp_min(TINY)
    rest = formulas.unexplained(variance, precision)
    return rest.scatter(1, largest, exact).where(explained > 0.5, rest)


def _whitened(factor: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, values, upper=False)
