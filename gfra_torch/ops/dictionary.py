"""The dictionary in one precision, in the layouts that the kernels multiply by."""

import copy
from functools import cached_property

import torch
from torch import Tensor

from gfra_torch.core.codebook import Codebook
from gfra_torch.core.limits import WORK_BYTES
from gfra_torch.core.tensors import power

_THREE_VECTORS = 48


class Dictionary:
    """D [symbol, column] and its rearrangements, each built on first use.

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

    @cached_property
    def shapes(self) -> Tensor:
        """[column, symbol]: Dᵀ."""
        return self.matrix.T.contiguous()

    @property
    def table_bytes(self) -> int:
        """The size of `table`, without building it."""
        length, num_columns = self.matrix.shape
        return num_columns * length**2 * self.matrix.element_size() // 2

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
        """Dᴴ·Y: [..., symbol, antenna] to [..., column, antenna], or each AP's own `columns`."""
        if columns is None:
            return (signals.mT.contiguous() @ self.matrix.conj().resolve_conj()).mT
        step = self.problems_at_once(columns.shape[-1])
        pieces = columns.flatten(0, 1).split(step), signals.conj().flatten(0, 1).split(step)
        found = [self.shapes[some] @ own for some, own in zip(*pieces, strict=True)]
        return torch.cat(found).conj().resolve_conj().unflatten(0, columns.shape[:2])

    def problems_at_once(self, num_columns: int) -> int:
        """How many APs fit the work space, if each holds four arrays of this many columns."""
        return max(
            1, WORK_BYTES // (4 * num_columns * len(self.matrix) * self.matrix.element_size())
        )

    def synthesize(self, rows: Tensor) -> Tensor:
        """D·G: [..., column, antenna] to [..., symbol, antenna], as one matrix product."""
        return (rows.mT.contiguous() @ self.matrix.T).mT
