"""Compiled entry points, kept on disk where the disk allows it."""

import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path

from numba import njit
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

from gfra_torch.runtime.compiler import before_compiling


class _Cache(FunctionCache):
    """A cache that is full, read-only or damaged only costs the time to compile again."""

    def _index_key(self, signature: Signature, codegen: Codegen) -> tuple[object, ...]:
        # Numba looks at the entry point's own file alone, and would miss a change to a helper.
        return *super()._index_key(signature, codegen), _sources()

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file raises all kinds
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            before_compiling()
        return found

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _NoCache(NullCache):
    def load_overload(self, signature: Signature, context: BaseContext) -> None:
        before_compiling()


def entry_point(function: object) -> Dispatcher:
    """Compile on first use. The function releases the GIL, so that threads can share its work."""
    compiled = njit(nogil=True, error_model="numpy")(function)
    compiled._cache = _NoCache()
    with suppress(RuntimeError, OSError):  # no folder to cache in, as in a read-only container
        compiled._cache = _Cache(function)
    return compiled


@cache
def _sources() -> str:
    folder = Path(__file__).parent
    files = [*sorted(folder.glob("*.py")), folder.parent / "posterior" / "formulas.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
