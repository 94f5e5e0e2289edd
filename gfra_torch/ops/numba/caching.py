"""Compiled entry points, kept on disk where the disk allows it."""

import hashlib
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

from numba import njit
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

from gfra_torch.runtime.compiler import NotCompiled

_OPTIONS = {"nogil": True, "error_model": "numpy"}


class _Cache(FunctionCache):
    """A cache that is full, read-only or damaged only costs the time to compile again."""

    def _index_key(self, signature: Signature, codegen: Codegen) -> tuple[object, ...]:
        # Numba looks at the entry point's own file alone, and would miss a change to a helper.
        return *super()._index_key(signature, codegen), _sources()

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file raises all kinds
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _LoadOnly(NullCache):
    """Stops a call that would have to compile: its caller decides whether to wait for that."""

    def __init__(self, entry: Dispatcher) -> None:
        self.entry = entry
        self.stored = NullCache()
        with suppress(RuntimeError, OSError):  # no folder to cache in, as in a read-only container
            self.stored = _Cache(entry.py_func)

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult:
        if (found := self.stored.load_overload(signature, context)) is None:
            raise NotCompiled(partial(self.compile, signature))
        return found

    def compile(self, signature: Signature) -> None:
        with global_compiler_lock:
            if signature not in self.entry.overloads:  # another thread may have been first
                twin = njit(**_OPTIONS)(self.entry.py_func)
                twin._cache = self.stored
                twin.compile(signature)
                self.entry.add_overload(twin.overloads[signature])


def entry_point(function: object) -> Dispatcher:
    """A loop for `Compiler.run`. It releases the GIL, so that threads can share its work."""
    entry = njit(**_OPTIONS)(function)
    entry._cache = _LoadOnly(entry)
    return entry


@cache
def _sources() -> str:
    folder = Path(__file__).parent
    files = [*sorted(folder.glob("*.py")), folder.parent / "formulas.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
