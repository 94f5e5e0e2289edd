"""When compiling is worth its wait. Compiled code belongs to the process, and so does this count.

Compiling takes most of a minute. Until the work that was asked for would take PyTorch several
seconds, code that is not in the cache is done without.
"""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Work is counted in the real numbers that pass through PyTorch: about 10⁹ a second.
_WORTH_COMPILING = 5e9
_LEAST_OF_A_ROUND = 1e6
_waits = ContextVar("waits", default=True)


class NotCompiled(Exception):
    """Code would have to be compiled, and its caller will not wait for that."""


class _Process:
    work = 0.0
    has_said = False
    lock = threading.Lock()


def is_worth_compiling(numbers: int, num_rounds: int) -> bool:
    """Count rounds on this many numbers each, and say if all work so far is worth the wait."""
    with _Process.lock:
        _Process.work += max(numbers, _LEAST_OF_A_ROUND) * num_rounds
        return _Process.work >= _WORTH_COMPILING


def expect_long_work() -> None:
    """Compile whatever is needed from now on, so that no result depends on what was cached."""
    with _Process.lock:
        _Process.work = math.inf


@contextmanager
def waiting(waits: bool) -> Iterator[None]:
    """Say whether this thread waits for the compiler."""
    token = _waits.set(waits)
    try:
        yield
    finally:
        _waits.reset(token)


def before_compiling() -> None:
    """Raise `NotCompiled`, or else tell the user, once, why nothing seems to happen."""
    if not _waits.get():
        raise NotCompiled
    if not _Process.has_said:
        _Process.has_said = True
        logging.getLogger("gfra_torch").warning(
            "compiling the fast loops for this CPU, which takes up to a minute the first time"
        )
