"""The file that says what really happened in a recording."""

from pathlib import Path

import numpy as np

from gfra_torch.core.errors import InputError, require
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import called
from gfra_torch.core.truth import Truth, paired
from gfra_torch.io.arrays.named import READABLE, named_arrays
from gfra_torch.io.paths import PathLike, existing

FORMAT_VERSION = 1
_NUM_AXES = {"active": 2, "offset": 2, "channels": 4, "payload": 3}


def truth_path(recording: Path) -> Path:
    """Where a recording's truth lies by default: name.truth.npz beside name.npz."""
    return recording.with_suffix(f".truth{recording.suffix}")


def read_truth(path: PathLike, observation: Observation, is_recording: bool = False) -> Truth:
    """The arrays of `Truth.from_arrays`, with channels for all UEs, checked against the windows.

    Args:
        is_recording: The file holds the samples too, and so has a recording's version.
    """
    source = existing(path, "truth")
    require(source.suffix.lower() in READABLE, f"truth {source} must be a .npz, .mat or .h5 file")
    newest = None if is_recording else FORMAT_VERSION
    optional = [*list(_NUM_AXES)[1:], "timing"]
    arrays = named_arrays(source, ["active"], optional, newest, "a truth")
    if arrays.pop("timing", None) is not None:  # with delays, one tap is not the channel
        arrays.pop("channels", None)
    if source.suffix.lower() == ".mat":
        arrays = {k: _restored(v, _NUM_AXES[k], len(observation)) for k, v in arrays.items()}
    if "channels" in arrays:
        arrays["channels"] = _for_all_ues(arrays["channels"], observation)
    try:
        truth = called(Truth.from_arrays, arrays)
        paired(observation, truth)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    return truth


def _restored(values: np.ndarray, num_axes: int, num_windows: int) -> np.ndarray:
    """MATLAB drops trailing axes of length 1, and a lone window's vector may be a column."""
    if num_windows == 1 and len(values) > 1:
        values = values.T if num_axes == 2 and values.shape[1:] == (1,) else values
        values = values if num_axes == 2 or values.ndim == num_axes else values[None]
    return values.reshape(*values.shape, *[1] * (num_axes - values.ndim))


def _for_all_ues(channels: np.ndarray, observation: Observation) -> np.ndarray:
    """A recording with links has its channels on those."""
    links = observation.links
    if links is None or channels.ndim != 4 or channels.shape[:3] != links.shape:
        return channels
    whole = np.zeros((*links.shape[:2], observation.codebook.num_ues, channels.shape[3]), complex)
    np.put_along_axis(whole, links.numpy(force=True)[..., None], channels, 2)
    return whole.astype(np.result_type(channels, np.complex64))
