"""Results of `gfra detect`: arrays in .npz or .mat, or a .csv of detections."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gfra_torch.data.estimate import Estimate
from gfra_torch.data.observation import Observation
from gfra_torch.errors import require
from gfra_torch.files.arrays.named import MAX_MAT_BYTES, write_arrays
from gfra_torch.files.csv_output import write_csv
from gfra_torch.limits import require_memory

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat", ".csv")


class ResultFile:
    """Collects a recording's estimates chunk by chunk, and writes them in one piece.

    Args:
        timing, packets: Whether the estimates have fine timing, and packets.
    """

    def __init__(
        self, path: Path, observation: Observation, timing: bool = False, packets: bool = False
    ) -> None:
        self.path, self.codebook = path, observation.codebook.to("cpu")
        self.links, suffix = observation.links, path.suffix.lower()
        batch, num_aps, _, num_antennas = observation.received.shape
        per_ue = batch, self.codebook.num_ues
        kinds: dict[str, tuple[tuple[int, ...], Any]] = {
            "active": (per_ue, np.bool_),
            "offset": (per_ue, np.int64),
            "score": (per_ue, np.float32),
            "settled": ((batch,), np.bool_),
        }
        if suffix != ".csv":
            num_links = per_ue[1] if self.links is None else self.links.shape[-1]
            kinds["channels"] = (batch, num_aps, num_links, num_antennas), np.complex64
        if timing:
            kinds["timing"] = per_ue, np.float32
        if packets:
            kinds["delivered"] = per_ue, np.bool_
            kinds["payload"] = (*per_ue, observation.packet_format.payload_bits), np.uint8
        for name, (shape, kind) in kinds.items():
            size = math.prod(shape) * np.dtype(kind).itemsize
            advice = "write a .csv, or " * (name == "channels") + "split the recording"
            require_memory(f"the result's {name}", size, advice)
            require(
                size <= MAX_MAT_BYTES or suffix != ".mat",
                f"the result's {name} are above the 2 GiB that a .mat variable holds; write .npz",
            )
        self.arrays = {name: np.empty(*form) for name, form in kinds.items()}

    def add(self, first: int, estimate: Estimate) -> None:
        """Keep the estimate of the windows from `first` on."""
        for name, array in self.arrays.items():
            array[first : first + len(estimate.score)] = getattr(estimate, name).cpu().numpy()

    def write(self, threshold: float, noise_power: np.ndarray) -> None:
        """Write atomically."""
        if self.path.suffix.lower() == ".csv":
            self._write_detections()
            return
        arrays: dict[str, Any] = dict(self.arrays)
        if arrays["settled"].all():
            del arrays["settled"]
        if self.links is not None:
            arrays["links"] = self.links.cpu().numpy()
        if self.codebook.offset_bits:
            arrays["bits"] = self.codebook.decode(torch.from_numpy(arrays["offset"])).numpy()
        if self.path.suffix.lower() == ".mat":  # MATLAB's integers do not mix with its doubles
            arrays |= {
                k: arrays[k].astype(float) for k in ("offset", "bits", "links") if k in arrays
            }
        used = {"threshold": threshold, "noise_power": noise_power}
        write_arrays(self.path, arrays | used | {"format_version": FORMAT_VERSION})

    def _write_detections(self) -> None:
        at = self.arrays["active"].nonzero()
        columns: dict[str, Any] = {"window": at[0], "ue": at[1]}
        columns |= {name: self.arrays[name][at] for name in ("offset", "score")}
        if "delivered" in self.arrays:
            delivered, packed = (
                self.arrays["delivered"][at],
                np.packbits(self.arrays["payload"][at], -1),
            )
            columns["delivered"] = delivered.astype(int)
            columns["payload"] = [
                f"0x{row.tobytes().hex()}" if there else None
                for there, row in zip(delivered, packed, strict=True)
            ]
        write_csv(self.path, list(columns), zip(*columns.values(), strict=True))
