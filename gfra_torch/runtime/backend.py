"""The one place that chooses between PyTorch and the compiled loops."""

import threading
from collections.abc import Callable, Iterable
from typing import Literal, TypeVar, get_args

import torch
from torch import Tensor, nn

from gfra_torch.core.errors import is_out_of_memory, reason, require, require_choice, warn
from gfra_torch.core.estimate import Compiled
from gfra_torch.core.tensors import differentiated
from gfra_torch.runtime.compiler import NotCompiled, waiting

T = TypeVar("T")
Backend = Literal["auto", "compiled", "torch"]


class _Numba:
    """Why Numba does not work in this process, once it has failed."""

    failure: str | None = None
    lock = threading.Lock()


class BackendChoice:
    """The back end that is wanted for some windows, and how much of their work it has taken.

    A part that has a compiled form offers it to `run`, and does the work in PyTorch if that
    declines.

    Args:
        waits: For code that is not compiled yet. If not, "auto" does without it.
    """

    def __init__(self, wanted: Backend = "auto", waits: bool = True) -> None:
        self.wanted = wanted
        self.waits = waits or wanted == "compiled"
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
            obstacle: Why the part cannot be compiled this time, if it cannot.
        """
        obstacle = obstacle or self._obstacle(tensors)
        if obstacle is None and share not in self._lacking:
            try:
                with waiting(self.waits):
                    found = loop()
            except NotCompiled:
                self._lacking.add(share)
            except Exception as error:  # a broken Numba or LLVM raises all kinds
                if is_out_of_memory(error):
                    raise
                obstacle = _give_up(error)
            else:
                self.compiled = max(self.compiled, share)
                return found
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
        return _Numba.failure


def require_backend(backend: object) -> None:
    """Require one of the three names."""
    require_choice("backend", backend, get_args(Backend))


def backend_beside(device: torch.device | str, wanted: Backend) -> Backend:
    """For what little stays on the host while an accelerator works: not worth compiling."""
    return "torch" if wanted == "auto" and torch.device(device).type != "cpu" else wanted


def are_plain(*tensors: Tensor) -> bool:
    """Whether these are ordinary CPU tensors that no derivative runs through."""
    if torch.compiler.is_compiling():
        return False
    plain = all(type(t) in (Tensor, nn.Parameter) and t.device.type == "cpu" for t in tensors)
    return plain and not differentiated(*tensors, backward=torch.is_grad_enabled())


def _give_up(error: Exception) -> str:
    with _Numba.lock:
        if _Numba.failure is None:
            _Numba.failure = f"Numba does not work here ({reason(error)})"
            warn(f"{_Numba.failure}, so PyTorch runs: the same results, more slowly")
        return _Numba.failure
