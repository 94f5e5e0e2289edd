"""Named arrays in NumPy, MATLAB and HDF5 files. Sizes are checked, and nothing is unpickled."""

import itertools
import math
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from gfra_torch.core.errors import require
from gfra_torch.core.limits import require_array
from gfra_torch.io.matlab import Dataset, find_arrays, hdf5_variables, matlab_variables
from gfra_torch.io.paths import atomic, reading, require_version

#: Files of several arrays that can be written, and those that can be read.
SUFFIXES = (".npz", ".mat")
READABLE = (*SUFFIXES, ".h5", ".hdf5")
#: MATLAB's version 5 format counts a variable's bytes in 31 bits.
MAX_MAT_BYTES = 2**31 - 2**10


def read_arrays(
    path: Path, wanted: Collection[str] | None = None, sought: Collection[str] = ()
) -> dict[str, np.ndarray | None]:
    """Every variable's name, with the array for those that are wanted (by default, the numeric).

    Arrays come with their axes in the order of the program that saved them.

    Args:
        sought: Wanted names to look for inside structs and cells too. Other wanted arrays then
            come from beside them.
    """
    suffix = path.suffix.lower()
    require(suffix in (".npy", *READABLE), f"{path} must be a .npz, .npy, .mat or .h5 file")
    with reading(path, f"a {suffix} file"):
        if suffix == ".npz":
            return read_npz(path, wanted)
        with path.open("rb") as stream:
            if suffix == ".npy":
                return {path.stem: read_npy(path, path.stem, stream, True)}
            start = stream.read(128)
        require(
            not start.startswith(b"# "),
            f"{path} is in Octave's text format; save it with save('-v7', ...)",
        )
        if suffix == ".mat" and not start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            return find_arrays(path, matlab_variables(path), wanted, sought)
        with h5py.File(path, "r") as file:
            return find_arrays(path, hdf5_variables(path, file), wanted, sought)


def named_arrays(
    path: Path,
    needed: Sequence[str],
    optional: Sequence[str] = (),
    newest: int | None = None,
    kind: str | None = None,
) -> dict[str, np.ndarray]:
    """The arrays of these names. With `newest`, the file's format_version must not pass that.

    The names are checked first: the version of another `kind` of file means nothing.
    """
    found = read_arrays(path, [*needed, *optional, *(["format_version"] if newest else [])], needed)
    arrays = {name: value for name, value in found.items() if value is not None}
    for name in needed:
        held = ", ".join(found) or "nothing"
        verdict = "" if kind is None else f", so it is not {kind}"
        require(name in arrays, f"{path} has no array {name} (it holds {held}){verdict}")
    if newest:
        version = np.ravel(arrays.pop("format_version", 1))
        require_version(path, version[0] if version.size == 1 else version, newest)
    return arrays


def array_slices(path: Path, name: str, ndim: int, size: int) -> Iterator[np.ndarray]:
    """Slices of an array's first axis. There are none unless it has `ndim` axes and the file's
    layout lets it be read in parts."""
    with reading(path, f"a {path.suffix} file"):
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(path) as archive:
                if f"{name}.npy" not in archive.namelist():
                    return
                with archive.open(f"{name}.npy") as stream:
                    shape, by_column, dtype = header(stream)
                    if len(shape) == ndim and not by_column and dtype.kind in "biufc":
                        yield from slices(stream, shape, dtype, size)
        elif h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                data = getattr(hdf5_variables(path, file).get(name), "read", None)
                if isinstance(data, Dataset) and len(data.shape) == ndim:
                    for first in range(0, data.shape[0], size):
                        yield data(slice(first, min(first + size, data.shape[0])))


class Rows:
    """Goes through those arrays of a file that have a row for each window, a part at a time.

    Args:
        num_axes: Of each array that may have such rows, if it does.

    Attributes:
        first: The first rows of those that can be read in parts. Others must be read whole.
    """

    def __init__(self, path: Path, num_axes: Mapping[str, int]) -> None:
        self.path = path
        self.num_axes = num_axes
        first = {k: next(array_slices(path, k, n, 2), np.empty(0)) for k, n in num_axes.items()}
        self.first = {name: rows for name, rows in first.items() if self._has_rows(name, rows)}

    def parts(self, size: int, whole: Mapping[str, np.ndarray]) -> Iterator[dict[str, np.ndarray]]:
        """The arrays for `size` windows at a time, without end. Those of `whole` that have no rows
        are in each part as they are, and the others are empty once they have ended."""
        streams = {n: array_slices(self.path, n, self.num_axes[n], size) for n in self.first}
        for at in itertools.count(0, size):
            own = {k: v[at : at + size] if self._has_rows(k, v) else v for k, v in whole.items()}
            yield own | {name: next(each, self.first[name][:0]) for name, each in streams.items()}

    def _has_rows(self, name: str, values: np.ndarray) -> bool:
        """MATLAB makes a column of a vector, which is no row for each window."""
        shape = values.shape
        is_column = len(shape) == 2 and shape[1] == 1 and self.path.suffix.lower() == ".mat"
        return len(shape) == self.num_axes.get(name) and shape[0] > 1 and not is_column


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write a .npz or a version 5 .mat file, atomically."""
    with atomic(path) as draft:
        if path.suffix.lower() == ".npz":
            np.savez(draft, **arrays)
            return
        for name, values in arrays.items():
            require(
                np.asarray(values).nbytes <= MAX_MAT_BYTES,
                f"{name} is above the 2 GiB that a .mat variable holds; write .npz",
            )
        scipy.io.savemat(draft, dict(arrays), oned_as="column")


def read_npy(path: Path, name: str, stream: IO[bytes], needed: bool) -> np.ndarray | None:
    """One array; None if it is not `needed` and holds no numbers."""
    shape, _, dtype = header(stream)
    if dtype.kind not in "biufc":
        kind = "pickled objects, which are never loaded" if dtype.hasobject else dtype
        require(not needed, f"{name} in {path} must be a plain array of numbers, got {kind}")
        return None
    require_array(path, name, shape, dtype.itemsize)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def read_npz(path: Path, wanted: Collection[str] | None) -> dict[str, np.ndarray | None]:
    """As `read_arrays`."""
    arrays: dict[str, np.ndarray | None] = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            arrays[name] = None
            if wanted is None or name in wanted:
                with archive.open(member) as stream:
                    arrays[name] = read_npy(path, name, stream, wanted is not None)
    return arrays


def header(stream: IO[bytes]) -> Any:
    """An array's shape, whether it is stored by column, and its type."""
    formats = np.lib.format
    first = formats.read_magic(stream) == (1, 0)
    return (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(stream)


def slices(stream: IO[bytes], shape: tuple[int, ...], dtype: Any, size: int) -> Iterator[Any]:
    """Slices of the first axis of the array whose `header` was just read."""
    for first in range(0, shape[0], size):
        part = min(size, shape[0] - first), *shape[1:]
        data = stream.read(math.prod(part) * dtype.itemsize)
        yield np.frombuffer(data, dtype).reshape(part)
