"""Reading and checking the arrays that a user gives a scenario."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from gfra_torch.core.errors import require, require_choice
from gfra_torch.core.tensors import numeric, power, require_finite
from gfra_torch.io.named_arrays import named_arrays, read_arrays
from gfra_torch.io.paths import as_path, existing
from gfra_torch.io.plan import Plan, fixed
from gfra_torch.io.tables.gain_table import GainTable, read_gain_table
from gfra_torch.simulation.settings.propagation import STAGES, TABLE_SETTINGS
from gfra_torch.simulation.settings.system import Settings
from gfra_torch.simulation.settings.ues import PILOT_FAMILIES
from gfra_torch.simulation.stages import Stage

#: The inputs to which the simulator passes gradients.
LEARNABLE = ("pilots", "power_mw")
# A handset has up to this many antennas, so only a larger array must be an AP's.
_MOST_UE_ANTENNAS = 4


class Pilots(NamedTuple):
    """[ue, symbol], and their lengths if the file states them."""

    pilots: Tensor
    pilot_lengths: Tensor | None


class Paths(NamedTuple):
    """Amplitudes [position, ap, antenna, path], and delays [position, ap, path] in seconds.

    Plain channels are one path each, with no delays.
    """

    a: Tensor
    tau: Tensor | None

    @property
    def gains(self) -> Tensor:
        """The mean of |h|² over the last two axes: the antennas, and the paths' phases."""
        return power(self.a).mean(-2).sum(-1)


class Inputs(TypedDict):
    """The content of each of `FILE_SETTINGS` and `STAGES`; None where it is not set."""

    gain_table: GainTable | None
    channels: Paths | None
    paths: Paths | None
    plan: Plan | None
    pilots: Pilots | None
    ap_positions: Tensor | None
    ue_positions: Tensor | None
    power_mw: Tensor | None
    path_gain: Stage | None
    activity: Stage | None
    fading: Stage | None
    radio: Stage | None


def read_input(settings: Settings, name: str) -> Any:
    """The content of one of the `Inputs`, or None if it is not set."""
    source = getattr(settings, name)
    if source is None or (name == "pilots" and settings.pilot_family):
        return None
    if name in STAGES:
        return Stage.of(name, source)
    if name == "gain_table":
        options = {n.removeprefix("table_"): getattr(settings, n) for n in TABLE_SETTINGS}
        table = fixed(name, source) if isinstance(source, Tensor) else source
        return read_gain_table(table, **options)
    if name == "plan":
        return source if isinstance(source, Plan) else Plan.load(source)
    if name == "pilots":
        if isinstance(source, str) and not as_path(source).suffix:
            require_choice("pilots (or give a file)", source, PILOT_FAMILIES)
        arrays = arrays_of(source, name, [name], ["pilot_lengths"])
        lengths = arrays.get("pilot_lengths")
        require(
            arrays[name].ndim == 2,
            f"pilots must have shape [UEs, symbols], got {list(arrays[name].shape)}",
        )
        return Pilots(arrays[name], None if lengths is None else lengths.reshape(-1))
    if name == "paths":
        num_aps = settings.num_aps if settings.is_set("num_aps") else None
        return _paths(num_aps, **arrays_of(source, name, ["a", "tau"], ["uplink"]))
    values = arrays_of(source, name, [name])[name]
    if name == "channels":
        return _channels(values)
    return values if name == "power_mw" else _positions(name, values)


def arrays_of(source: Any, what: str, needed: list[str], optional: Any = ()) -> dict[str, Tensor]:
    if isinstance(source, str | os.PathLike):
        path = existing(source, what)
        if path.suffix.lower() == ".npy" and len(needed) == 1:
            source = {needed[0]: read_arrays(path)[path.stem]}
        else:
            source = named_arrays(path, needed, optional)
    elif not isinstance(source, Mapping):
        pair = isinstance(source, tuple | list) and len(source) == 2
        require(pair or len(needed) == 1, f"{what} must be a file or the pair (a, tau)")
        source = dict(zip(needed, [source] if len(needed) == 1 else source, strict=True))
    require(set(needed) <= set(source), f"{what} must hold {' and '.join(needed)}")
    names = [name for name in (*needed, *optional) if name in source]
    return {name: _kept(name, numeric(name, source[name])) for name in names}


def _kept(name: str, values: Tensor) -> Tensor:
    """A copy. What is being learned stays the user's own tensor, so each draw sees its latest."""
    return values if name in LEARNABLE and values.requires_grad else fixed(name, values).clone()


def is_learned(inputs: Inputs) -> bool:
    """Whether the pilots, the powers or a stage need gradients."""
    pilots = inputs["pilots"]
    given = (inputs["power_mw"], None if pilots is None else pilots.pilots)
    return any(each is not None and each.requires_grad for each in given) or any(
        isinstance(each, Stage) and each.is_learned for each in inputs.values()
    )


def _positions(name: str, values: Tensor) -> Tensor:
    require(
        values.ndim == 2 and len(values) and values.shape[1] in (2, 3) and not values.is_complex(),
        f"{name} must have one row of 2 or 3 real coordinates for each, got shape "
        f"{list(values.shape)}",
    )
    require_finite(name, values)
    return values.double()


def _channels(values: Tensor) -> Paths:
    require(
        values.ndim in (2, 3) and values.numel(),
        f"channels must have shape [positions, APs, antennas], got {list(values.shape)}",
    )
    amplitudes = values.to(torch.complex128).reshape(*values.shape[:2], -1, 1)
    return _checked(Paths(amplitudes.where(~amplitudes.isnan(), 0), None), "channels")


class _Side(NamedTuple):
    """The receivers or the transmitters of Sionna's paths."""

    num_nodes: int
    num_antennas: int


def _from_sionna(
    a: Tensor, tau: Tensor, uplink: Tensor | None, num_aps: int | None, given: str
) -> tuple[Tensor, Tensor]:
    """Of [batch, receiver, its antenna, transmitter, its antenna, path, time], or of Sionna RT's,
    which has no batch. The first time counts, and each batch entry brings further positions. A UE
    with several antennas sends from its first."""
    traced = a.ndim == 6
    a, tau = (a[None], tau[None]) if traced else (a, tau)
    tau = tau[:, :, 0, :, 0] if tau.ndim == 6 else tau
    receivers, transmitters = _Side(*a.shape[1:3]), _Side(*a.shape[3:5])
    require(
        a.numel()
        and tau.shape == (len(a), receivers.num_nodes, transmitters.num_nodes, a.shape[5]),
        f"paths from Sionna need a tau of shape [batch, receivers, transmitters, paths], {given}",
    )
    if uplink is None:
        is_uplink = _looks_like_uplink(receivers, transmitters, num_aps, traced)
    else:
        is_flag = uplink.numel() == 1 and uplink.item() in (0, 1)
        require(is_flag, "the uplink of paths must be a single 0 or 1")
        is_uplink = bool(uplink)
    if is_uplink:
        a, tau = a.permute(0, 3, 4, 1, 2, 5, 6), tau.transpose(1, 2)
    return a[:, :, 0, ..., 0].flatten(0, 1), tau.flatten(0, 1)


def _looks_like_uplink(
    receivers: _Side, transmitters: _Side, num_aps: int | None, traced: bool
) -> bool:
    """Whether the receivers are the APs. Where the signs disagree, it refuses to guess: UEs may
    have more antennas than APs, and there may be more APs than UEs."""
    sides = (
        f"paths has {receivers.num_nodes} receiver(s) of {receivers.num_antennas} antenna(s) and "
        f"{transmitters.num_nodes} transmitter(s) of {transmitters.num_antennas}"
    )
    counts = receivers.num_nodes, transmitters.num_nodes
    antennas = receivers.num_antennas, transmitters.num_antennas
    require(num_aps in (None, *counts), f"num_aps is {num_aps}, but {sides}; leave num_aps out")

    def having(count: int | None) -> set[bool]:
        return {count == receivers.num_nodes} if counts.count(count) == 1 else set()

    # A sign is true if it speaks for the uplink. num_aps and a large array are the strong ones.
    by_antennas = set() if antennas[0] == antennas[1] else {antennas[0] > antennas[1]}
    signs = having(num_aps) | (by_antennas if max(antennas) > _MOST_UE_ANTENNAS else set())
    # At its default, num_aps cannot be told from one that was never set, and so is a weak sign.
    usual = Settings.num_aps
    if not signs:
        signs = by_antennas | having(min(counts)) | having(usual)
        signs |= {False} if traced else set()  # a scene's base stations are usually transmitters
    can_tell = num_aps is None and len({*counts, usual}) == 3
    require(
        len(signs) == 1,
        f"{sides}, which does not show which are the APs; {'set num_aps, or ' * can_tell}put "
        "uplink beside a and tau, in their file or dictionary: 1 if the APs receive, and else 0",
    )
    return signs.pop()


def _paths(num_aps: int | None, a: Tensor, tau: Tensor, uplink: Tensor | None = None) -> Paths:
    given = f"got {list(a.shape)} and {list(tau.shape)}"
    if a.ndim in (6, 7):
        a, tau = _from_sionna(a, tau, uplink, num_aps, given)
    else:
        require(uplink is None, "uplink has no effect on paths that are not in Sionna's shapes")
    if tau.ndim == 2 and a.ndim in (2, 3):  # one path, whose axis MATLAB has dropped
        a = a[..., None]
        tau = tau[..., None]
    a = a[:, :, None] if a.ndim == 3 else a
    require(
        a.ndim == 4
        and a.numel()
        and tau.shape == (*a.shape[:2], a.shape[3])
        and not tau.is_complex(),
        "paths need a of shape [positions, APs, antennas, paths] and a real tau of shape "
        f"[positions, APs, paths], {given}",
    )
    there = (tau >= 0) & ~a.isnan().any(2) & (a != 0).any(2)  # tracers pad with NaN, −1 or 0
    a = a.to(torch.complex128).where(there[:, :, None], 0)
    tau = tau.double().where(there, 0)
    require(tau.max() < 0.01, f"tau must be in seconds, but reaches {float(tau.max()):g}")
    order = power(a).sum(2).argsort(dim=-1, descending=True, stable=True)
    order = order[..., : max(1, int(there.sum(-1).max()))]
    a = a.gather(3, order[:, :, None].expand(-1, -1, a.shape[2], -1))
    return _checked(Paths(a, tau.gather(2, order)), "paths")


def _checked(paths: Paths, name: str) -> Paths:
    require_finite(name, paths.a)
    require(paths.a.any(), f"{name} has no link at all")
    require(
        paths.gains.max() < 1,
        f"{name} has a gain of {float(10 * paths.gains.max().log10()):.0f} dB, but a path gain is "
        "below 0 dB; give linear amplitudes with the path loss and without the transmit power",
    )
    return paths
