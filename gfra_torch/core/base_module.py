"""What each of the library's modules declares about itself, and how a user's is copied."""

import copy
from collections.abc import Callable, Iterable
from typing import ClassVar, Literal, TypeVar

from torch import Tensor, nn
from torch.nn import UninitializedBuffer
from torch.overrides import TorchFunctionMode

from gfra_torch.core.errors import InputError
from gfra_torch.core.plain import Untyped

P = TypeVar("P", bound="BaseModule")
_PACKAGE = "gfra_torch."

Quantity = Literal["variances", "likelihood ratios", "exact posterior", "moments"]

T = TypeVar("T")


class BaseModule(nn.Module):
    """A module of a pipeline."""

    #: What a fusion fuses or a kernel gives, and what an update needs of the kernel.
    _works_on: ClassVar[Quantity | None] = None
    #: Its weights are used one by one, and so suit any precision as they are.
    _holds_scalars: ClassVar[bool] = False
    #: Whether it runs where each AP keeps only some links.
    takes_links = True

    def _calls_own_code(self) -> bool:
        """Whether it may call a user's code that is no submodule, such as a channel prior."""
        return False

    def _apply(self: P, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> P:
        # `.to(torch.complex64)` asks for a precision: real weights stay real, and complex complex.
        def same_kind(weight: Tensor) -> Tensor:
            changed = fn(weight)
            if changed.is_complex() == weight.is_complex():
                return changed
            if changed.is_complex():
                return changed.real.contiguous()
            return weight.to(changed.device, changed.dtype.to_complex())

        nn.Module._apply(self, same_kind, recurse)
        return self


def parts_of(*modules: nn.Module) -> list[nn.Module]:
    """As their `modules()`, which takes longer to name them than a lone window can spare."""
    parts = list(modules)
    seen = set(modules)
    for part in parts:
        for child in part._modules.values():
            if child is not None and child not in seen:
                seen.add(child)
                parts.append(child)
    return parts


def weights_of(parts: Iterable[nn.Module]) -> list[Tensor]:
    """The parameters of `parts_of`."""
    return [w for part in parts for w in part._parameters.values() if w is not None]


def plain_attributes(module: nn.Module) -> dict[str, float | str]:
    """The numbers and texts among a module's own attributes, by which saved work knows it."""
    return {k: v for k, v in vars(module).items() if isinstance(v, int | float | str)}


def is_ours(definition: type | Callable[..., object]) -> bool:
    """Whether a class or a function is this library's. A user's subclass is not."""
    return definition.__module__.startswith(_PACKAGE)


def has_own_code(parts: Iterable[nn.Module]) -> bool:
    """Whether a user's class or hook runs within some `parts_of`.

    Such code may not expect to be shared among threads, and may change its input in place.
    """
    return any(
        is_hooked(part)
        or not (is_ours(type(part)) or type(part) is nn.ModuleList)
        or (isinstance(part, BaseModule) and part._calls_own_code())
        for part in parts
    )


def is_hooked(module: nn.Module) -> bool:
    """Whether anything beside its class's `forward` runs when a module is called."""
    return bool(module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module))


def require_fits(role: str, step: object, wanted: Quantity, beside: str) -> None:
    """Refuse one of our steps where it cannot work. A user's subclass may have changed that."""
    if (
        isinstance(step, BaseModule)
        and is_ours(type(step))
        and step._works_on not in (None, wanted)
    ):
        raise InputError(f"{role} {type(step).__name__} does not go with {beside}")


def copied(value: T) -> T:
    """A deep copy, also of lazy buffers and of computed tensors, as `weight_norm` keeps."""
    with _Detaching():
        return copy.deepcopy(value)


class _Detaching(TorchFunctionMode):
    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Untyped = (),
        kwargs: Untyped = None,
    ) -> object:
        if func is Tensor.__deepcopy__ and isinstance(args[0], UninitializedBuffer):
            kind: Untyped = UninitializedBuffer  # its stub has the arguments of Buffer
            return kind(False, args[0].device, args[0].dtype)
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **kwargs or {})
