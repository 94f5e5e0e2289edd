"""The posterior in PyTorch's own operations. Autograd can differentiate the first two forms."""

import torch
from torch import Tensor

from gfra_torch.core.tensors import TINY, cholesky_factor, identity_like, packed, power, unpacked
from gfra_torch.ops import formulas
from gfra_torch.ops.backend import Problems, Solution, Task
from gfra_torch.ops.dictionary import Dictionary, table_fits

# The active set beats the table from about here on, in columns·W·(W + 4·antennas)/APs².
_LARGE, _LARGE_IF_BRIEF = 8e6, 5e5

# In units of the precision's epsilon times tr C: more than rounding can take from an eigenvalue.
_SHIFT = 8.0


def table_form(problems: Problems) -> Solution:
    """Get every C from one real matrix product with the table, and every s from a second."""
    dictionary, received, variance, *_ = problems
    factor = cholesky_factor(unpacked(variance @ dictionary.table, len(dictionary.matrix)))
    whitener = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    inverse = packed(whitener.mH @ whitener)
    precision = inverse @ dictionary.table.T
    solved = whitener.mH @ (whitener @ received)
    rows = torch.cat([solved.real, solved.imag], -2).mT.contiguous()
    energy = (rows @ dictionary.real_form).unflatten(-1, (2, -1)).square().sum((-3, -2))
    return Solution(precision.clamp_min(0), energy, solved, inverse)


def factored_form(problems: Problems, with_inverse: bool = False) -> Solution:
    """Whiten D by each C's Cholesky factor. It needs no table, so it suits long windows, and APs
    that each have their own columns."""

    def solve(matrix: Tensor, samples: Tensor, variance: Tensor) -> list[Tensor]:
        factor = cholesky_factor((matrix * variance[:, None]) @ matrix.mH)
        whitened = torch.linalg.solve_triangular(factor, matrix, upper=False)
        samples = torch.linalg.solve_triangular(factor, samples, upper=False)
        solved = torch.linalg.solve_triangular(factor.mH, samples, upper=True)
        found = [power(whitened).sum(-2), power(matrix.mH @ solved).sum(-1), solved]
        if with_inverse:
            whitener = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
            found.append(packed(whitener.mH @ whitener))
        return found

    dictionary, received, variance, columns, _ = problems
    return Solution(*dictionary.in_pieces(solve, columns, received, variance))


def active_set_form(problems: Problems) -> Solution:
    """Form C from the columns that have a variance, one window at a time. s and ‖q‖² are 0 for
    the columns that were not asked for."""
    dictionary, received, variance, _, asked = problems
    precision, energy = torch.zeros_like(variance), torch.zeros_like(variance)
    solved = torch.empty_like(received)
    step = dictionary.problems_at_once(variance.shape[-1])
    for window in range(len(received)):
        used = variance[window].any(0).nonzero()[:, 0]
        places = slice(None) if asked is None or asked[window].all() else asked[window]
        signals = dictionary.shapes[used]
        shapes = dictionary.shapes[places]
        for first in range(0, received.shape[1], step):
            aps = window, slice(first, first + step)
            weighted = signals * variance[aps][:, used, None]
            factor = cholesky_factor(weighted.mT @ signals.conj())
            solved[aps] = torch.cholesky_solve(received[aps], factor)
            whitened = shapes[None]  # where the active set is empty, as in a first round
            if len(used):
                whitened = torch.linalg.solve_triangular(factor.mT, shapes, upper=True, left=False)
            precision[aps][:, places] = _squared_norms(whitened)
            energy[aps][:, places] = _squared_norms(shapes @ solved[aps].conj())
    return Solution(precision, energy, solved)


def suits_active_set(task: Task) -> bool:
    """Whether this is a few APs with long pilots or many antennas, on a CPU.

    The compiled loops give each AP a lane, and would run almost empty there. The products are
    large enough for PyTorch to be near its best.
    """
    if not task.in_rounds or task.has_links or task.device.type != "cpu":
        return False
    length = task.window_length
    work = task.num_columns * length * (length + 4 * task.num_antennas)
    is_large = work >= (_LARGE_IF_BRIEF if task.is_brief else _LARGE) * task.num_aps**2
    return is_large or not table_fits(task.num_columns, length, task.dtype)


def covariance_factor(dictionary: Dictionary, variance: Tensor) -> Tensor:
    """[batch, ap, symbol, symbol]: the lower Cholesky factor of C."""
    return cholesky_factor(unpacked(dictionary.outer_sum(variance), len(dictionary.matrix)))


def _squared_norms(rows: Tensor) -> Tensor:
    parts = torch.view_as_real(rows.contiguous()).flatten(-2)
    return torch.linalg.vector_norm(parts, dim=-1).square()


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
