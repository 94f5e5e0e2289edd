"""The variables of a MATLAB file before version 7.3."""

import math
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from gfra_torch.core.limits import require_array
from gfra_torch.io.arrays.containers import MATLAB_BYTES, Node, Numbers, Struct, cell_array


def matlab_variables(path: Path) -> dict[str, Node]:
    """Each variable, unread. Strings, tables and other objects have no name here."""

    def load(name: str) -> Node:
        return _matlab_node(scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name])

    def numbers(name: str, shape: tuple[int, ...], kind: str) -> np.ndarray:
        # The listing does not say which arrays are complex, so all count as such.
        require_array(path, name, shape, 2 * MATLAB_BYTES[kind])
        found: Any = load(name)
        return found.read()

    def opened(name: str) -> dict[str, Node]:
        found = load(name)
        return found.open() if isinstance(found, Struct) else {}

    nodes: dict[str, Node] = {}
    for name, shape, kind in _listing(path):
        nodes[name] = f"a MATLAB {kind}"
        if kind in MATLAB_BYTES:
            nodes[name] = Numbers(partial(numbers, name, shape, kind))
        elif kind in ("struct", "cell") and math.prod(shape):
            nodes[name] = Struct(cache(partial(opened, name)), shape if kind == "cell" else None)
    nodes.pop("__function_workspace__", None)
    return nodes


def _listing(path: Path) -> Iterator[Any]:
    """Each variable's name, shape and class. SciPy cannot list a file that has an object, such as
    a string or a table, so it is given one variable at a time."""
    with path.open("rb") as stream:
        is_version_4 = scipy.io.matlab.matfile_version(stream)[0] == 0  # which has no objects
        variables = [("", stream)] if is_version_4 else scipy.io.matlab.varmats_from_mat(stream)
        for name, own in variables:
            if name != "None":  # as it calls an object
                own.seek(0)
                yield from scipy.io.whosmat(own)


def _matlab_node(value: Any) -> Node:
    """What SciPy loaded. A field of a struct array counts as a cell array."""
    if scipy.sparse.issparse(value):
        return Numbers(value.toarray)
    if type(value) is not np.ndarray:
        return "a MATLAB object"
    if names := value.dtype.names:
        return Struct(
            lambda: {
                n: _matlab_node(value[n].item() if value.size == 1 else value[n]) for n in names
            }
        )
    if value.dtype.hasobject:
        return cell_array(value, _matlab_node)
    return Numbers(lambda: value) if value.dtype.kind in "biufc" else "text"
