"""The Triton back end: what it can run, and how tensors reach its kernels.

The products with the dictionary stay PyTorch's, as cuBLAS does them best. The kernels do what
would take many small operations: each AP's inverse, its gradient, and the elementwise formulas.
Each method imports the kernels itself, so that Triton loads only for work that it runs.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from importlib.util import find_spec

import torch
from torch import Tensor

from gfra_torch.core.estimate import Compiled
from gfra_torch.core.plain import Untyped
from gfra_torch.core.tensors import is_transformed
from gfra_torch.ops import gradient
from gfra_torch.ops.backend import Problems, Solution, Task
from gfra_torch.ops.formulas import Formula
from gfra_torch.ops.pytorch.backend import PyTorch

#: One AP's matrix has to stay in the registers of one block of threads.
MAX_WINDOW_LENGTH = 64


@dataclass(frozen=True)
class Triton(PyTorch):
    """The posterior and its gradient on an NVIDIA GPU, or on a CPU under Triton's interpreter."""

    ran = Compiled.TRITON

    def unavailable(self, task: Task) -> str | None:
        if find_spec("triton") is None:
            return "Triton is not installed; it comes with PyTorch's CUDA builds for Linux"
        from gfra_torch.ops.triton import kernels

        if task.device.type == "cuda" or (task.device.type == "cpu" and kernels.IS_INTERPRETED):
            return None
        return "it needs tensors on a CUDA device, or TRITON_INTERPRET=1 set before Python starts"

    def obstacle(self, task: Task) -> str | None:
        if task.operation != "posterior":
            return "it has kernels for the exact posterior alone"
        if is_transformed():
            return "torch.func, torch.compile and forward derivatives need PyTorch's operations"
        if task.window_length > MAX_WINDOW_LENGTH:
            return f"its kernels take windows of at most {MAX_WINDOW_LENGTH} symbols"
        return None

    def solve(self, problems: Problems, with_inverse: bool) -> Solution:
        from gfra_torch.ops.triton import kernels

        dictionary, received, variance, columns, _ = problems
        length, num_antennas = received.shape[2:]
        signal = dictionary.outer_sum(variance, columns).contiguous()
        inverse, solved = torch.empty_like(signal), _like_samples(received)
        count = received.shape[:2].numel()
        tensors = signal, _by_antenna(received), inverse, solved.mT
        self.launch(
            kernels.invert, count, tensors, num_antennas, **kernels.tile(length, signal.dtype)
        )
        precision = dictionary.quadratic_forms(inverse, columns).clamp_min_(0)
        matched = _by_antenna(dictionary.correlate(solved, columns))
        energy = torch.empty_like(precision, memory_format=torch.contiguous_format)
        sizes = energy.numel(), energy.shape[-1], num_antennas
        self.launch(kernels.energies, kernels.blocks(energy.numel()), (matched, energy), *sizes)
        return Solution(precision, energy, solved, inverse)

    def through_inverse(
        self, inverse: Tensor, weights: Tensor, solved: Tensor, pull: Tensor
    ) -> tuple[Tensor, Tensor]:
        from gfra_torch.ops.triton import kernels

        length, num_antennas = solved.shape[2:]
        received, covariance = _like_samples(solved), torch.empty_like(inverse)
        given = inverse, weights.contiguous(), _by_antenna(solved), _by_antenna(pull)
        count = solved.shape[:2].numel()
        tile = kernels.tile_for_products(length, inverse.dtype)
        tensors = *given, received.mT, covariance
        self.launch(kernels.through_inverse, count, tensors, num_antennas, **tile)
        return received, covariance

    def elementwise(
        self, formula: Formula, tensors: Sequence[Tensor], *numbers: float
    ) -> tuple[Tensor, ...]:
        return gradient.elementwise(self._fused, formula, tensors, numbers)

    def _fused(
        self,
        function: Callable[..., object],
        tensors: Sequence[Tensor],
        numbers: Sequence[float],
        count: int,
    ) -> list[Tensor]:
        from gfra_torch.ops.triton import kernels

        size = tensors[0].numel()
        found = [tensors[0].new_empty(tensors[0].shape) for _ in range(count)]
        given = [each.contiguous() for each in tensors]
        kernel = kernels.ELEMENTWISE[function]
        self.launch(kernel, kernels.blocks(size), (*given, *found), size, *numbers)
        return found

    def launch(
        self, kernel: Untyped, count: int, tensors: Sequence[Tensor], *numbers: float, **sizes: int
    ) -> None:
        """Run `count` programs of a kernel on contiguous tensors. They all lie on the grid's first
        axis, as the other two end at 65,535."""
        plain = (each.detach() for each in tensors)
        real = [torch.view_as_real(each) if each.is_complex() else each for each in plain]
        # Triton launches on the current device, wherever the tensors are.
        with torch.cuda.device(real[0].device) if real[0].is_cuda else nullcontext():
            kernel[(count,)](*real, *numbers, **sizes)


def _by_antenna(values: Tensor) -> Tensor:
    """[..., row, antenna] as contiguous [..., antenna, row], which a warp reads side by side."""
    return values.mT.resolve_conj().contiguous()


def _like_samples(values: Tensor) -> Tensor:
    """Room for [batch, ap, symbol, antenna] that `_by_antenna` need not copy."""
    _, num_aps, length, num_antennas = values.shape
    size = length * num_antennas
    return values.new_empty_strided(values.shape, (num_aps * size, size, 1, length))
