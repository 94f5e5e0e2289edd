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
from gfra_torch.simulation.inputs import Inputs, Paths
from gfra_torch.simulation.path_delays import LIGHT_M_PER_S
from gfra_torch.simulation.settings.propagation import HALL_SIDES_M
from gfra_torch.simulation.settings.system import Settings

UE_HEIGHT_M, HALL_HEIGHT_M = 1.5, 10.0
_AP_HEIGHTS_M = {"umi": 10.0, "uma": 25.0, "rma": 35.0, "inf-sh": 8.0, "inf-dh": 8.0}
# A random drop always has some links out of range. More than this share of the UEs is told of.
_STRAYS = 0.02
# A height that is within this of its range is in it.
_TOLERANCE_M = 1e-3
# Path loss falls without limit as a link gets shorter, so no link is shorter than this.
_SHORTEST_M = 1.0

#: The most paths that a link has.
NUM_PATHS = 29
# A drop has a multiple of this many positions, so that it serves other numbers of UEs too.
_POSITIONS = 100
# Pairs of antennas that are drawn at once: each has hundreds of rays.
_PAIRS_AT_ONCE = 2**14
_WHERE = {"device": "cpu", "precision": "single"}
Points = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class _Ranges:
    """Of table 7.4.1-1. A factory's APs and UEs lie in or above its clutter, as in table 7.2-4.

    Attributes:
        distance_m: Along the ground, or through the air in a factory.
        ground_m: The breakpoint counts heights from here, so lower ones give impossible gains.
    """

    ue_height_m: tuple[float, float]
    ap_height_m: tuple[float, float]
    distance_m: tuple[float, float] = (10.0, 5000.0)
    ground_m: float = 0.0
    highest_hz: float = 100e9


def _factory(clutter_m: float, high: bool) -> _Ranges:
    aps = (clutter_m, HALL_HEIGHT_M) if high else (0.0, clutter_m)
    return _Ranges((0.0, clutter_m), aps, (1.0, 600.0), ground_m=-_TOLERANCE_M)


_RANGES = {
    "umi": _Ranges((1.5, 22.5), (10.0, 10.0), ground_m=1.0),
    "uma": _Ranges((1.5, 22.5), (25.0, 25.0), ground_m=1.0),
    "rma": _Ranges((1.0, 10.0), (10.0, 150.0), highest_hz=7e9),  # its fading's; path loss has 30
    "inf-sl": _factory(2.0, high=False),
    "inf-dl": _factory(6.0, high=False),
    "inf-sh": _factory(2.0, high=True),
    "inf-dh": _factory(6.0, high=True),
}


def ap_height_m(settings: Settings) -> float:
    """Above the ground, where `ap_positions` has no heights."""
    if settings.is_set("ap_height_m"):
        return UE_HEIGHT_M + settings.ap_height_m
    return _AP_HEIGHTS_M.get(str(settings.channel_model), UE_HEIGHT_M)


def beyond_the_model(settings: Settings, inputs: Inputs) -> list[str]:
    """Words for all that lies outside `channel_model`'s ranges. What is impossible is refused."""
    if settings.channel_model is None:
        return []
    model = f"channel_model {settings.channel_model}"
    ranges = _RANGES[settings.channel_model]
    aps, ues = inputs["ap_positions"], inputs["ue_positions"]
    ap_heights = _heights(aps, ap_height_m(settings))
    ue_heights = _heights(ues, UE_HEIGHT_M)
    source = "ap_positions" if aps is not None and aps.shape[1] == 3 else "ap_height_m"
    found = []
    for who, name, heights, (low, high) in (
        ("UE", "ue_positions", ue_heights, ranges.ue_height_m),
        ("AP", source, ap_heights, ranges.ap_height_m),
    ):
        stated = f"{model} is for {who} heights of {_span(low, high)} m"
        given = f"{name} gives {_span(*map(float, heights.aminmax()))} m above the ground"
        require(heights.min() > ranges.ground_m, f"{stated}, but {given}, where it has no value")
        if heights.min() < low - _TOLERANCE_M or heights.max() > high + _TOLERANCE_M:
            found.append(f"{stated}, but {given}")
    if settings.carrier_frequency_hz > ranges.highest_hz:
        found.append(
            f"{model} has its fading for a carrier_frequency_hz of up to "
            f"{ranges.highest_hz / 1e9:g} GHz, not {settings.carrier_frequency_hz / 1e9:g}"
        )
    indoors = settings.channel_model in HALL_SIDES_M
    rise = (ap_heights[:, None] - ue_heights).abs() * indoors
    nearest, farthest = ranges.distance_m
    if aps is not None and ues is not None:
        apart = (aps[:, None, :2] - ues[:, :2]).norm(dim=-1).hypot(rise)
        near, far = (float(x.any(0).double().mean()) for x in (apart < nearest, apart > farthest))
        names, allowed = "ap_positions and ue_positions put", 0.0
    else:
        near, far = _strays(settings, aps, ues, float(rise.mean()), ranges.distance_m)
        names, allowed = "area_side_m puts about", _STRAYS
    shortest = f", and a link under {_SHORTEST_M:g} m counts as {_SHORTEST_M:g} m"
    for share, where in ((near, f"nearer to an AP{shortest}"), (far, "farther from an AP")):
        if share > allowed:
            found.append(
                f"{model} is for distances of {_span(nearest, farthest)} m, but {names} "
                f"{100 * share:.3g} % of the UEs {where}"
            )
    return [f"{words}; its formulas are used all the same" for words in found]


def _heights(positions: Tensor | None, usual: float) -> Tensor:
    if positions is not None and positions.shape[1] == 3:
        return positions[:, 2]
    return torch.tensor([usual], dtype=torch.float64, device="cpu")


def _strays(
    settings: Settings,
    aps: Tensor | None,
    ues: Tensor | None,
    rise: float,
    limits: tuple[float, float],
) -> tuple[float, float]:
    """About the shares of a random drop's UEs that have too short a link, and too long a one."""
    side = settings.area_side_m
    nearest, farthest = (math.sqrt(max(0.0, limit**2 - rise**2)) for limit in limits)
    near = -math.expm1(-settings.num_aps * math.pi * nearest**2 / side**2)
    given = ues if aps is None else aps
    steps = side * torch.linspace(-0.5, 0.5, 33, dtype=torch.float64, device="cpu")
    square = torch.cartesian_prod(steps, steps)
    if given is not None:  # the square lies around them
        others = given[:, :2] - (given.amin(0) + given.amax(0))[:2] / 2
    elif settings.wrap_around and settings.channel_model not in HALL_SIDES_M:
        others = square.new_zeros(1, 2)
    else:
        others = square
    long = float((torch.cdist(others, square) > farthest).double().mean())
    return near, 1 - (1 - long) ** settings.num_aps


def _span(low: float, high: float) -> str:
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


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
        f"channel_model {drop.model} has no value for these positions; keep the heights and "
        "distances within its ranges",
    )
    return a, tau


def _links(tr38901: ModuleType, drop: _Drop, some: slice) -> tuple[Tensor, Tensor]:
    aps = torch.tensor(drop.aps, dtype=torch.float32)
    ues = torch.tensor(drop.ues[some], dtype=torch.float32)
    apart = aps[:, None] - ues
    if drop.wraps:  # each UE sees the nearest image of each AP
        apart[..., :2] -= drop.side_m * (apart[..., :2] / drop.side_m).round()
    apart = _not_too_close(apart)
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
    gains = Paths(a, None).gains[..., None, None]
    a = a / gains.clamp_min(1).sqrt()  # not even shadowing delivers more power than was sent
    # Sionna counts from the first path, and gives the clusters that a link lacks a whole second.
    tau = tau[0].double() + drop.travels * apart.double().norm(dim=-1, keepdim=True) / LIGHT_M_PER_S
    return a.contiguous(), tau.transpose(0, 1).where(a.any(2), 0)


def _not_too_close(apart: Tensor) -> Tensor:
    """Links [..., coordinate], with those that are too short stretched along the ground."""
    ground_m = (_SHORTEST_M**2 - apart[..., 2] ** 2).clamp_min(0).sqrt()
    bearing = apart[..., 1].atan2(apart[..., 0])
    moved = torch.stack([ground_m * bearing.cos(), ground_m * bearing.sin(), apart[..., 2]], -1)
    return moved.where(apart.norm(dim=-1, keepdim=True) < _SHORTEST_M, apart)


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
