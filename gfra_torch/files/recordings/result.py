"""Results of `gfra detect`: arrays in .npz or .mat, or a .csv of detections."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from gfra_torch.data.estimate import Estimate
from gfra_torch.data.observation import Observation
from gfra_torch.errors import require
from gfra_torch.files.arrays import MAX_MAT_BYTES, write_arrays
from gfra_torch.files.csv_output import write_csv
from gfra_torch.limits import require_memory

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat", ".csv")


class ResultFile:
    """Collects a recording's estimates chunk by chunk, and writes them in one piece."""

    def __init__(self, path: Path, observation: Observation) -> None:
        self.path, self.codebook = path, observation.codebook.to("cpu")
        batch, num_aps, _, num_antennas = observation.received.shape
        shape = batch, self.codebook.num_ues
        kinds = {"active": np.bool_, "offset": np.int64, "score": np.float32}
        require_memory("the result", 13 * batch * shape[1], "split the recording")
        self.arrays: dict[str, np.ndarray] = {k: np.empty(shape, kind) for k, kind in kinds.items()}
        if path.suffix.lower() != ".csv":
            size = 8 * batch * num_aps * shape[1] * num_antennas
            require_memory("the result's channels", size, "write a .csv, or split the recording")
            require(
                size <= MAX_MAT_BYTES or path.suffix.lower() != ".mat",
                "the result's channels are above the 2 GiB that a .mat variable holds; write .npz",
            )
            self.arrays["channels"] = np.empty(
                (batch, num_aps, shape[1], num_antennas), np.complex64
            )

    def add(self, first: int, estimate: Estimate) -> None:
        """Keep the estimate of the windows from `first` on."""
        for name, array in self.arrays.items():
            array[first : first + len(estimate.score)] = getattr(estimate, name).cpu().numpy()

    def write(self, threshold: float, noise_power: np.ndarray) -> None:
        """Write atomically."""
        arrays: dict[str, Any] = dict(self.arrays)
        if self.path.suffix.lower() == ".csv":
            window, ue = arrays["active"].nonzero()
            columns = window, ue, arrays["offset"][window, ue], arrays["score"][window, ue]
            write_csv(self.path, ("window", "ue", "offset", "score"), zip(*columns, strict=True))
            return
        if self.codebook.offset_bits:
            arrays["bits"] = self.codebook.decode(torch.from_numpy(arrays["offset"])).numpy()
        if self.path.suffix.lower() == ".mat":  # MATLAB's integers do not mix with its doubles
            arrays |= {k: arrays[k].astype(float) for k in ("offset", "bits") if k in arrays}
        used = {"threshold": threshold, "noise_power": noise_power}
        write_arrays(self.path, arrays | used | {"format_version": FORMAT_VERSION})
