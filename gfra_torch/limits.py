"""The sizes and signal levels that the library accepts."""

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
