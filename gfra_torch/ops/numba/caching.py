"""Compiled entry points, kept on disk where the disk allows it."""

import hashlib
import logging
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from numba import njit, types
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

from gfra_torch.core.plain import Untyped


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

    def signatures(self, codegen: Codegen) -> list[Signature]:
        """Those that are stored for this CPU and this source."""
        try:
            keys = self._cache_file._load_index()
        except Exception:  # as above
            return []
        return [key[0] for key in keys if key == self._index_key(key[0], codegen)]


def small_entry_point(function: object) -> Untyped:
    """A loop that Python calls. It releases the GIL, so that threads can share its work."""
    entry = njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # no folder to cache in, as in a read-only container
        entry._cache = _Cache(entry.py_func)
    return entry


def entry_point(function: object) -> Dispatcher:
    """The same for a loop that takes long to compile, and says so."""
    entry = small_entry_point(function)
    compile_anew = entry._compiler.compile

    def announced(*signature: object) -> CompileResult:
        logging.getLogger("gfra_torch").warning(
            "compiling a fast loop for this CPU, which takes up to a minute the first time"
        )
        return compile_anew(*signature)

    entry._compiler.compile = announced
    return entry


def is_compiled(entry: Dispatcher, dtype: torch.dtype) -> bool:
    """Whether a loop is in memory or in the cache, for arrays of this precision."""

    def has_precision(signature: Signature) -> bool:
        first = signature[0]  # an array, or a named tuple of them
        array = first if isinstance(first, types.Array) else first.types[0]
        return bool(array.dtype.bitwidth == 8 * dtype.itemsize)

    return any(map(has_precision, entry.signatures)) or any(map(has_precision, _stored(entry)))


@cache
def _stored(entry: Untyped) -> list[Signature]:
    is_cached = isinstance(entry._cache, _Cache)
    return entry._cache.signatures(entry.targetctx.codegen()) if is_cached else []


@cache
def _sources() -> str:
    folder = Path(__file__).parent
    files = [
        *sorted(folder.glob("*.py")),
        folder.parent / "formulas.py",
        folder.parent / "rounds.py",
    ]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
