"""Recordings: what the APs received, with the pilots, the gains and the noise power."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gfra_torch.data.observation import Observation
from gfra_torch.data.truth import Batch
from gfra_torch.errors import require
from gfra_torch.files.arrays import SUFFIXES, read_arrays, write_arrays
from gfra_torch.files.paths import PathLike, existing, require_version
from gfra_torch.files.recordings.matlab_shapes import restored

FORMAT_VERSION = 1
_NAMES = ("received", "pilots", "pilot_lengths", "gains", "gains_db", "noise_power", "offset_bits")
_IF_MISSING = {
    "received": "expected samples of shape [windows, APs, symbols, antennas]",
    "pilots": "expected one row for each UE, [UEs, symbols]",
    "noise_power": "add it, give --noise-power, or estimate it with --estimate-noise",
    "gains": "add gains or gains_db, or run vb without them with --blind",
}


def read_recording(
    path: PathLike,
    *,
    received: np.ndarray | None = None,
    noise_power: Any = None,
    blind: bool = False,
    num_antennas: int | None = None,
    offset_bits: bool | None = None,
) -> Observation:
    """Read a .npz or .mat recording, in single precision whatever the file's.

    Args:
        received: Samples from elsewhere, such as `read_captures`, in place of the file's.
        noise_power: In place of the file's. "unknown" stands in for it until `estimate_noise`.
        blind: Read no gains.
        num_antennas: Settles a MATLAB shape that could be read two ways.
        offset_bits: In place of the file's flag, which is false by default.
    """
    source = existing(path, "recording")
    require(source.suffix.lower() in SUFFIXES, f"recording {source} must be a .npz or .mat file")
    given = {"received": received, "noise_power": noise_power, "offset_bits": offset_bits}
    given = {name: value for name, value in given.items() if value is not None}
    wanted = [n for n in _NAMES if n not in given and not (blind and n.startswith("gains"))]
    found = read_arrays(source, [*wanted, "format_version"])
    arrays: dict[str, Any] = {name: value for name, value in found.items() if value is not None}
    version = np.ravel(arrays.pop("format_version", 1))
    require_version(source, version[0] if version.size == 1 else version, FORMAT_VERSION)
    for name, advice in _IF_MISSING.items():
        require(
            name not in wanted or name in arrays or f"{name}_db" in arrays,
            f"{source} has no array {name} (it holds {', '.join(found) or 'nothing'}); {advice}",
        )
    unknown_noise = isinstance(noise_power, str) and noise_power == "unknown"
    arrays |= {name: np.asarray(value) for name, value in given.items()}
    if unknown_noise:
        del arrays["noise_power"]
    flag = np.ravel(arrays.pop("offset_bits", False))
    require(flag.size == 1 and flag[0] in (0, 1), "offset_bits must be a single 0 or 1")
    if source.suffix.lower() == ".mat":
        arrays = restored(arrays, num_antennas)
    if unknown_noise:
        level = (
            float(np.mean(np.abs(arrays["received"]), dtype=float)) ** 2
            if arrays["received"].size
            else 1
        )
        arrays["noise_power"] = level if 0 < level < np.inf else 1.0
    observation = Observation.from_arrays(**arrays, offset_bits=bool(flag[0]))
    antennas = observation.received.shape[-1]
    require(
        num_antennas in (None, antennas),
        f"num_antennas is {num_antennas}, but received has {antennas} on its antenna axis",
    )
    return observation.in_single_precision()


def truth_path(recording: Path) -> Path:
    """Where a simulated recording's truth goes: name.truth.npz beside name.npz."""
    return recording.with_suffix(f".truth{recording.suffix}")


def write_recording(path: Path, batch: Batch, settings: dict[str, Any]) -> None:
    """Write a simulated batch in physical units, and beside it its truth and its settings."""
    observation, truth = batch.observation, batch.truth
    codebook, noise = observation.codebook, observation.noise_power
    arrays = {
        "received": (observation.received * noise.sqrt()[:, None, None]).to(torch.complex64),
        "pilots": codebook.pilots,
        "pilot_lengths": codebook.pilot_lengths,
        "noise_power": noise,
        "offset_bits": codebook.offset_bits,
    }
    if observation.snr is not None:
        arrays["gains"] = observation.snr * noise[:, None] / codebook.pilot_energy
    known = {"active": truth.active, "offset": truth.offset, "channels": truth.channels}
    if codebook.offset_bits:
        known["bits"] = codebook.decode(truth.offset)
    stamp = {"format_version": FORMAT_VERSION}
    for target, values in (
        (truth_path(path), known | {"settings": json.dumps(settings)}),
        (path, arrays),
    ):
        write_arrays(target, {name: np.asarray(value) for name, value in values.items()} | stamp)
