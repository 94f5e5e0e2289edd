"""Where APs and UEs stand, and the path gains between them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from gfra_torch.core.errors import require
from gfra_torch.core.limits import require_memory
from gfra_torch.core.links import at_links
from gfra_torch.core.seeds import normal, uniform
from gfra_torch.core.tensors import from_db
from gfra_torch.simulation.inputs import Paths
from gfra_torch.simulation.settings.system import Settings
from gfra_torch.simulation.stages import Drop, Stage

# Two UEs in one place would make the covariance singular.
_JITTER = 1e-10

# Beyond this many rows, shuffling them all costs much and two UEs hardly ever share one.
_MAX_SHUFFLED_ROWS = 50_000
# With links_per_ap and more links than this, only each AP's neighbourhood is drawn.
_MAX_WHOLE_DROP = 2**20
_NEIGHBOURS_PER_LINK, _MIN_NEIGHBOURS = 4, 512


def correlated(normals: Tensor, places: Tensor, distance_m: float, side_m: float | None) -> Tensor:
    """Independent N(0, 1) [batch, ap, ue], mixed so that UEs δ apart share 2^(−δ/distance).

    Args:
        places: [batch, ap or 1, ue, 2].
        side_m: Of the torus, if there is one. δ is then the chord, which is the way around between
            neighbours and, unlike that, always gives a covariance.
    """
    count = places.shape[2]
    require_memory(
        f"the shadowing of {count} UEs",
        32 * count**2,
        "set shadowing_distance_m to 0, or lower num_ues",
    )
    if side_m is not None:
        turn = 2 * math.pi / side_m
        places = torch.cat([(turn * places).cos(), (turn * places).sin()], -1) / turn
    groups = normals.reshape(places.shape[:2].numel(), -1, count)  # APs that share their UEs
    mixed = []
    for own, points in zip(groups, places.flatten(0, 1), strict=True):
        apart = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        covariance = 0.5 ** (apart / distance_m).clamp_max(100)
        covariance.diagonal().add_(_JITTER)
        mixed.append(own @ torch.linalg.cholesky(covariance).T)
    return torch.cat(mixed).view_as(normals)


class Deployment(NamedTuple):
    """Each tensor starts with the axes [batch, ap], where a batch of 1 stands for all windows.

    Attributes:
        gains: [.., ue], linear, without the transmit power.
        distance_m: [.., ue], where positions are known.
        paths: Where they are given: amplitudes [.., ue, antenna, path] and delays [.., ue, path].
        neighbours: If given, the UEs that the UE axis runs over at each AP.
        far_gain: [batch, ap], the summed mean gain of the UEs beyond those.
        azimuth, elevation: [.., ue], of each UE as its AP sees it, where the fading needs them.
        positions: Of the APs and the UEs, each [coordinate, batch, ·], in our own drop.
    """

    gains: Tensor
    distance_m: Tensor | None = None
    paths: Paths | None = None
    neighbours: Tensor | None = None
    far_gain: Tensor | None = None
    azimuth: Tensor | None = None
    elevation: Tensor | None = None
    positions: tuple[Tensor, Tensor] | None = None

    def as_drop(self, num_antennas: int, slot: int | None) -> Drop:
        """For a user's stage, with as many windows as `gains` has."""
        aps = ues = None
        count = len(self.gains)
        if self.positions is not None:
            aps, ues = (each.permute(1, 2, 0).expand(count, -1, -1) for each in self.positions)
            ues = pad(ues, (0, aps.shape[2] - ues.shape[2]))
        distance_m = None if self.distance_m is None else self.distance_m.expand_as(self.gains)
        return Drop(self.gains, aps, ues, distance_m, num_antennas, slot)


def drawn_links(settings: Settings) -> int:
    """UEs whose link to each AP is drawn."""
    given = (
        settings.gain_source
        or settings.ap_positions is not None
        or settings.ue_positions is not None
        or {*settings.own_stages} - {"radio"}
    )
    small = settings.num_aps * settings.num_ues <= _MAX_WHOLE_DROP
    if settings.links_per_ap is None or given or small or not settings.wrap_around:
        return settings.num_ues
    return min(settings.num_ues, max(_MIN_NEIGHBOURS, _NEIGHBOURS_PER_LINK * settings.links_per_ap))


def is_plain_drop(settings: Settings) -> bool:
    """Whether a deployment needs nothing that lies on the host: no arrays, trees or loops."""
    given = settings.gain_source, settings.ap_positions, settings.ue_positions
    return (
        all(each is None for each in given)
        and drawn_links(settings) == settings.num_ues
        and not settings.of_the_book("shadowing_distance_m")
    )


def between(
    settings: Settings,
    aps: Tensor,
    ues: Tensor,
    generator: torch.Generator | None,
    own: Stage | None = None,
) -> Deployment:
    """For APs and UEs at these places. Without a generator there is no shadowing.

    Args:
        own: A user's path gain, which needs a generator.
    """
    side = settings.area_side_m
    given = settings.ap_positions is not None or settings.ue_positions is not None
    height: Tensor | float = settings.ap_height_m
    if len(aps) == 3:
        height = aps[2, :, :, None] - (ues[2, :, None] if len(ues) == 3 else 0)
    neighbours = None
    if drawn_links(settings) < settings.num_ues:
        neighbours = _nearest(aps, ues, drawn_links(settings), side)
    places = torch.stack([at_links(axis, neighbours) for axis in ues[:2]])
    apart = places - aps[:2, ..., None]
    wraps = settings.wrap_around and not given
    if wraps:
        apart = apart - side * (apart / side).round()
    # A UE may be given an AP's own position, where the path-loss law has no value.
    squared = (apart[0].square() + apart[1].square() + height**2).clamp_min(1.0 if given else 0.0)
    if own is None:
        gains = _log_distance(settings, squared, places, side if wraps else None, generator)
    else:
        assert generator is not None
        gains = _own_gains(own, squared.sqrt(), generator)
    far = None if neighbours is None else _far_gain(settings, squared[..., -1])
    site = Deployment(gains, squared.sqrt(), None, neighbours, far, positions=(aps, ues))
    if not settings.has_directions:
        return site
    elevation = (-height / squared.sqrt()).clamp(-1, 1).asin()
    return site._replace(azimuth=apart[1].atan2(apart[0]), elevation=elevation)


def _log_distance(
    settings: Settings,
    squared_m: Tensor,
    places: Tensor,
    side_m: float | None,
    generator: torch.Generator | None,
) -> Tensor:
    """The built-in path gain. `places` and `side_m` are for `correlated` shadowing."""
    gains_db = _mean_gain_db(settings, squared_m)
    shadowing = 0 * gains_db if generator is None else normal(generator, *gains_db.shape)
    if generator is not None and (distance_m := settings.of_the_book("shadowing_distance_m")):
        shadowing = correlated(shadowing, places.movedim(0, -1), distance_m, side_m)
    return _passive(gains_db + settings.shadowing_db * shadowing)


def _own_gains(own: Stage, distance_m: Tensor, generator: torch.Generator) -> Tensor:
    gains = own(distance_m, generator=generator, shape=distance_m.shape)
    require(
        not gains.is_complex() and gains.min() >= 0,
        "the result of path_gain must be linear power gains, and so real, at least 0 and not in dB",
    )
    return gains.double()


def placed(
    settings: Settings,
    count: int,
    num_ues: int,
    generator: torch.Generator,
    ap_positions: Tensor | None,
    ue_positions: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """APs and UEs [coordinate, batch, ·]: where they are given, and else uniform on a square."""
    side = settings.area_side_m
    aps = side * uniform(generator, 2, count, settings.num_aps)
    ues = side * uniform(generator, 2, count, num_ues)
    given = ue_positions if ap_positions is None else ap_positions
    if given is not None:  # the square lies around them, and has edges
        corner = (given.amin(0) + given.amax(0) - side)[:2, None, None] / 2
        aps = aps + corner
        ues = ues + corner
    if ap_positions is not None:
        aps = ap_positions.T[:, None].expand(-1, count, -1)
    if ue_positions is not None:
        ues = ue_positions.T[:, own_rows(len(ue_positions), num_ues, count, generator)]
    return aps, ues


def own_rows(num_rows: int, num_ues: int, count: int, generator: torch.Generator) -> Tensor:
    """`random_rows`, but with as many rows as UEs, each UE keeps its own."""
    if num_rows == num_ues:
        return torch.arange(num_ues).expand(count, -1)
    return random_rows(num_rows, num_ues, count, generator)


def random_rows(num_rows: int, num_ues: int, count: int, generator: torch.Generator) -> Tensor:
    """[batch, ue]: a row for each UE, all different if there are enough."""
    if not num_ues <= num_rows <= _MAX_SHUFFLED_ROWS:
        return torch.randint(num_rows, (count, num_ues), generator=generator)
    sizes = [min(256, count - first) for first in range(0, count, 256)]
    return torch.cat([uniform(generator, size, num_rows).topk(num_ues).indices for size in sizes])


def _mean_gain_db(settings: Settings, squared_m: Tensor) -> Tensor:
    return settings.gain_at_1km_db - 5 * settings.path_loss_exponent * (squared_m / 1e6).log10()


def _passive(gains_db: Tensor) -> Tensor:
    """Linear, and at most 1: close to an AP, the law would deliver more power than was sent."""
    return from_db(gains_db.clamp_max(0))


def _nearest(aps: Tensor, ues: Tensor, count: int, side: float) -> Tensor:
    """[batch, ap, count]: the nearest UEs on the torus, nearest first."""
    drops = zip(aps.permute(1, 2, 0).numpy(), ues.permute(1, 2, 0).numpy(), strict=True)
    return torch.from_numpy(
        np.stack([KDTree(u, boxsize=side).query(a, count)[1] for a, u in drops])
    )


def _far_gain(settings: Settings, inner_squared_m: Tensor) -> Tensor:
    """The UEs' density times the mean gain, integrated out to a disc of the square's area."""
    area = settings.area_side_m**2
    width = (area / math.pi / inner_squared_m).log().clamp_min(0)[..., None]
    rings = inner_squared_m[..., None] * (width * (torch.arange(32) + 0.5) / 32).exp()
    shadowing = math.exp((settings.shadowing_db * math.log(10) / 10) ** 2 / 2)
    mean = (math.pi * rings * width * _passive(_mean_gain_db(settings, rings))).mean(-1)
    return settings.num_ues / area * shadowing * mean
