"""Finding arrays in the structs and cells of a MATLAB or HDF5 file."""

from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from gfra_torch.core.errors import InputError, require

#: Bytes for each number of MATLAB's numeric classes.
MATLAB_BYTES = {"double": 8, "single": 4, "logical": 1, "sparse": 8} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MAX_DEPTH = 6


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
