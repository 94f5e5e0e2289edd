"""The variables of an HDF5 file: a plain one, MATLAB's version 7.3, or Octave's."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from gfra_torch.core.errors import require
from gfra_torch.core.limits import require_array
from gfra_torch.io.arrays.containers import MATLAB_BYTES, Node, Numbers, Struct, cell_array


class Dataset:
    """An array in the order of its writer's axes: MATLAB and Octave store theirs reversed."""

    def __init__(self, path: Path, data: Any, reversed_: bool) -> None:
        self.path = path
        self.data = data
        self.reversed = reversed_
        self.shape = data.shape[::-1] if reversed_ else data.shape

    def __call__(self, rows: slice | None = None) -> np.ndarray:
        """All of it, or a slice of its first axis."""
        shape = self.shape if rows is None else (rows.stop - rows.start, *self.shape[1:])
        require_array(self.path, self.data.name[1:], shape, self.data.dtype.itemsize)
        if self.data.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        index = () if rows is None else (..., rows) if self.reversed else rows
        values = np.asarray(self.data[index])
        if names := values.dtype.names:
            real, imag = sorted(names, key=lambda name: name.lower()[0] != "r")
            values = values[real] + 1j * values[imag]
        return values.T if self.reversed else values


def hdf5_variables(path: Path, group: Any) -> dict[str, Node]:
    """Each member of an open file or group, unread. Links into other files are not followed."""
    return {
        name: _hdf5_node(path, group[name])
        if isinstance(group.get(name, getlink=True), h5py.HardLink)
        else "a linked array"
        for name in group
        if not name.startswith("#")
    }


def _hdf5_node(path: Path, item: Any, octave: bool = False) -> Node:
    kind = np.bytes_(item.attrs.get("MATLAB_class", b"")).decode()
    if kind not in ("", "struct", "cell", *MATLAB_BYTES):
        return f"a MATLAB {kind}"
    if isinstance(item, h5py.Group):
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            own = isinstance(item.get("value", getlink=True), h5py.HardLink)
            return _octave(path, item) if own else "a linked array"
        if "MATLAB_sparse" in item.attrs:
            return Numbers(partial(_sparse, path, item))
        return Struct(partial(hdf5_variables, path, item))
    if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or item.shape is None:
        return "a linked array"
    if h5py.check_ref_dtype(item.dtype):
        return cell_array(item[()].T, lambda reference: _hdf5_node(path, item.file[reference]))
    parts = sorted(name.lower()[0] for name in item.dtype.names or ())
    if kind in ("struct", "cell") or (item.dtype.kind not in "biufc" and parts != ["i", "r"]):
        return "text, a table or an empty container"
    return Numbers(Dataset(path, item, octave or bool(kind) or _from_matlab(path)))


def _from_matlab(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(10) == b"MATLAB 7.3"


def _octave(path: Path, group: Any) -> Node:
    """Octave wraps each variable in a group, and numbers a cell array's cells by column."""
    kind = np.bytes_(group["type"][()]).decode()
    value = group["value"]
    if "string" in kind or "sparse" in kind or "range" in kind:
        return f"an Octave {kind}"
    if kind != "cell":
        return _hdf5_node(path, value, True)
    names = np.array(sorted((n for n in value if n != "dims"), key=lambda n: int(n[1:])), object)
    return cell_array(
        names.reshape(value["dims"][()]).T, lambda name: _hdf5_node(path, value[name])
    )


def _sparse(path: Path, group: Any) -> np.ndarray:
    parts: Any = hdf5_variables(path, group)
    require(all(isinstance(p, Numbers) for p in parts.values()), f"{path} has a linked array")
    starts = parts["jc"].read()
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    require_array(path, group.name[1:], shape, 8)
    if "data" not in parts:
        return np.zeros(shape)
    matrix = scipy.sparse.csc_matrix((parts["data"].read(), parts["ir"].read(), starts), shape)
    matrix.check_format()
    return matrix.toarray()
