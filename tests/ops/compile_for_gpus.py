"""Compile each Triton kernel, with the arguments that the back end launches it with, for GPUs that
are not there. `test_triton.py` runs this in a process that has no interpreter."""

import inspect
import itertools

import torch
import triton
from ops.problems import answers, tensors
from triton.backends.compiler import GPUTarget

from gfra_torch.ops import formulas
from gfra_torch.ops.triton import kernels
from gfra_torch.ops.triton.backend import MAX_WINDOW_LENGTH, Triton

# What the smaller cards of these generations give to one block of threads.
SHARED_BYTES = 99 * 1024
compiled = set()


class AbsentGpu:
    """All that Triton asks of a driver before it launches."""

    def __init__(self, capability):
        self.capability = capability

    def get_current_device(self):
        return self.capability

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.capability, 32)


class CompilesOnly(Triton):
    def launch(self, kernel, count, tensors, *numbers, **sizes):
        assert all(each.is_contiguous() for each in tensors)
        real = [torch.view_as_real(x.detach()) if x.is_complex() else x for x in tensors]
        made = kernel.warmup(*real, *numbers, grid=(count,), **sizes)
        assert made.asm["cubin"]
        assert made.metadata.shared <= SHARED_BYTES
        assert "tf32" not in made.asm["ptx"]
        compiled.add((kernel.__name__, made.metadata.target.arch, real[0].dtype))


backend = CompilesOnly()
targets = list(itertools.product((80, 90), (torch.complex64, torch.complex128)))
for capability, dtype in targets:
    triton.runtime.driver.set_active(AbsentGpu(capability))
    for length, num_antennas in ((24, 2), (MAX_WINDOW_LENGTH, 1)):
        answers(backend.posterior, tensors(2, length, num_antennas, 5), dtype)
    inputs = [torch.ones(3, dtype=dtype.to_real(), requires_grad=True) for _ in range(4)]
    backend.elementwise(formulas.SECOND_MOMENT, inputs[:3], 2)[0].sum().backward()
    sum(backend.elementwise(formulas.LIKELIHOOD_TERMS, inputs)).sum().backward()

public = inspect.getmembers(kernels, lambda each: isinstance(each, triton.JITFunction))
names = [name for name, _ in public if not name.startswith("_")]
assert len(names) == 7
assert compiled == {(name, arch, dtype.to_real()) for name in names for arch, dtype in targets}
