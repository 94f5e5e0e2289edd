"""The dictionary in one precision, in the layouts that the kernels multiply by."""

from functools import cached_property

import torch
from torch import Tensor

from gfra_torch.codebook import Codebook
from gfra_torch.tensors import power


class Dictionary:
    """D [symbol, column] and its rearrangements, each built on first use."""

    def __init__(self, codebook: Codebook, dtype: torch.dtype) -> None:
        self.codebook = codebook
        self.matrix = codebook.matrix.to(dtype)

    @property
    def table_bytes(self) -> int:
        """The size of `table`, without building it."""
        length, num_columns = self.matrix.shape
        return num_columns * length**2 * self.matrix.real.element_size()

    @cached_property
    def table(self) -> Tensor:
        """[column, symbol²]: each d·dᴴ as the real matrix Re + Im, which keeps inner products."""
        real, imag = self.matrix.real.T.contiguous(), self.matrix.imag.T.contiguous()
        sides = real[:, :, None], imag[:, :, None], real[:, None], imag[:, None]
        return _mapped_outer(*sides).flatten(1)

    @cached_property
    def transposed_table(self) -> Tensor:
        """[symbol², column]: built afresh, which is faster than transposing `table`."""
        real, imag = self.matrix.real.contiguous(), self.matrix.imag.contiguous()
        return _mapped_outer(real[:, None], imag[:, None], real, imag).flatten(0, 1)

    @cached_property
    def real_form(self) -> Tensor:
        """[2·symbol, 2·column]: D as a real matrix, acting on real parts stacked on imaginary."""
        real, imag = self.matrix.real, self.matrix.imag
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

    def correlate(self, signals: Tensor) -> Tensor:
        """Dᴴ·Y: [..., symbol, antenna] to [..., column, antenna], as one matrix product."""
        return (signals.mT.contiguous() @ self.matrix.conj().resolve_conj()).mT

    def synthesize(self, rows: Tensor) -> Tensor:
        """D·G: [..., column, antenna] to [..., symbol, antenna], as one matrix product."""
        return (rows.mT.contiguous() @ self.matrix.T).mT


def _mapped_outer(row_real: Tensor, row_imag: Tensor, real: Tensor, imag: Tensor) -> Tensor:
    return ((row_real + row_imag) * real).addcmul_(row_imag - row_real, imag)
