"""The dictionary in one precision: its layouts, and its products with each AP's matrices."""

import copy
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from gfra_torch.core.codebook import Codebook
from gfra_torch.core.limits import WORK_BYTES, work_space
from gfra_torch.core.tensors import packed, power, unpacked

_THREE_VECTORS = 48


def table_fits(num_columns: int, window_length: int, dtype: torch.dtype) -> bool:
    """Whether the table of such a dictionary is small enough to build."""
    return num_columns * window_length**2 * dtype.to_real().itemsize <= WORK_BYTES


class Dictionary:
    """D [symbol, column] and its rearrangements, each built on first use.

    Where a method takes `columns` [batch, ap, local], each AP has those columns of its own.

    Args:
        matrix: Other columns than the codebook's, of norm at most 1, such as its modes.
    """

    def __init__(
        self, codebook: Codebook, dtype: torch.dtype, matrix: Tensor | None = None
    ) -> None:
        # A twin: the codebook keeps this dictionary, and a cycle between the two would keep the
        # table in memory long after its batch.
        self.codebook = copy.copy(codebook)
        self.matrix = (codebook.matrix if matrix is None else matrix).to(dtype)

    @classmethod
    def of(cls, codebook: Codebook, dtype: torch.dtype) -> "Dictionary":
        """The codebook's own, which keeps its table from call to call."""
        return codebook.derived(("dictionary", dtype), lambda: cls(codebook, dtype))

    def detached(self) -> "Dictionary":
        """The same without a gradient. A layout that was first built while autograd was off would
        stay cut off from learned pilots, so such work has layouts of its own."""
        return self._detached if self.matrix.requires_grad else self

    @cached_property
    def _detached(self) -> "Dictionary":
        return Dictionary(self.codebook, self.matrix.dtype, self.matrix.detach())

    @cached_property
    def shapes(self) -> Tensor:
        """[column, symbol]: Dᵀ."""
        return self.matrix.T.contiguous()

    @cached_property
    def conjugate(self) -> Tensor:
        """[symbol, column]: the complex conjugate of D."""
        return self.matrix.conj_physical()

    @property
    def has_table(self) -> bool:
        """Whether `table` fits in memory."""
        length, num_columns = self.matrix.shape
        return table_fits(num_columns, length, self.matrix.dtype)

    @cached_property
    def table(self) -> Tensor:
        """[column, symbol²]: each d·dᴴ as the real matrix Re + Im, which keeps inner products."""
        return self._new_table()

    @cached_property
    def padded_table(self) -> Tensor:
        """`table`, with zeros that fill its rows up to whole threes of the widest vectors."""
        if not (missing := -(len(self.matrix) ** 2) % _THREE_VECTORS):
            return self.table
        return torch.nn.functional.pad(self._new_table(), (0, missing))

    def _new_table(self) -> Tensor:
        real = self.matrix.real.T.contiguous()
        imag = self.matrix.imag.T.contiguous()
        table = (real + imag)[:, :, None] * real[:, None]
        return table.addcmul_((imag - real)[:, :, None], imag[:, None]).flatten(1)

    @cached_property
    def real_form(self) -> Tensor:
        """[2·symbol, 2·column]: D as a real matrix, acting on real parts stacked on imaginary."""
        real = self.matrix.real
        imag = self.matrix.imag
        return torch.cat([torch.cat([real, -imag], 1), torch.cat([imag, real], 1)])

    @cached_property
    def entry_power(self) -> Tensor:
        """[symbol, column]: |D|²."""
        return power(self.matrix)

    @cached_property
    def interleaved_form(self) -> Tensor:
        """[2·column, 2·symbol]: Dᵀ as a real matrix, on alternating real and imaginary parts."""
        rows = torch.stack([self.matrix.T.conj(), 1j * self.matrix.T.conj()], 1)
        return torch.view_as_real(rows.contiguous()).reshape(2 * len(rows), -1)

    def correlate(self, signals: Tensor, columns: Tensor | None = None) -> Tensor:
        """Dᴴ·Y: [..., symbol, antenna] to [..., column, antenna]."""
        if columns is None:
            return (signals.mT.contiguous() @ self.conjugate).mT
        conjugated = self.in_pieces(lambda own, y: [own.mT @ y], columns, signals.conj())[0]
        return conjugated.conj().resolve_conj()

    def synthesize(self, rows: Tensor, columns: Tensor | None = None) -> Tensor:
        """D·G: [..., column, antenna] to [..., symbol, antenna]."""
        if columns is None:
            return (rows.mT.contiguous() @ self.matrix.T).mT
        return self.in_pieces(lambda own, g: [own @ g], columns, rows)[0]

    def outer_sum(self, weights: Tensor, columns: Tensor | None = None) -> Tensor:
        """D·diag(w)·Dᴴ in its real form: [batch, ap, column] to [batch, ap, symbol²]."""
        if columns is None and self.has_table:
            return weights @ self.table
        return self.in_pieces(
            lambda own, w: [packed((own * w[:, None]) @ own.mH)], columns, weights
        )[0]

    def quadratic_forms(self, hermitian: Tensor, columns: Tensor | None = None) -> Tensor:
        """dᴴ·H·d, from H's real form: [batch, ap, symbol²] to [batch, ap, column]."""
        if columns is None and self.has_table:
            return hermitian @ self.table.T
        matrices = unpacked(hermitian, len(self.matrix))
        return self.in_pieces(
            lambda own, h: [(own.conj() * (h @ own)).real.sum(-2)], columns, matrices
        )[0]

    def in_pieces(
        self, work: Callable[..., list[Tensor]], columns: Tensor | None, *tensors: Tensor
    ) -> list[Tensor]:
        """`work` of each AP's D and its part of some tensors [batch, ap, ...], for as many APs at a
        time as fit the work space. `work` has windows and APs on one axis."""
        shape = tensors[0].shape[:2]
        step = self.problems_at_once((self.matrix if columns is None else columns).shape[-1])
        flat = [each.flatten(0, 1) for each in tensors]
        found = []
        for first in range(0, shape.numel(), step):
            part = slice(first, first + step)
            own = self.matrix if columns is None else self.shapes[columns.flatten(0, 1)[part]].mT
            found.append(work(own, *(each[part] for each in flat)))
        joined = found[0] if len(found) == 1 else map(torch.cat, zip(*found, strict=True))
        return [each.unflatten(0, shape) for each in joined]

    def problems_at_once(self, num_columns: int) -> int:
        """How many APs fit the work space, if each holds four arrays of this many columns."""
        each = 4 * num_columns * len(self.matrix) * self.matrix.element_size()
        return max(1, work_space(self.matrix.device) // each)
