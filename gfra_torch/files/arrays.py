"""Named arrays in .npy, .npz and .mat files, with sizes checked before anything is loaded."""

import math
import zipfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from gfra_torch.errors import require
from gfra_torch.files.paths import atomic, reading, require_version
from gfra_torch.limits import require_memory

SUFFIXES = (".npz", ".mat")
_MATLAB_BYTES = {"double": 8, "single": 4, "logical": 1, "sparse": 8} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
#: MATLAB's version 5 format counts a variable's bytes in 31 bits.
MAX_MAT_BYTES = 2**31 - 2**10


def read_arrays(path: Path, wanted: Collection[str] | None = None) -> dict[str, np.ndarray | None]:
    """Every variable's name, with the array for those that are wanted (by default, the numeric).

    MATLAB arrays come with their axes in MATLAB's order, whichever version saved them.
    """
    suffix = path.suffix.lower()
    require(suffix in (".npy", *SUFFIXES), f"{path} must be a .npz, .npy or .mat file")
    with reading(path, f"a {suffix} file"):
        if suffix == ".npy":
            with path.open("rb") as stream:
                return {path.stem: _read_npy(path, path.stem, stream, True)}
        if suffix == ".npz":
            return _read_npz(path, wanted)
        with path.open("rb") as stream:
            start = stream.read(128)
        require(
            not start.startswith(b"# "),
            f"{path} is in Octave's text format; save it with save('-v7', ...)",
        )
        hdf5 = start.startswith((b"MATLAB 7.3", b"\x89HDF"))
        return _read_hdf5(path, wanted) if hdf5 else _read_mat(path, wanted)


def named_arrays(
    path: Path, needed: Sequence[str], optional: Sequence[str] = (), newest: int | None = None
) -> dict[str, np.ndarray]:
    """The arrays of these names. With `newest`, the file's format_version must not pass that."""
    found = read_arrays(path, [*needed, *optional, *(["format_version"] if newest else [])])
    arrays = {name: value for name, value in found.items() if value is not None}
    if newest:
        version = np.ravel(arrays.pop("format_version", 1))
        require_version(path, version[0] if version.size == 1 else version, newest)
    for name in needed:
        require(
            name in arrays, f"{path} has no array {name} (it holds {', '.join(found) or 'nothing'})"
        )
    return arrays


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write a .npz or a version 5 .mat file, atomically."""
    with atomic(path) as draft:
        if path.suffix.lower() == ".npz":
            np.savez(draft, allow_pickle=False, **arrays)
            return
        for name, values in arrays.items():
            require(
                np.asarray(values).nbytes <= MAX_MAT_BYTES,
                f"{name} is above the 2 GiB that a .mat variable holds; write .npz",
            )
        scipy.io.savemat(draft, dict(arrays), oned_as="column")


def _require_size(path: Path, name: str, shape: tuple[int, ...], item_bytes: int) -> None:
    size = math.prod(map(int, shape)) * item_bytes
    require_memory(f"array {name} {list(shape)} in {path}", size, "split the file")


def _require_numbers(path: Path, name: str, numeric: bool, kind: object) -> None:
    require(numeric, f"{name} in {path} must be a plain array of numbers, got {kind}")


def _read_npy(path: Path, name: str, stream: IO[bytes], needed: bool) -> np.ndarray | None:
    formats = np.lib.format
    first = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        stream
    )
    numeric = dtype.kind in "biufc"
    if not numeric and not needed:
        return None
    kind = "pickled objects, which are never loaded" if dtype.hasobject else dtype
    _require_numbers(path, name, numeric, kind)
    _require_size(path, name, shape, dtype.itemsize)
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)


def _read_npz(path: Path, wanted: Collection[str] | None) -> dict[str, np.ndarray | None]:
    arrays: dict[str, np.ndarray | None] = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            arrays[name] = None
            if wanted is None or name in wanted:
                with archive.open(member) as stream:
                    arrays[name] = _read_npy(path, name, stream, wanted is not None)
    return arrays


def _read_mat(path: Path, wanted: Collection[str] | None) -> dict[str, np.ndarray | None]:
    listed, names = scipy.io.whosmat(path, appendmat=False), []
    for name, shape, kind in listed:
        if kind in _MATLAB_BYTES if wanted is None else name in wanted:
            _require_numbers(path, name, kind in _MATLAB_BYTES, f"a MATLAB {kind}")
            # The listing does not say which arrays are complex, so all count as such.
            _require_size(path, name, shape, 2 * _MATLAB_BYTES[kind])
            names.append(name)
    loaded = scipy.io.loadmat(path, appendmat=False, variable_names=names) if names else {}
    dense = {k: v.toarray() if scipy.sparse.issparse(v) else v for k, v in loaded.items()}
    return {name: dense.get(name) for name, _, _ in listed}


def _read_hdf5(path: Path, wanted: Collection[str] | None) -> dict[str, np.ndarray | None]:
    arrays: dict[str, np.ndarray | None] = {}
    with h5py.File(path, "r") as file:
        for name in (name for name in file if not name.startswith("#")):
            node = _own_dataset(file, name)
            kind = np.bytes_(b"" if node is None else node.attrs.get("MATLAB_class", "double"))
            numeric = kind.decode() in _MATLAB_BYTES
            arrays[name] = None
            if numeric if wanted is None else name in wanted:
                _require_numbers(
                    path, name, numeric, "a struct, cell, text, sparse or linked array"
                )
                _require_size(path, name, node.shape[::-1], node.dtype.itemsize)
                values: Any = np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else node[()]
                if values.dtype.names:
                    values = values["real"] + 1j * values["imag"]
                arrays[name] = np.asarray(values).T
    return arrays


def _own_dataset(group: Any, name: str) -> Any:
    """A variable's data, unless it points into another file. Octave wraps it in a group."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        return None
    node = group[name]
    if isinstance(node, h5py.Group):
        return _own_dataset(node, "value") if "OCTAVE_NEW_FORMAT" in node.attrs else None
    return None if node.external or node.is_virtual else node
