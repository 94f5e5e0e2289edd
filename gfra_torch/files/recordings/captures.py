"""SigMF captures, one for each AP with a channel for each antenna, cut into windows."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gfra_torch.errors import InputError, InputWarning, require, require_count
from gfra_torch.files.paths import PathLike, existing, reading
from gfra_torch.limits import require_memory


def read_captures(
    paths: Sequence[PathLike],
    window_length: int,
    first_sample: int = 0,
    window_step: int | None = None,
    num_windows: int | None = None,
) -> np.ndarray:
    """Samples [window, ap, symbol, antenna] from synchronised captures at one sample a symbol.

    Integer samples are scaled so that full scale is 1.

    Args:
        paths: One .sigmf-meta file or .sigmf archive for each AP, in the order of the gains' rows.
        first_sample: Where the first window starts, counted from 0 in each file.
        window_step: Samples from one window's start to the next; by default, its length.
        num_windows: By default, all the whole windows that every capture holds.
    """
    step = window_length if window_step is None else window_step
    require_count("window_length", window_length)
    require_count("window_step", step)
    require_count("first_sample", first_sample, 0)
    require(len(paths), "captures must name one SigMF file for each AP")
    captures = [_open(path) for path in paths]
    for key in ("core:num_channels", "core:sample_rate"):
        values = [
            capture.get_global_field(key, 1 if "num" in key else None) for capture in captures
        ]
        require(len(set(values) - {None}) <= 1, f"the captures must agree on {key}, got {values}")
    held = [
        (capture.sample_count - first_sample - window_length) // step + 1 for capture in captures
    ]
    shortest = paths[int(np.argmin(held))]
    if num_windows is not None:
        require_count("num_windows", num_windows)
    require(
        min(held) >= (num_windows or 1),
        f"{shortest} holds {max(0, min(held))} whole windows of {window_length} samples from "
        f"sample {first_sample}; expected at least {num_windows or 1}",
    )
    if num_windows is None and min(held) < max(held):
        message = (
            f"{shortest} ends after {min(held)} windows, so the rest of the others is left out"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    shape = (num_windows or min(held), len(paths), window_length, captures[0].num_channels)
    require_memory(
        "these captures", 8 * np.prod(shape, dtype=float), "take a part with num_windows"
    )
    received = np.empty(shape, np.complex64)
    block = max(1, 2**20 // step)
    for ap, (path, capture) in enumerate(zip(paths, captures, strict=True)):
        for first in range(0, len(received), block):
            part = received[first : first + block, ap]
            index = step * np.arange(len(part))[:, None] + np.arange(window_length)
            with reading(Path(path), "a SigMF recording"):
                samples = capture.read_samples(first_sample + first * step, int(index.max()) + 1)
                part[:] = samples.reshape(-1, shape[3])[index]
    return received


def _open(path: PathLike) -> Any:
    try:
        from sigmf import sigmffile
    except ImportError as error:
        raise InputError(
            "SigMF needs the sigmf package; install this one with its sigmf extra"
        ) from error
    source = existing(path, "capture")
    require(
        source.suffix in (".sigmf", ".sigmf-meta", ".sigmf-data"),
        f"capture {source} must be a .sigmf-meta file or a .sigmf archive",
    )
    with reading(source, "a SigMF recording"), warnings.catch_warnings():
        # The package only warns of a file that ends in mid-sample or before its annotations.
        warnings.filterwarnings("error", "Data source")
        capture = sigmffile.fromfile(str(source))
        require(capture.sample_count, f"{source} has no samples: its .sigmf-data file is missing")
        require(capture.is_complex_data, f"{source} holds real samples; expected complex baseband")
    return capture
