"""Plans: a site's gains with the pilots and powers that its UEs use."""

import dataclasses
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.checks import checked_noise
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.errors import require, warn
from gfra_torch.core.plain import called, fields_of
from gfra_torch.core.tensors import Numbers, numeric, require_finite
from gfra_torch.core.waveforms.stated import GRID, grid_of, grid_scalars
from gfra_torch.core.waveforms.waveform import Waveform
from gfra_torch.io.named_arrays import SUFFIXES, named_arrays, write_arrays
from gfra_torch.io.paths import PathLike, existing, writable

FORMAT_VERSION = 3
_FILLED_IN = cast(Tensor, None)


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
        distance_m: [ap, ue], from which a scenario takes the travel time; optional.
        waveform: Such as `Ofdm`; by default a single carrier. A file holds a grid as its scalars.

    Example:
        >>> import gfra_torch as gfra
        >>> plan = gfra.Scenario(num_aps=8, num_ues=40).as_plan()
        >>> plan.save("plan.npz")
        >>> gfra.Scenario(plan="plan.npz", num_active=4).num_ues
        40
    """

    pilots: Tensor
    window_length: int
    path_gains: Tensor
    power_mw: Tensor
    noise_power: Tensor
    pilot_lengths: Tensor = _FILLED_IN
    distance_m: Tensor | None = None
    waveform: Waveform | None = None

    def __post_init__(self) -> None:
        length = numeric("window_length", self.window_length).reshape(-1).real
        require(len(length) == 1 and length % 1 == 0, "window_length must be one whole number")
        lengths = (
            None if self.pilot_lengths is None else _vector("pilot_lengths", self.pilot_lengths)
        )
        pilots = fixed("pilots", self.pilots)
        book = Codebook(pilots, int(length), lengths, waveform=self.waveform)
        gains = fixed("path_gains", self.path_gains)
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
        checked = {
            "pilots": book.pilots * (book.pilot_lengths / book.pilot_energy).sqrt()[:, None],
            "pilot_lengths": book.pilot_lengths,
            "window_length": book.window_length,
            "path_gains": gains.double(),
            "power_mw": checked_power(fixed("power_mw", self.power_mw), book.num_ues),
            "noise_power": checked_noise(_vector("noise_power", self.noise_power), len(gains)),
            "distance_m": _checked_distances(self.distance_m, gains.shape),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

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
        arrays = named_arrays(
            existing(path, "plan"), names[:-3], [*names[-3:-1], *GRID], FORMAT_VERSION, "a plan"
        )
        grid = grid_of(*(arrays.pop(name, None) for name in GRID))
        return called(cls, {**arrays, "waveform": grid})

    def arrays(self) -> dict[str, object]:
        """What its file holds."""
        own = {k: v for k, v in fields_of(self).items() if v is not None and k != "waveform"}
        return own | grid_scalars(self.waveform)

    def save(self, path: PathLike) -> None:
        """Write a .npz or .mat file."""
        arrays = {name: np.asarray(value) for name, value in self.arrays().items()}
        on_grid = GRID[0] in arrays
        if self.waveform is not None and not on_grid:
            warn("a plan's file cannot hold your own waveform; give it to the scenario again")
        write_arrays(writable(path, SUFFIXES), arrays | {"format_version": FORMAT_VERSION})


def fixed(name: str, given: Numbers) -> Tensor:
    """An array on the CPU that takes no gradient, with a warning if it was meant to."""
    values = numeric(name, given)
    if values.requires_grad and torch.is_grad_enabled():
        warn(
            f"no gradient reaches this {name}; the simulator passes them to a Scenario's own "
            "pilots and power_mw alone"
        )
    return values.detach().cpu()


def checked_power(given: Numbers, num_ues: int) -> Tensor:
    """[ue], from one transmit power or one for each UE."""
    power_mw = numeric("power_mw", given).cpu().reshape(-1)
    require(
        len(power_mw) in (1, num_ues) and not power_mw.is_complex(),
        f"power_mw must be real, with one value for each of the {num_ues} UEs, got {len(power_mw)}",
    )
    require(
        power_mw.isfinite().all() and power_mw.min() >= 0 and power_mw.any(),
        "power_mw must be finite, at least 0 and not all 0: mW, not dBm",
    )
    return power_mw.to(torch.float64).expand(num_ues).clone()


def _checked_distances(given: Numbers | None, shape: torch.Size) -> Tensor | None:
    if given is None:
        return None
    values = fixed("distance_m", given)
    require(
        values.shape == shape and not values.is_complex(),
        f"distance_m must be real, of shape {list(shape)} like path_gains, got "
        f"{list(values.shape)}",
    )
    require(values.isfinite().all() and values.min() >= 0, "distance_m must be finite, from 0 on")
    return values.double()


def _vector(name: str, values: Numbers) -> Tensor:
    return fixed(name, values).reshape(-1)
