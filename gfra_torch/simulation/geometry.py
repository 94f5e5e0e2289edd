"""What decides the path gains: a random drop, a table, traced paths, a plan or a standard model."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from gfra_torch.core.seeds import Draw
from gfra_torch.io.plan import Plan
from gfra_torch.simulation.deployment import Deployment, between, own_rows, placed, random_rows
from gfra_torch.simulation.inputs import Inputs, Paths
from gfra_torch.simulation.settings.system import Settings
from gfra_torch.simulation.stages import Stage
from gfra_torch.simulation.tr38901 import StandardChannels


class Geometry(Protocol):
    """Draws this many deployments, or one for all."""

    def __call__(self, count: int, generator: torch.Generator, /) -> Deployment: ...


@dataclass(frozen=True)
class RandomDrop:
    """APs and UEs where they are given, and otherwise uniform on a square."""

    settings: Settings
    ap_positions: Tensor | None
    ue_positions: Tensor | None
    path_gain: Stage | None

    def __call__(self, count: int, generator: torch.Generator) -> Deployment:
        settings, given = self.settings, (self.ap_positions, self.ue_positions)
        aps, ues = placed(settings, count, settings.num_ues, generator, *given)
        return between(settings, aps, ues, generator, self.path_gain)


@dataclass(frozen=True)
class TableRows:
    """UEs at random rows of a table of gains [position, ap]."""

    gains: Tensor
    num_ues: int

    def __call__(self, count: int, generator: torch.Generator) -> Deployment:
        rows = random_rows(len(self.gains), self.num_ues, count, generator)
        return Deployment(self.gains[rows].mT.contiguous())


@dataclass(frozen=True)
class TracedPositions:
    """UEs at some of the positions whose paths or channels are given."""

    paths: Paths
    num_ues: int

    def __call__(self, count: int, generator: torch.Generator) -> Deployment:
        a, tau = self.paths
        rows = own_rows(len(a), self.num_ues, count, generator)
        own = Paths(a[rows].transpose(1, 2), None if tau is None else tau[rows].transpose(1, 2))
        return Deployment(self.paths.gains[rows].mT, paths=own)


@dataclass(frozen=True)
class PlannedSite:
    """A plan's gains and distances in every window."""

    plan: Plan

    def __call__(self, count: int, generator: torch.Generator) -> Deployment:
        distance_m = self.plan.distance_m
        return Deployment(
            self.plan.path_gains[None], None if distance_m is None else distance_m[None]
        )


def geometry_of(settings: Settings, inputs: Inputs, draw: Draw) -> Geometry:
    """The source of gains that is set, or else the random drop."""
    if settings.channel_model is not None:
        return StandardChannels(settings, inputs["ap_positions"], inputs["ue_positions"], draw)
    if inputs["plan"] is not None:
        return PlannedSite(inputs["plan"])
    if inputs["gain_table"] is not None:
        return TableRows(torch.from_numpy(inputs["gain_table"].gains), settings.num_ues)
    if paths := inputs["paths"] or inputs["channels"]:
        return TracedPositions(paths, settings.num_ues)
    return RandomDrop(settings, inputs["ap_positions"], inputs["ue_positions"], inputs["path_gain"])
