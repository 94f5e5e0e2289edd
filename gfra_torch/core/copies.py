"""Copying a user's modules, whatever they have kept of their last call."""

import copy
from collections.abc import Callable
from typing import TypeVar

from torch import Tensor
from torch.nn import UninitializedBuffer
from torch.overrides import TorchFunctionMode

from gfra_torch.core.plain import Untyped

T = TypeVar("T")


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
