"""Plans: a site's gains with the pilots and powers that its UEs use."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfra_torch.codebook import Codebook
from gfra_torch.data.checks import checked_noise
from gfra_torch.errors import require
from gfra_torch.files.arrays.named import SUFFIXES, named_arrays, write_arrays
from gfra_torch.files.paths import PathLike, existing, writable
from gfra_torch.tensors import numeric, require_finite

FORMAT_VERSION = 1


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What `design_pilots` takes and returns, and `Scenario(plan=...)` simulates.

    Attributes:
        pilots: [ue, symbol]. They are scaled to mean power 1 a symbol.
        window_length: Symbols in a window.
        path_gains: [ap, ue], linear, without the transmit power.
        power_mw: [ue], each UE's transmit power.
        noise_power: Scalar or [ap], in mW.
        pilot_lengths: [ue]. By default, up to each pilot's last non-zero.
    """

    pilots: Tensor
    window_length: int
    path_gains: Tensor
    power_mw: Tensor
    noise_power: Tensor
    pilot_lengths: Any = None

    def __post_init__(self) -> None:
        length = numeric("window_length", self.window_length).reshape(-1).real
        require(len(length) == 1 and length % 1 == 0, "window_length must be one whole number")
        lengths = (
            None if self.pilot_lengths is None else _vector("pilot_lengths", self.pilot_lengths)
        )
        book = Codebook(numeric("pilots", self.pilots).detach().cpu(), int(length), lengths)
        gains = numeric("path_gains", self.path_gains).detach().cpu()
        require(
            gains.ndim == 2
            and len(gains)
            and gains.shape[1] == book.num_ues
            and not gains.is_complex(),
            f"path_gains must be real, of shape [APs, {book.num_ues}] to match pilots, got "
            f"{list(gains.shape)}",
        )
        require_finite("path_gains (0 marks a missing link)", gains)
        require(
            gains.min() >= 0 and gains.any(), "path_gains must be linear, not in dB, and not all 0"
        )
        vars(self).update(
            pilots=book.pilots * (book.pilot_lengths / book.pilot_energy).sqrt()[:, None],
            pilot_lengths=book.pilot_lengths,
            window_length=book.window_length,
            path_gains=gains.double(),
            power_mw=checked_power(self.power_mw, book.num_ues),
            noise_power=checked_noise(_vector("noise_power", self.noise_power), len(gains)),
        )

    def __repr__(self) -> str:
        num_aps, num_ues = self.path_gains.shape
        return f"Plan({num_aps} APs, {num_ues} UEs, {self.energy:.4g} mW·symbols in all)"

    @property
    def energy(self) -> float:
        """Σ power·length over the UEs, in mW·symbols."""
        return float((self.power_mw * self.pilot_lengths).sum())

    @classmethod
    def load(cls, path: PathLike) -> "Plan":
        """Read a .npz, .mat or .h5 file whose arrays are named like the attributes."""
        names = [field.name for field in dataclasses.fields(cls)]
        arrays: Any = named_arrays(existing(path, "plan"), names[:-1], names[-1:], FORMAT_VERSION)
        return cls(**arrays)

    def save(self, path: PathLike) -> None:
        """Write a .npz or .mat file."""
        arrays = {name: np.asarray(value) for name, value in vars(self).items()}
        write_arrays(writable(path, SUFFIXES), arrays | {"format_version": FORMAT_VERSION})


def checked_power(given: Any, num_ues: int) -> Tensor:
    """[ue], from one transmit power or one for each UE."""
    power_mw = _vector("power_mw", given)
    require(
        len(power_mw) in (1, num_ues) and not power_mw.is_complex(),
        f"power_mw must be real, with one value for each of the {num_ues} UEs, got {len(power_mw)}",
    )
    require(
        power_mw.isfinite().all() and power_mw.min() >= 0 and power_mw.any(),
        "power_mw must be finite, at least 0 and not all 0: mW, not dBm",
    )
    return power_mw.to(torch.float64).expand(num_ues).clone()


def _vector(name: str, values: Any) -> Tensor:
    return numeric(name, values).detach().cpu().reshape(-1)
