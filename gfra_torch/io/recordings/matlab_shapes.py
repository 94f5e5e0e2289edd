"""Restoring the shapes of a recording's arrays, which MATLAB does not keep.

It drops trailing axes of length 1, and gives scalars and vectors two axes.
"""

import math

import numpy as np

from gfra_torch.core.errors import require

Shape = tuple[int, ...]
_GAINS = ("gains", "gains_db")
_PER_UE = ("activity_probability", "known_offset")


def restored(arrays: dict[str, np.ndarray], num_antennas: int | None) -> dict[str, np.ndarray]:
    """The arrays in the shapes of a .npz recording. Shapes that fit no reading stay as they are."""
    fixed = dict(arrays)
    for vector in ("noise_power", "pilot_lengths"):
        if vector in fixed and fixed[vector].size == max(fixed[vector].shape, default=1):
            fixed[vector] = fixed[vector].ravel()
    received = fixed["received"]
    pilots = fixed["pilots"]
    if received.ndim not in (2, 3, 4) or pilots.ndim != 2:
        return fixed
    gains = next((fixed[name] for name in _GAINS if name in fixed and "links" not in fixed), None)
    in_a_column = pilots.shape[1] == 1 and gains is not None and gains.shape[1:] == (1,)
    if gains is not None and in_a_column and len(gains) != len(pilots):
        fixed["pilots"] = pilots = pilots.T  # one UE's pilot

    shape = received.shape
    readings = {2: [(1, *shape, 1)], 3: [(1, *shape), (*shape, 1)], 4: [shape]}[received.ndim]
    readings = [r for r in readings if num_antennas in (None, r[3])] or readings
    fitting = [r for r in dict.fromkeys(readings) if _fits(r, fixed)]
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
    for name, own in _shapes(reading, fixed).items():
        if own is not None:
            fixed[name] = fixed[name].reshape(own)
    return fixed


def _longest(pilots: np.ndarray) -> int:
    return int(np.flatnonzero((pilots != 0).any(0)).max(initial=0)) + 1


def _fits(reading: Shape, arrays: dict[str, np.ndarray]) -> bool:
    noise = arrays.get("noise_power", np.ones(1))
    return (
        None not in _shapes(reading, arrays).values()
        and _longest(arrays["pilots"]) <= reading[2]
        and noise.size in (1, reading[1])
    )


def _shapes(reading: Shape, arrays: dict[str, np.ndarray]) -> dict[str, Shape | None]:
    """Each array's shape under this reading of the samples; None if it can have none."""
    batch, num_aps = reading[:2]
    num_ues = len(arrays["pilots"])
    widths = [num_ues]
    if "links" in arrays:
        links = arrays["links"]
        # A row that names a UE twice is no AP's links: its last axis was dropped.
        repeats = links.ndim == 2 and not np.diff(np.sort(links)).all()
        widths = [1] if repeats else [*links.shape[-1:], 1, links.size]
    per_link = [(*lead, num_aps, n) for n in widths for lead in ((), (batch,), (1,))]
    allowed = dict.fromkeys((*_GAINS, "links"), per_link)
    allowed |= {name: [(num_ues,), (batch, num_ues), (1,)] for name in _PER_UE}
    allowed["spatial_covariance"] = [(*link, reading[3], reading[3]) for link in per_link]
    allowed["extra_noise_power"] = [(num_aps,), (batch, num_aps)]
    return {
        name: next((shape for shape in shapes if _saved_as(shape, arrays[name].shape)), None)
        for name, shapes in allowed.items()
        if name in arrays
    }


def _saved_as(shape: Shape, saved: Shape) -> bool:
    """Whether MATLAB may have made `saved` of `shape`. A vector may lie either way."""
    vectors = all(sum(size > 1 for size in each) < 2 and len(each) < 3 for each in (shape, saved))
    if vectors:
        return math.prod(shape) == math.prod(saved)
    return (*shape, 1, 1, 1, 1)[:5] == (*saved, 1, 1, 1, 1, 1)[:5] and len(saved) <= 5
