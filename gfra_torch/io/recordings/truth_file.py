"""The file that says what really happened in a recording, and writing windows with such a file."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import torch

from gfra_torch.core.errors import InputError, require
from gfra_torch.core.links import at_links
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import called
from gfra_torch.core.truth import Batch, Truth, paired
from gfra_torch.core.waveforms.stated import grid_scalars
from gfra_torch.core.windowed import distinct
from gfra_torch.io.named_arrays import READABLE, Rows, named_arrays, write_arrays
from gfra_torch.io.paths import PathLike, existing
from gfra_torch.io.recordings import recording

FORMAT_VERSION = 1
_NUM_AXES = {"active": 2, "offset": 2, "channels": 4, "payload": 3}


def truth_path(recording: Path) -> Path:
    """Where a recording's truth lies by default: name.truth.npz beside name.npz."""
    return recording.with_suffix(f".truth{recording.suffix}")


def read_truth(
    path: PathLike,
    observation: Observation,
    is_recording: bool = False,
    numbers: np.ndarray | None = None,
) -> Truth:
    """The arrays of `Truth.from_arrays`, with channels for all UEs, checked against the windows.

    Args:
        is_recording: The file holds the samples too, and so has a recording's version.
        numbers: [window], each one's number in its captures. What was sent knows nothing of the
            radios' gaps, so the file has a row for each window in those too.
    """
    source = _source(path)
    arrays = _arrays(source, is_recording)
    count = len(observation) if numbers is None else int(numbers[-1]) + 1
    if source.suffix.lower() == ".mat":
        arrays = {k: _restored(v, _NUM_AXES[k], count) for k, v in arrays.items()}
    if numbers is not None and count > len(numbers):
        require(
            all(each.ndim == _NUM_AXES[k] and len(each) >= count for k, each in arrays.items()),
            f"{source} must have a row for each of {count} windows, also for those "
            "that the captures lack",
        )
        arrays = {name: values[numbers] for name, values in arrays.items()}
    return _truth(source, arrays, observation)


def with_truth(parts: recording.RecordingParts, path: PathLike) -> Iterator[Batch]:
    """Each part of a recording with its rows of a truth's file, which is read in parts too."""
    source = _source(path)
    is_recording = source.samefile(parts.path)
    if not parts.streams:
        yield from (Batch(each, read_truth(source, each, is_recording)) for each in parts)
        return
    rows = Rows(source, _NUM_AXES | {"timing": 2})
    whole = _arrays(source, is_recording, rows.first)
    of_parts = rows.parts(parts.size, whole)
    for observation, own in zip(parts, of_parts, strict=False):
        arrays = {name: own[name] for name in whole}
        if source.suffix.lower() == ".mat":
            arrays = {k: _restored(v, _NUM_AXES[k], len(observation)) for k, v in arrays.items()}
        yield Batch(observation, _truth(source, arrays, observation))
    left = next(of_parts)["active"]
    require(
        left is whole["active"] or not len(left), f"{source} has more windows than {parts.path}"
    )


def _source(path: PathLike) -> Path:
    source = existing(path, "truth")
    require(source.suffix.lower() in READABLE, f"truth {source} must be a .npz, .mat or .h5 file")
    return source


def _arrays(
    source: Path, is_recording: bool, given: Mapping[str, np.ndarray] = {}
) -> dict[str, np.ndarray]:
    """The file's, with the given ones in their place."""
    needed, optional = (
        [name for name in names if name not in given] for names in (["active"], list(_NUM_AXES)[1:])
    )
    newest = None if is_recording else FORMAT_VERSION
    arrays = named_arrays(source, needed, [*optional, "timing"], newest, "a truth") | dict(given)
    if arrays.pop("timing", None) is not None:  # one tap is then not all of the channel
        arrays.pop("channels", None)
    return arrays


def _truth(source: Path, arrays: dict[str, np.ndarray], observation: Observation) -> Truth:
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


def write_recording(
    path: Path, batch: Batch, settings: Mapping[str, object], dtype: torch.dtype = torch.complex64
) -> None:
    """Write a batch in physical units, and beside it its truth and its settings."""
    observation = batch.observation
    truth = batch.truth
    codebook = observation.codebook
    noise = observation.noise_power
    arrays: dict[str, object] = {
        "received": (observation.received * noise.sqrt()[:, None, None]).to(dtype),
        "pilots": codebook.pilots,
        "pilot_lengths": codebook.pilot_lengths,
        "noise_power": noise,
        "offset_bits": codebook.offset_bits,
    }
    if observation.snr is not None:
        energy = at_links(codebook.pilot_energy.expand(len(batch), -1), observation.links)
        arrays["gains"] = observation.snr * noise[:, None] / energy
    arrays |= {
        "links": observation.links,
        "activity_probability": observation.activity_probability,
        "known_offset": observation.known_offset,
    }
    if observation.extra_noise is not None:
        arrays["extra_noise_power"] = observation.extra_noise * noise
    known: dict[str, object] = {"active": truth.active}
    if truth.has_offsets:
        known["offset"] = truth.offset
    if truth.has_channels:
        known["channels"] = truth.channels
    if truth.payload is not None:
        known["payload"] = truth.payload.byte()
    if codebook.offset_bits:
        known["bits"] = codebook.decode(truth.offset)
    if truth.arrivals is not None:
        known["timing"] = truth.timing
        if truth.timing is not None and (rate := codebook.sent_on().sample_rate_hz):
            known["timing_s"] = (truth.timing - truth.offset) / rate
    packets = observation.packet_format
    block = observation.received_data
    if packets is not None and block is not None:
        arrays["received_data"] = (block * noise.sqrt()[:, None, None]).to(dtype)
        arrays["payload_bits"] = packets.payload_bits
        arrays["num_symbols"] = packets.num_symbols
        arrays["bits_per_symbol"] = packets.bits_per_symbol
        arrays["ldpc"] = packets.code_name == "ldpc"
    known |= {"settings": json.dumps(settings), "format_version": FORMAT_VERSION}
    arrays |= grid_scalars(codebook.waveform) | {"format_version": recording.FORMAT_VERSION}
    if observation.spatial_covariance is not None:
        covariance = distinct(observation.spatial_covariance).to(dtype).squeeze(0)
        arrays["spatial_covariance"] = covariance.resolve_conj()
    for target, values in ((truth_path(path), known), (path, arrays)):
        write_arrays(target, {k: np.asarray(v) for k, v in values.items() if v is not None})
