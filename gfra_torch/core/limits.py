"""The sizes and signal levels that the library accepts."""

import math
from pathlib import Path

import torch

from gfra_torch.core.errors import require, require_number

#: The most memory that one array, one batch or the work on one window may take.
MAX_BYTES = 4 * 2**30
#: Work space that a kernel aims to stay within on a CPU; larger jobs are cut into pieces.
WORK_BYTES = 256 * 2**20
# A GPU's work space is this share of its memory. The rest is for the windows and their estimates.
_SHARE_OF_A_GPU = 1 / 8
#: Above this energy over the noise, single precision loses the noise floor in C = I + DΓDᴴ.
MAX_SINGLE_SNR_DB = 35.0
#: With a spatial covariance, above this on all antennas together: its exact round then takes a
#: sender out of C with an error of over 1 %.
MAX_DIRECTED_SNR_DB = 25.0
#: Up to this, the square-root form of the kernel keeps it.
MAX_LOUD_SNR_DB = 85.0
#: Above this, double precision loses it too.
MAX_SNR_DB = 120.0


def work_space(device: torch.device) -> int:
    """The bytes that the work on one chunk of windows aims to stay within, on this device."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return WORK_BYTES
    memory = torch.cuda.get_device_properties(device).total_memory
    return max(WORK_BYTES, int(memory * _SHARE_OF_A_GPU))


def require_memory(what: str, num_bytes: float, advice: str, granted: float = 0) -> None:
    """Refuse a job above `MAX_BYTES`, or what the user has `granted`, before it is allocated."""
    limit = max(MAX_BYTES, granted)
    require(
        num_bytes <= limit,
        f"{what} would take {num_bytes / 2**30:,.1f} GiB of memory, "
        f"above the limit of {limit / 2**30:g} GiB; {advice}",
    )


def require_work_space(work_mib: float | None) -> None:
    """Check a user's setting for the work space."""
    if work_mib is not None:
        require_number("work_mib", work_mib, 1, 2**30)


def require_array(path: Path, name: str, shape: tuple[int, ...], item_bytes: int) -> None:
    """Refuse a file's array from its header."""
    size = math.prod(map(int, shape)) * item_bytes
    require_memory(f"array {name} {list(shape)} in {path}", size, "split the file")
