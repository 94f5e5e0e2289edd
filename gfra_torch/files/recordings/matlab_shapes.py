"""Restoring the shapes of a recording's arrays, which MATLAB does not keep.

It drops trailing axes of length 1, and gives scalars and vectors two axes.
"""

import numpy as np

from gfra_torch.errors import require


def restored(arrays: dict[str, np.ndarray], num_antennas: int | None) -> dict[str, np.ndarray]:
    """The arrays in the shapes of a .npz recording. Shapes that fit no reading stay as they are."""
    fixed = dict(arrays)
    per_ue = "pilot_lengths", "activity_probability", "known_offset"
    for vector in ("noise_power", "extra_noise_power", *per_ue):
        if vector in fixed and fixed[vector].size == max(fixed[vector].shape, default=1):
            fixed[vector] = fixed[vector].ravel()
    name = next((name for name in ("gains", "gains_db") if name in fixed), None)
    name = None if "links" in fixed else name
    received, pilots = fixed["received"], fixed["pilots"]
    if received.ndim not in (2, 3, 4) or pilots.ndim != 2:
        return fixed
    if (
        pilots.shape[1] == 1
        and name is not None
        and fixed[name].shape[1:] == (1,)
        and len(fixed[name]) != len(pilots)
    ):
        fixed["pilots"] = pilots = pilots.T  # one UE's pilot, as a column

    shape = received.shape
    readings = {2: [(1, *shape, 1)], 3: [(1, *shape), (*shape, 1)], 4: [shape]}[received.ndim]
    readings = [r for r in readings if num_antennas in (None, r[3])] or readings
    fitting = [r for r in dict.fromkeys(readings) if _fits(r, fixed, name)]
    require(
        len(fitting) < 2,
        f"received has shape {list(shape)}, which could be [APs, symbols, antennas] or, with the "
        "last axis dropped by MATLAB, [windows, APs, symbols]; say which with --num-antennas "
        f"{shape[-1]} or --num-antennas 1",
    )
    # With no reading that fits, take the one with room for the pilots, so that the error is apt.
    reading = (fitting or sorted(readings, key=lambda r: r[2] < _longest(pilots)))[0]
    fixed["received"] = received.reshape(reading)
    if "received_data" in fixed and fixed["received_data"].ndim == received.ndim:
        block = reading[0], reading[1], -1, reading[3]
        if fixed["received_data"].size % (block[0] * block[1] * block[3]) == 0:
            fixed["received_data"] = fixed["received_data"].reshape(block)
    if name is not None and (gains := _gains_shape(fixed[name].shape, reading, len(pilots))):
        fixed[name] = fixed[name].reshape(gains)
    return fixed


def _longest(pilots: np.ndarray) -> int:
    return int(np.flatnonzero((pilots != 0).any(0)).max(initial=0)) + 1


def _fits(reading: tuple[int, ...], arrays: dict[str, np.ndarray], gains: str | None) -> bool:
    pilots, noise = arrays["pilots"], arrays.get("noise_power", np.ones(1))
    gains_fit = gains is None or _gains_shape(arrays[gains].shape, reading, len(pilots))
    return bool(gains_fit) and _longest(pilots) <= reading[2] and noise.size in (1, reading[1])


def _gains_shape(
    saved: tuple[int, ...], reading: tuple[int, ...], num_ues: int
) -> tuple[int, ...] | None:
    batch, num_aps = reading[:2]
    if saved in ((num_aps, num_ues), (batch, num_aps, num_ues), (1, num_aps, num_ues)):
        return saved
    if num_ues == 1 and saved == (batch, num_aps):
        return (*saved, 1)
    vector = 1 in (num_aps, num_ues) and saved == (num_ues, num_aps)
    return (num_aps, num_ues) if vector else None
