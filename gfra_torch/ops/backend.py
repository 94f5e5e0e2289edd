"""What a back end is asked, and what it answers.

Every AP of every window is one problem: Z = D·G + noise of power 1, where row m of G is
CN(0, γ_m·I). Its covariance is C = I + D·diag(γ)·Dᴴ.

Hermitian matrices travel in their real form Re + Im, flattened to [..., symbol²]. That form loses
nothing, and it keeps inner products.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from gfra_torch.ops.dictionary import Dictionary

Operation = Literal["posterior", "gamp", "list decoding"]


class Task(NamedTuple):
    """The work on one chunk of windows, as far as it decides which back end can do it.

    Attributes:
        operation: What the work repeats; None if PyTorch alone has it, and then `why_not` says why.
        dtype: Of the samples.
        num_columns: Of the whole dictionary, with each mode as a column.
        has_links: Each AP has its own columns.
        in_rounds: The posterior is part of the loop of `evidence`, which keeps an active set.
        has_plain_rounds: That loop has only the library's steps, and needs no gradient.
        is_brief: The dictionary may serve only a few calls, so that its table would not pay.
        needs_square_root: The windows are in single precision, and too loud to form C in it.
        may_compile: The work is long enough to wait for a compiler.
        is_demanded: The user named the back end, so it runs even where another would be faster.
    """

    operation: Operation | None
    device: torch.device
    dtype: torch.dtype
    num_aps: int = 1
    window_length: int = 1
    num_antennas: int = 1
    num_columns: int = 1
    has_links: bool = False
    in_rounds: bool = False
    has_plain_rounds: bool = False
    is_brief: bool = False
    needs_square_root: bool = False
    may_compile: bool = True
    is_demanded: bool = False
    why_not: str = "PyTorch alone has this work"


class Problems(NamedTuple):
    """What a posterior is given.

    Attributes:
        received: Z, [batch, ap, symbol, antenna].
        variance: γ, [batch, ap, column].
        columns: [batch, ap, column], where each AP has its own columns of the dictionary.
        asked: [batch, column], the only columns whose s and ‖q‖² will be read; None for all.
    """

    dictionary: Dictionary
    received: Tensor
    variance: Tensor
    columns: Tensor | None = None
    asked: Tensor | None = None


class Solution(NamedTuple):
    """What a posterior gives, with s = dᴴC⁻¹d and q = dᴴC⁻¹Z for each column d.

    Attributes:
        precision, energy: s and ‖q‖², [batch, ap, column].
        solved: C⁻¹Z, [batch, ap, symbol, antenna].
        inverse: C⁻¹, [batch, ap, symbol²], if it was asked for.
        matched, unexplained: q [batch, ap, column, antenna] and 1 − γs, from a form for which the
            rest would lose them to rounding.
    """

    precision: Tensor
    energy: Tensor
    solved: Tensor
    inverse: Tensor | None = None
    matched: Tensor | None = None
    unexplained: Tensor | None = None


class Arriving(NamedTuple):
    """The gradients of a loss with respect to a `Solution`'s s, ‖q‖² and C⁻¹Z."""

    precision: Tensor
    energy: Tensor
    solved: Tensor


class Gradients(NamedTuple):
    """The gradients with respect to γ, Z and, if it was asked for, C [batch, ap, symbol²]."""

    variance: Tensor
    received: Tensor
    covariance: Tensor | None
