"""The variables of a MATLAB file before version 7.3."""

import io
import math
import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.io
import scipy.sparse

from gfra_torch.core.limits import MAX_BYTES, require_array
from gfra_torch.io.arrays.containers import MATLAB_BYTES, Node, Numbers, Struct, cell_array

_HEADER, _COMPRESSED = 128, 15


def matlab_variables(path: Path) -> dict[str, Node]:
    """Each variable, unread. Strings, tables and other objects have no name here."""

    def load(name: str) -> Node:
        return _node(scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name])

    def numbers(name: str, shape: tuple[int, ...], kind: str) -> np.ndarray:
        # The listing does not say which arrays are complex, so all count as such.
        require_array(path, name, shape, 2 * MATLAB_BYTES[kind])
        found: Any = load(name)
        return found.read()

    def opened(name: str) -> dict[str, Node]:
        found = load(name)
        return found.open() if isinstance(found, Struct) else {}

    nodes: dict[str, Node] = {}
    for (name, shape, kind), size in _listing(path):
        nodes[name] = f"a MATLAB {kind}" + " above the memory limit" * (size > MAX_BYTES)
        if kind in MATLAB_BYTES:
            nodes[name] = Numbers(partial(numbers, name, shape, kind))
        elif kind in ("struct", "cell") and size <= MAX_BYTES and math.prod(shape):
            nodes[name] = Struct(cache(partial(opened, name)), shape if kind == "cell" else None)
    nodes.pop("__function_workspace__", None)
    return nodes


def _listing(path: Path) -> Iterator[tuple[Any, int]]:
    """Each variable's name, shape and class, and its bytes. SciPy's own list ends at an object."""
    with path.open("rb") as stream:
        if scipy.io.matlab.matfile_version(stream)[0] == 0:  # version 4 has no objects
            yield from ((entry, 0) for entry in scipy.io.whosmat(stream))
            return
        stream.seek(0)
        header = stream.read(_HEADER)
        end = path.stat().st_size
        order: Literal["little", "big"] = "little" if header.endswith(b"IM") else "big"
        while tag := stream.read(8):
            size = int.from_bytes(tag[4:], order)
            start = stream.tell()
            if len(tag) < 8 or start + size > end:
                raise EOFError("it ends within a variable")
            first = stream.read(min(size, 4096))
            stream.seek(start + size)
            inner = tag + first
            if int.from_bytes(tag[:4], order) == _COMPRESSED:
                inner = zlib.decompressobj().decompress(first, 4096)
            size = int.from_bytes(inner[4:8], order)
            if size and int.from_bytes(inner[16:20], order) & 0xFF < 16:  # objects come from 16 on
                yield scipy.io.whosmat(io.BytesIO(header + inner))[0], size


def _node(value: Any) -> Node:
    """What SciPy loaded. A field of a struct array counts as a cell array."""
    if scipy.sparse.issparse(value):
        return Numbers(value.toarray)
    if type(value) is not np.ndarray:
        return "a MATLAB object"
    if names := value.dtype.names:
        return Struct(
            lambda: {n: _node(value[n].item() if value.size == 1 else value[n]) for n in names}
        )
    if value.dtype.hasobject:
        return cell_array(value, _node)
    return Numbers(lambda: value) if value.dtype.kind in "biufc" else "text"
