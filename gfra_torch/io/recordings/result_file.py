"""Results of `gfra detect`: arrays in .npz or .mat, or a .csv of detections."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch

from gfra_torch.core.errors import require
from gfra_torch.core.estimate import Delivery, Estimate
from gfra_torch.core.limits import require_memory
from gfra_torch.core.observation import Observation
from gfra_torch.io.named_arrays import MAX_MAT_BYTES, write_arrays
from gfra_torch.io.tables.csv_files import write_csv

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat", ".csv")


class ResultFile:
    """Collects a recording's estimates chunk by chunk, and writes them in one piece.

    It holds what the estimates have: channels, fine timing and packets only where there are any.
    With no path, it keeps as little as for a .csv, and writes nothing.

    Args:
        numbers: [window], each one's number in its captures, which may have gaps.
    """

    def __init__(
        self, path: Path | None, observation: Observation, numbers: np.ndarray | None = None
    ) -> None:
        self.path = path
        self.suffix = ".csv" if path is None else path.suffix.lower()
        self.codebook = observation.codebook.to("cpu")
        self.observation = observation
        self.links = observation.links
        self.num_windows = len(observation)
        self.numbers = np.arange(self.num_windows) if numbers is None else numbers
        self.arrays: dict[str, np.ndarray] = {} if numbers is None else {"window": numbers}

    def add(self, first: int, estimate: Estimate) -> None:
        """Keep the estimate of the windows from `first` on."""
        fields = {
            "active": estimate.active,
            "offset": estimate.offset,
            "score": estimate.score.float(),
            "settled": estimate.settled,
        }
        if estimate.has_channels and self.suffix != ".csv":
            fields["channels"] = estimate.channels.to(torch.complex64)
        if estimate.modes.numel():
            fields["timing"] = estimate.timing.float()
            if self.codebook.sent_on().sample_rate_hz is not None:
                fields["timing_s"] = estimate.timing_s(self.observation).float()
        if isinstance(estimate, Delivery):
            fields |= {"delivered": estimate.delivered, "payload": estimate.payload}
        for name, values in fields.items():
            part = values.detach().cpu().numpy()
            if name not in self.arrays:
                self.arrays[name] = self._room(name, part)
            self.arrays[name][first : first + len(part)] = part

    def _room(self, name: str, part: np.ndarray) -> np.ndarray:
        size = self.num_windows * part[0].nbytes
        advice = "write a .csv, or " * (name == "channels") + "split the recording"
        require_memory(f"the result's {name}", size, advice)
        require(
            size <= MAX_MAT_BYTES or self.suffix != ".mat",
            f"the result's {name} are above the 2 GiB that a .mat variable holds; write .npz",
        )
        return np.empty((self.num_windows, *part.shape[1:]), part.dtype)

    def write(self, threshold: float, noise_power: np.ndarray) -> None:
        """Write atomically."""
        if self.path is None:
            return
        if self.suffix == ".csv":
            self._write_detections(self.path)
            return
        arrays = dict(self.arrays)
        if arrays["settled"].all():
            del arrays["settled"]
        if self.links is not None:
            arrays["links"] = self.links.cpu().numpy()
        if self.codebook.offset_bits:
            arrays["bits"] = self.codebook.decode(torch.from_numpy(arrays["offset"])).numpy()
        if self.suffix == ".mat":  # MATLAB's integers do not mix with its doubles
            whole = "window", "offset", "bits", "links"
            arrays |= {name: arrays[name].astype(float) for name in whole if name in arrays}
        used = {"threshold": threshold, "noise_power": noise_power}
        write_arrays(self.path, {**arrays, **used, "format_version": FORMAT_VERSION})

    def _write_detections(self, path: Path) -> None:
        at = self.arrays["active"].nonzero()
        columns: dict[str, Iterable[object]] = {"window": self.numbers[at[0]], "ue": at[1]}
        columns |= {name: self.arrays[name][at] for name in ("offset", "score")}
        if "delivered" in self.arrays:
            delivered = self.arrays["delivered"][at]
            packed = np.packbits(self.arrays["payload"][at], -1)
            columns["delivered"] = delivered.astype(int)
            columns["payload"] = [
                f"0x{row.tobytes().hex()}" if there else None
                for there, row in zip(delivered, packed, strict=True)
            ]
        if self.codebook.offset_bits:
            offsets = self.arrays["offset"][at]
            widths = self.codebook.num_bits.numpy()[at[1]]
            columns["bits"] = [
                f"0b{offset:0{width}b}" if width and offset >= 0 else None
                for offset, width in zip(offsets, widths, strict=True)
            ]
        columns |= {n: self.arrays[n][at] for n in ("timing", "timing_s") if n in self.arrays}
        write_csv(path, list(columns), zip(*columns.values(), strict=True))
