"""NumPy's .npy and .npz files. Nothing in them is ever unpickled."""

import math
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from gfra_torch.core.errors import require
from gfra_torch.core.limits import require_array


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
