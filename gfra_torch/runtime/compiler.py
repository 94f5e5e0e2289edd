"""Whether work is worth compiling for.

Compiling takes most of a minute. Until the work that was asked for would take PyTorch several
seconds, code that is not in the cache is done without.
"""

import math
from dataclasses import dataclass

# Work is counted in the real numbers that pass through PyTorch: about 10⁹ a second.
_WORTH_COMPILING = 5e9
_LEAST_OF_A_ROUND = 1e6


@dataclass
class Compiler:
    """All the work that one receiver, sweep or command has been asked for so far."""

    work: float = 0.0

    @classmethod
    def for_long_work(cls) -> "Compiler":
        """One that compiles whatever is needed, so that no result depends on what was cached."""
        return cls(math.inf)

    def is_worth_it(self, numbers: int, num_rounds: int = 1) -> bool:
        """Count rounds on this many numbers each, and say if all work so far is worth the wait."""
        self.work += max(numbers, _LEAST_OF_A_ROUND) * num_rounds
        return self.work >= _WORTH_COMPILING
