"""Drops of TR 38.901's channel models. Sionna draws them; this places the APs and the UEs."""

import math
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType

import torch
from torch import Tensor

from gfra_torch.core.devices import seeded_sionna
from gfra_torch.core.errors import require
from gfra_torch.core.plain import Untyped
from gfra_torch.core.seeds import Draw, uniform
from gfra_torch.simulation.deployment import Deployment, own_rows, placed
from gfra_torch.simulation.inputs import Paths
from gfra_torch.simulation.model_ranges import HALL_HEIGHT_M, UE_HEIGHT_M, ap_height_m
from gfra_torch.simulation.path_delays import LIGHT_M_PER_S
from gfra_torch.simulation.settings.all_settings import Settings
from gfra_torch.simulation.settings.channel_model_settings import HALL_SIDES_M

#: The most paths that a link has.
NUM_PATHS = 29
# A drop has a multiple of this many positions, so that it serves other numbers of UEs too.
_POSITIONS = 100
# Pairs of antennas that are drawn at once: each has hundreds of rays.
_PAIRS_AT_ONCE = 2**14
_WHERE = {"device": "cpu", "precision": "single"}
Points = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class StandardChannels:
    """Windows take turns on the drops of one seed and split."""

    settings: Settings
    ap_positions: Tensor | None
    ue_positions: Tensor | None
    draw: Draw

    def __call__(self, count: int, generator: torch.Generator) -> Deployment:
        numbers = [(self.draw.index + window) % self.settings.num_drops for window in range(count)]
        drops = {number: _drawn(self._drop(number)) for number in set(numbers)}
        rows = own_rows(len(drops[numbers[0]][0]), self.settings.num_ues, count, generator)
        a, tau = (
            torch.stack([drops[n][part][own] for n, own in zip(numbers, rows, strict=True)])
            for part in range(2)
        )
        paths = Paths(a.transpose(1, 2).to(torch.complex128), tau.transpose(1, 2))
        return Deployment(paths.gains, paths=paths)

    def _drop(self, number: int) -> "_Drop":
        settings = self.settings
        model = str(settings.channel_model)
        generator = Draw(self.draw.seed, self.draw.split, number).generator("drops")
        given = self.ap_positions, self.ue_positions
        size = _POSITIONS * math.ceil(settings.num_ues / _POSITIONS)
        size = size if self.ue_positions is None else len(self.ue_positions)
        aps, ues = placed(settings, 1, size, generator, *given)
        wraps = settings.wrap_around and model not in HALL_SIDES_M and all(p is None for p in given)
        return _Drop(
            model=model,
            frequency_hz=settings.carrier_frequency_hz,
            num_antennas=settings.num_antennas,
            aps=_points(aps[:, 0], ap_height_m(settings)),
            orientations_deg=tuple(settings.orientations_deg(settings.num_aps)),
            ues=_points(ues[:, 0], UE_HEIGHT_M),
            indoors=tuple((uniform(generator, size) < settings.indoor_share).tolist()),
            side_m=settings.area_side_m,
            wraps=wraps,
            travels=settings.travels,
            seed=int(torch.randint(2**62, (), generator=generator)),
        )


@dataclass(frozen=True)
class _Drop:
    """All that decides a drop's paths."""

    model: str
    frequency_hz: float
    num_antennas: int
    aps: Points
    orientations_deg: tuple[float, ...]
    ues: Points
    indoors: tuple[bool, ...]
    side_m: float
    wraps: bool
    travels: bool
    seed: int


def _points(coordinates: Tensor, height: float) -> Points:
    return tuple((*point, height)[:3] for point in coordinates.T.tolist())


@lru_cache(128)
def _drawn(drop: _Drop) -> tuple[Tensor, Tensor]:
    """Amplitudes [position, ap, antenna, path], and delays [position, ap, path] in seconds."""
    size = max(1, _PAIRS_AT_ONCE // (len(drop.aps) * drop.num_antennas))
    with seeded_sionna(drop.seed, "channel_model needs Sionna") as phy:
        parts = [
            _links(phy.channel.tr38901, drop, slice(first, first + size))
            for first in range(0, len(drop.ues), size)
        ]
        a, tau = map(torch.cat, zip(*parts, strict=True))
    require(
        a.isfinite().all() and tau.isfinite().all(),
        f"channel_model {drop.model} has no value for these positions; check the heights, and that "
        "no UE stands at an AP",
    )
    return a, tau


def _links(tr38901: ModuleType, drop: _Drop, some: slice) -> tuple[Tensor, Tensor]:
    aps = torch.tensor(drop.aps, dtype=torch.float32)
    ues = torch.tensor(drop.ues[some], dtype=torch.float32)
    apart = aps[:, None] - ues
    if drop.wraps:  # each UE sees the nearest image of each AP
        apart[..., :2] -= drop.side_m * (apart[..., :2] / drop.side_m).round()
    indoors = torch.tensor([drop.indoors[some]]) | (drop.model in HALL_SIDES_M)
    bearings = torch.tensor(drop.orientations_deg, dtype=torch.float32).deg2rad()
    model = _model(tr38901, drop)
    model.set_topology(
        ut_loc=ues[None],
        bs_loc=aps[None],
        ut_orientations=torch.zeros_like(ues[None]),
        bs_orientations=torch.nn.functional.pad(bearings[None, :, None], (0, 2)),
        ut_velocities=torch.zeros_like(ues[None]),
        in_state=indoors,
        bs_virtual_loc=(ues + apart)[None],
        **({"in_car": torch.zeros_like(indoors)} if drop.model == "rma" else {}),
    )
    a, tau = model(1, 1.0)
    a = a[0, :, :, :, 0, :, 0].permute(2, 0, 1, 3)
    # Sionna counts from the first path, and gives the clusters that a link lacks a whole second.
    tau = tau[0].double() + drop.travels * apart.double().norm(dim=-1, keepdim=True) / LIGHT_M_PER_S
    return a.contiguous(), tau.transpose(0, 1).where(a.any(2), 0)


def _model(tr38901: ModuleType, drop: _Drop) -> Untyped:
    """The uplink from one omnidirectional antenna to a line of them, half a wavelength apart."""
    ue, ap = (
        tr38901.PanelArray(1, count, "single", "V", "omni", drop.frequency_hz, **_WHERE)
        for count in (1, drop.num_antennas)
    )
    common = {"ut_array": ue, "bs_array": ap, "direction": "uplink", **_WHERE}
    if drop.model in HALL_SIDES_M:
        hall = drop.side_m, drop.side_m, HALL_HEIGHT_M
        kind = drop.model.removeprefix("inf-")
        return tr38901.InF(drop.frequency_hz, factory_scenario=kind, hall_dimensions=hall, **common)
    if drop.model == "rma":
        return tr38901.RMa(drop.frequency_hz, **common)
    return (tr38901.UMi if drop.model == "umi" else tr38901.UMa)(drop.frequency_hz, "low", **common)
