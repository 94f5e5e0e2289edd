"""The variables of MATLAB and HDF5 files, and the arrays in their structs and cells."""

import io
import math
import zlib
from collections.abc import Callable, Collection, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from gfra_torch.core.errors import InputError, require
from gfra_torch.core.limits import MAX_BYTES, require_array

#: Bytes for each number of MATLAB's numeric classes.
MATLAB_BYTES = {"double": 8, "single": 4, "logical": 1, "sparse": 8} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MAX_DEPTH = 6
_HEADER, _COMPRESSED = 128, 15


class Numbers(NamedTuple):
    """An array that is read when it is needed."""

    read: Callable[[], np.ndarray]


class Struct(NamedTuple):
    """A struct, a group or a cell array, opened when it is needed. A cell array has a `shape`."""

    open: Callable[[], dict[str, "Node"]]
    shape: tuple[int, ...] | None = None


#: Text says what else a variable is, for a message.
Node: TypeAlias = Numbers | Struct | str


def find_arrays(
    path: Path, top: dict[str, Node], wanted: Collection[str] | None, sought: Collection[str]
) -> dict[str, np.ndarray | None]:
    """As `read_arrays`, from a file's top-level variables."""
    if wanted is None:
        plain = {name: node for name, node in top.items() if isinstance(node, Numbers)}
        found = {name: node.read() for name, node in plain.items()}
        if all(values.size <= 1 for values in found.values()):
            found |= {n: node.read() for n, node in _inside(top) if isinstance(node, Numbers)}
        return dict.fromkeys(top) | found
    nodes = dict(top)
    missing = [name for name in sought if name not in top]
    inner = dict(_inside(top)) if missing else {}
    for name in missing:
        places = [place for place in inner if place == name or place.endswith(f".{name}")]
        require(
            len(places) < 2, f"{path} has {name} more than once ({', '.join(places)}); keep one"
        )
        for place in places:  # its neighbours are the other arrays of the same recording
            home = place.removesuffix(name)
            nodes = {n: inner[home + n] for n in wanted if home + n in inner} | nodes
    return {n: _array(path, n, node) if n in wanted else None for n, node in nodes.items()}


def _inside(nodes: dict[str, Node], home: str = "", depth: int = 0) -> Iterator[tuple[str, Node]]:
    """All that the containers hold, under names such as run.data{2}.gains."""
    for name, node in nodes.items():
        place = home + name if name.startswith("{") or not home else f"{home}.{name}"
        if home:
            yield place, node
        if isinstance(node, Struct) and depth < _MAX_DEPTH:
            yield from _inside(node.open(), place, depth + 1)


def _array(path: Path, name: str, node: Node) -> np.ndarray:
    """A cell array's own axes come first. Vectors of different lengths are padded with zeros."""
    if isinstance(node, Numbers):
        return node.read()
    if isinstance(node, str) or node.shape is None:
        kind = node if isinstance(node, str) else "a struct"
        raise InputError(f"{name} in {path} must be a plain array of numbers, got {kind}")
    cells = [_array(path, name, cell) for cell in node.open().values()]
    require(cells, f"{name} in {path} is an empty cell array")
    if len(cells) == 1:
        return cells[0]
    if name == "pilots" and all(cell.size == max(cell.shape, default=1) for cell in cells):
        longest = max(cell.size for cell in cells)
        cells = [np.pad(cell.ravel(), (0, longest - cell.size)) for cell in cells]
    require(
        len({cell.shape for cell in cells}) == 1, f"the cells of {name} in {path} differ in shape"
    )
    inner = cells[0].shape if name == "received" else cells[0].squeeze().shape
    return np.reshape(cells, (*(size for size in node.shape if size > 1), *inner))


def cell_array(cells: np.ndarray, node: Callable[[object], Node]) -> Struct:
    """A cell array, with its cells named by MATLAB's indices."""

    def opened() -> dict[str, Node]:
        long = cells.squeeze().reshape(-1) if cells.size == 1 else cells.squeeze()
        return {
            "{" + ",".join(str(i + 1) for i in index) + "}": node(cell)
            for index, cell in np.ndenumerate(long)
        }

    return Struct(opened, cells.shape)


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
    for (name, shape, kind), size in _listing(path):
        nodes[name] = f"a MATLAB {kind}" + " above the memory limit" * (size > MAX_BYTES)
        if kind in MATLAB_BYTES:
            nodes[name] = Numbers(partial(numbers, name, shape, kind))
        elif kind in ("struct", "cell") and size <= MAX_BYTES and math.prod(shape):
            nodes[name] = Struct(cache(partial(opened, name)), shape if kind == "cell" else None)
    nodes.pop("__function_workspace__", None)
    return nodes


def _listing(path: Path) -> Iterator[tuple[Any, int]]:
    """Each variable's name, shape and class, and its bytes.

    SciPy's own list ends at the first object, such as a string. It gives no size for a struct, and
    does not notice a file that was cut short.
    """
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
