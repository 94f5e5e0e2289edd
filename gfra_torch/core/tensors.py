"""Small tensor helpers that every layer uses."""

import math
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch.autograd import forward_ad

from gfra_torch.core.errors import InputError, require

#: Stands in for a ratio of zero under a logarithm; far below any link that can be heard.
TINY = 1e-12


@runtime_checkable
class Sparse(Protocol):
    """SciPy's sparse matrices."""

    def toarray(self) -> np.ndarray: ...


#: What a user may pass for an array.
Numbers: TypeAlias = Tensor | ArrayLike | Sparse


def power(values: Tensor) -> Tensor:
    """|x|², as re² + im²: the gradient of `abs` is NaN at tiny complex numbers."""
    return values.real.square() + values.imag.square()


def squared_norms(values: Tensor) -> Tensor:
    """[batch]: Σ|x|² of each window's complex values. Its gradient takes one pass over memory,
    where that of `power` takes several."""
    parts = torch.view_as_real(values.resolve_conj()).flatten(1)
    return (parts * parts).sum(1)


def root(powers: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at 0 in place of NaN."""
    return powers.where(powers > 0, 1).sqrt() * (powers > 0)


def from_db(decibels: Tensor) -> Tensor:
    """A power ratio from decibels; NaN, which marks a missing link, becomes 0."""
    # Masked before the exponential: a NaN that `where` hides still reaches the gradient.
    return (decibels.masked_fill(decibels.isnan(), -math.inf) * (math.log(10) / 10)).exp()


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Each window's rows: [batch, row, ...] and [batch, *shape] to [batch, *shape, ...]."""
    window = torch.arange(len(values), device=values.device)
    return values[window.view(-1, *[1] * (index.ndim - 1)), index]


def along(values: Tensor, index: Tensor) -> Tensor:
    """Each AP's own rows: [batch, ap, row, ...] and [batch, ap or 1, n] to [batch, ap, n, ...]."""
    index = index.reshape(*index.shape, *[1] * (values.ndim - 3))
    return values.gather(2, index.expand(*values.shape[:2], -1, *values.shape[3:]))


def first_marked(marks: Tensor, most: int | None = None) -> Tensor:
    """[..., most]: the places of the true entries, filled up with places of false ones."""
    most = max(1, int(marks.sum(-1).max()) if most is None else most)
    return (~marks).byte().argsort(dim=-1, stable=True)[..., :most]


def highest(values: Tensor) -> tuple[Tensor, Tensor]:
    """The place of the highest of [..., point] that has two neighbours, and how far beside it, at
    most one place, a parabola through the three is highest."""
    middle = values[..., 1:-1].argmax(-1, keepdim=True) + 1
    early, peak, late = (values.gather(-1, middle + step)[..., 0] for step in (-1, 0, 1))
    bend = (2 * peak - early - late).clamp_min(torch.finfo(peak.dtype).tiny)
    return middle[..., 0], ((late - early) / (2 * bend)).clamp(-1, 1)


def cholesky_factor(signal: Tensor, noise: float = 1) -> Tensor:
    """Factor noise·I + signal. A failure becomes NaN, which the receiver turns into an error."""
    factor, failed = torch.linalg.cholesky_ex(signal.add(identity_like(signal), alpha=noise))
    return factor * torch.where(failed == 0, 1.0, failed * torch.nan)[..., None, None]


def identity_like(like: Tensor) -> Tensor:
    """I, for a batch of square matrices."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def packed(hermitian: Tensor) -> Tensor:
    """[..., n, n] as n² real numbers, whose dot product is the trace of the matrices' product."""
    return (hermitian.real + hermitian.imag).flatten(-2)


def unpacked(numbers: Tensor, size: int) -> Tensor:
    """The reverse of `packed`."""
    half = numbers.unflatten(-1, (size, size)) / 2
    return torch.complex(half + half.mT, half - half.mT)


def numeric(name: str, values: object, device: torch.device | None = None) -> Tensor:
    """A user's array as a tensor, whatever its byte order, strides or integer type."""
    if isinstance(values, Tensor):
        return (values if values.layout == torch.strided else values.to_dense()).to(device)
    if isinstance(values, Sparse):
        values = values.toarray()
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array of numbers") from error
    require(array.dtype.kind in "biufc", f"{name} must hold numbers, got type {array.dtype}")
    single = array.dtype.name in ("float32", "complex64")
    kinds = ("complex128", "complex64") if array.dtype.kind == "c" else ("float64", "float32")
    return torch.from_numpy(np.array(array, dtype=kinds[single], order="C")).to(device)


def require_finite(name: str, values: Tensor) -> None:
    """Require finite values, and say where the first other one is."""
    if values.detach().sum().isfinite():  # one pass, and no array of flags
        return
    bad = ~values.isfinite()
    if bad.any():
        raise InputError(
            f"{name} must be finite, but has {int(bad.sum())} NaN or infinite value(s), "
            f"the first at index {bad.nonzero()[0].tolist()}"
        )


def differentiated(*tensors: Tensor, backward: bool = True) -> bool:
    """Whether a derivative may run through any of these: backward, forward or in `torch.func`."""
    forward = forward_ad._current_level >= 0
    for tensor in tensors:
        if (backward and tensor.requires_grad) or is_functorch_wrapped_tensor(tensor):
            return True
        if forward and forward_ad.unpack_dual(tensor).tangent is not None:
            return True
    return False


def is_transformed() -> bool:
    """Whether this code runs under `torch.func`, `torch.compile`, a tracer or forward
    derivatives, which all need to see PyTorch's own operations."""
    return (
        torch.compiler.is_compiling()
        or torch._C._is_tracing()
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
    )


def are_plain(*tensors: Tensor) -> bool:
    """Whether these are ordinary CPU tensors that no derivative runs through."""
    if torch.compiler.is_compiling():
        return False
    for tensor in tensors:
        if type(tensor) not in (Tensor, torch.nn.Parameter) or not tensor.is_cpu:
            return False
    return not differentiated(*tensors, backward=torch.is_grad_enabled())
