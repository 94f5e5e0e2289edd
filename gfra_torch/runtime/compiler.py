"""Whether to compile yet.

Compiling takes most of a minute. Until the work that was asked for would take PyTorch several
seconds, code that is not in the cache is done without.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from gfra_torch.core.errors import is_out_of_memory, reason, warn

T = TypeVar("T")

# Work is counted in the real numbers that pass through PyTorch: about 10⁹ a second.
_WORTH_COMPILING = 5e9
_LEAST_OF_A_ROUND = 1e6


class NotCompiled(Exception):
    """A loop is neither in memory nor in the cache. `compile` makes it."""

    def __init__(self, compile: Callable[[], None]) -> None:
        self.compile = compile


@dataclass
class Compiler:
    """What one receiver, sweep or command has met of compiling so far.

    Attributes:
        work: All that was asked for.
        failure: Why Numba does not work, once it has failed.
    """

    work: float = 0.0
    failure: str | None = None
    has_said: bool = False

    @classmethod
    def for_long_work(cls) -> "Compiler":
        """One that compiles whatever is needed, so that no result depends on what was cached."""
        return cls(math.inf)

    def __reduce__(self) -> tuple[type["Compiler"], tuple[float]]:
        return Compiler, (self.work,)  # a failure belongs to its process

    def is_worth_it(self, numbers: int, num_rounds: int) -> bool:
        """Count rounds on this many numbers each, and say if all work so far is worth the wait."""
        self.work += max(numbers, _LEAST_OF_A_ROUND) * num_rounds
        return self.work >= _WORTH_COMPILING

    def run(self, loop: Callable[[], T], waits: bool) -> T | None:
        """What the loop returns. None if Numba fails, or if it has to compile and nobody waits."""
        try:
            try:
                return loop()
            except NotCompiled as missing:
                if not waits:
                    return None
                self._say_why()
                missing.compile()
                return loop()
        except Exception as error:  # a broken Numba or LLVM raises all kinds
            if is_out_of_memory(error):
                raise
            earlier, self.failure = self.failure, f"Numba does not work here ({reason(error)})"
            if earlier is None:
                warn(f"{self.failure}, so PyTorch runs: the same results, more slowly")
            return None

    def _say_why(self) -> None:
        has_said, self.has_said = self.has_said, True
        if not has_said:
            logging.getLogger("gfra_torch").warning(
                "compiling the fast loops for this CPU, which takes up to a minute the first time"
            )
