"""I/Q files with no header, as GNU Radio, UHD and rtl_sdr write them."""

from pathlib import Path
from typing import Literal

import numpy as np

from gfra_torch.core.errors import InputError, require
from gfra_torch.io.recordings.stream import Capture, SampleType, Segment
from gfra_torch.io.recordings.unpacked import is_compressed

RawType = Literal["cf32", "cs16", "cs8", "cu8"]
_TYPES = {
    "cf32": SampleType(np.dtype("<f4")),
    "cs16": SampleType(np.dtype("<i2"), full_scale=2**15),
    "cs8": SampleType(np.dtype("i1"), full_scale=2**7),
    # The 256 levels lie evenly around 127.5. A zero at 128 would add a DC offset.
    "cu8": SampleType(np.dtype("u1"), zero=127.5, full_scale=2**7),
}
_OTHER_NAMES = {"fc32": "cf32", "cfile": "cf32", "sc16": "cs16", "sc8": "cs8"}


def open_raw(path: Path, sample_type: RawType | None, num_channels: int) -> Capture:
    """A file of this many interleaved channels. By default, its suffix names its type."""
    require(
        not is_compressed(path),
        f"{path} is compressed; unpack it, since only SigMF archives are read that way",
    )
    suffix = path.suffix.lower().removeprefix(".")
    by_suffix = _OTHER_NAMES.get(suffix, suffix)
    name = sample_type or by_suffix
    if name not in _TYPES:
        raise InputError(
            f"capture {path} must be a .sigmf-meta file, a .sigmf archive, or end in "
            f".{', .'.join(_TYPES)}; for another name, give sample_type"
        )
    require(
        by_suffix == name or by_suffix not in _TYPES,
        f"sample_type is {name}, but the name of {path} says {by_suffix}",
    )
    kind = _TYPES[name]
    size = path.stat().st_size
    stride = 2 * num_channels * kind.part.itemsize
    require(
        size % stride == 0,
        f"{path} has {size} bytes, which is no whole number of {name} samples of {num_channels} "
        f"antenna(s), at {stride} bytes each; it is cut short, has a header, or is of another "
        "sample_type or num_antennas",
    )
    return Capture(
        name=str(path),
        data=path,
        start=0,
        sample_type=kind,
        num_channels=num_channels,
        rate=None,
        segments=[Segment(byte=0, first=0, samples=size // stride)],
    )
