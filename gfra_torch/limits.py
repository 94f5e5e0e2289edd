"""The sizes and signal levels that the library accepts."""

import math
from pathlib import Path

from gfra_torch.errors import require

#: The most memory that one array, one batch or the work on one window may take.
MAX_BYTES = 4 * 2**30
#: Work space that a kernel aims to stay within; larger jobs are cut into pieces.
WORK_BYTES = 256 * 2**20
#: Above this energy over the noise, single precision loses the noise floor in C = I + DΓDᴴ.
MAX_SINGLE_SNR_DB = 35.0
#: Above this, double precision loses it too.
MAX_SNR_DB = 120.0


def require_memory(what: str, num_bytes: float, advice: str) -> None:
    """Refuse a job above `MAX_BYTES` before any of it is allocated."""
    require(
        num_bytes <= MAX_BYTES,
        f"{what} would take {num_bytes / 2**30:,.1f} GiB of memory, "
        f"above the limit of {MAX_BYTES / 2**30:g} GiB; {advice}",
    )


def require_array(path: Path, name: str, shape: tuple[int, ...], item_bytes: int) -> None:
    """Refuse a file's array from its header."""
    size = math.prod(map(int, shape)) * item_bytes
    require_memory(f"array {name} {list(shape)} in {path}", size, "split the file")


def free_bytes() -> float:
    """The memory that this process may still take, on Linux; elsewhere, infinity."""

    def number(path: str, after: str = "", unit: int = 1) -> float:
        try:
            return unit * float(Path(path).read_text().split(after or "\0")[-1].split()[0])
        except (OSError, ValueError):  # no such file, or no limit in it
            return math.inf

    mapped = number("/proc/self/status", "VmSize:", 1024)
    address_space = number("/proc/self/limits", "Max address space") - (
        mapped if mapped < math.inf else 0
    )
    return min(
        number("/proc/meminfo", "MemAvailable:", 1024),
        number("/sys/fs/cgroup/memory.max"),
        address_space,
    )
