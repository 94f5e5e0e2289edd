"""Handing a piece of work to the compiled loops, or leaving it to PyTorch."""

from collections.abc import Callable, Iterable
from typing import Literal, TypeVar, get_args

import torch
from torch import Tensor, nn

from gfra_torch.core.errors import require, require_choice
from gfra_torch.core.estimate import Compiled
from gfra_torch.core.tensors import differentiated
from gfra_torch.runtime.compiler import Compiler

T = TypeVar("T")
Backend = Literal["auto", "compiled", "torch"]


_PLAIN = Tensor, nn.Parameter


class BackendChoice:
    """The back end for one chunk of windows, and how much of their work it has taken.

    A module that has a compiled form offers it to `run`, and does the work in PyTorch if that
    declines.

    Args:
        waits: For code that is not compiled yet. If not, "auto" does without it.
    """

    def __init__(
        self, wanted: Backend = "auto", waits: bool = True, compiler: Compiler | None = None
    ) -> None:
        self.wanted = wanted
        self.waits = waits or wanted == "compiled"
        self.compiler = compiler or Compiler()
        self._lacking: set[Compiled] = set()
        self.compiled = Compiled.NOTHING

    def run(
        self,
        share: Compiled,
        loop: Callable[[], T],
        tensors: Iterable[Tensor],
        obstacle: str | None = None,
    ) -> T | None:
        """What the compiled `loop` returns, or None if PyTorch has to do its work.

        Args:
            share: How much of a receiver the loop is.
            loop: It imports its code itself, so that training and GPU runs never wait for Numba.
            obstacle: Why the module cannot be compiled this time, if it cannot.
        """
        obstacle = obstacle or self._obstacle(tensors)
        if obstacle is None and share not in self._lacking:
            if (found := self.compiler.run(loop, self.waits)) is not None:
                self.compiled = max(self.compiled, share)
                return found
            self._lacking.add(share)
            obstacle = self.compiler.failure
        if obstacle and share is Compiled.KERNEL:  # rounds in PyTorch may still compile that
            self.require_compiled(obstacle)
        return None

    def require_compiled(self, obstacle: str) -> None:
        """Refuse to go on in PyTorch, if the compiled loops were asked for."""
        require(
            self.wanted != "compiled" or self.compiled,
            f"backend compiled cannot run: {obstacle}; use backend auto or torch",
        )

    def _obstacle(self, tensors: Iterable[Tensor]) -> str | None:
        if self.wanted == "torch":
            return "PyTorch was asked for"
        if not are_plain(*tensors):
            return "it needs plain tensors on the CPU, with no gradient"
        return self.compiler.failure


def require_backend(backend: object) -> None:
    """Require one of the three names."""
    require_choice("backend", backend, get_args(Backend))


def are_plain(*tensors: Tensor) -> bool:
    """Whether these are ordinary CPU tensors that no derivative runs through."""
    if torch.compiler.is_compiling():
        return False
    for tensor in tensors:
        if type(tensor) not in _PLAIN or not tensor.is_cpu:
            return False
    return not differentiated(*tensors, backward=torch.is_grad_enabled())
