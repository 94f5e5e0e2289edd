"""An unsourced experiment's settings, and its job. A chunk is a few frames."""

import dataclasses
import math
import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.access.unsourced_code import UnsourcedCode
from gfra_torch.access.unsourced_receiver import UnsourcedReceiver
from gfra_torch.core.errors import require, require_choice, require_number
from gfra_torch.core.options import (
    Count,
    NumUes,
    Rate,
    Whole,
    checks_names,
    require_as,
    require_limits,
)
from gfra_torch.core.plain import Untyped, called, fields_of, plain
from gfra_torch.core.seeds import Draw
from gfra_torch.detection.chunked import configured
from gfra_torch.experiments.engine.job import Job, Running
from gfra_torch.experiments.engine.ledger import Identity, PointIdentity, ReceiverIdentity
from gfra_torch.experiments.frames.results import ListErrors, UnsourcedResults
from gfra_torch.experiments.plots import Look, StyleName
from gfra_torch.experiments.study import Study, changes_of
from gfra_torch.io import probe
from gfra_torch.simulation.scenario import Scenario
from gfra_torch.simulation.unsourced_frames import (
    require_for_frames,
    require_frame_fits,
    unsourced_frame,
)

_OWN = ("num_senders", "eb_n0_db", "num_frames")
_OF_THE_CODE = [
    f.name
    for f in dataclasses.fields(UnsourcedCode)
    if f.name not in ("num_aps", "num_antennas", "seed")
]
_OF_POWER = ("power_control", "max_power_mw", "max_power_dbm", "mean_power_mw", "mean_power_dbm")


class _Point(NamedTuple):
    place: PointIdentity
    scenario: Scenario
    code: UnsourcedCode
    num_senders: int


@checks_names("setting")
@dataclass(frozen=True)
class UnsourcedExperiment(Study[ListErrors]):
    """Misses and false messages of an `UnsourcedReceiver`, and the level that it needs.

    Each point has a code that is laid out for its senders, APs and antennas, with a prefix where
    the scenario has delays.

    Args:
        scenario: The APs, the geometry, the fading, the delays and the noise. A power is the mean
            over the frame.
        num_senders: In each frame.
        eb_n0_db: At each antenna of a sender's master AP, in place of the scenario's powers.
        code: Settings of the `UnsourcedCode`, such as bits, symbols or num_slots.
        sweep: Setting to its values: those above, num_frames, the code's or the scenario's. Where
            eb_n0_db or a power is swept, the level that meets the target is worked out.
        cases: Name to such settings, and perhaps a sweep of its own.
        num_frames: At each point.
        chunk_frames: The unit of work and of saving.
        target: For misses plus false messages, over the senders.
        seed: Of the frames.
        style: Of the figures: screen or ieee.

    Example:
        >>> import gfra_torch as gfra
        >>> array = gfra.Scenario(num_aps=1, num_antennas=8)
        >>> code = {"bits": 48, "symbols": 400}
        >>> experiment = gfra.UnsourcedExperiment(array, 4, eb_n0_db=6, code=code, num_frames=2)
        >>> experiment.run().rows[0]["misses"]
        0
    """

    results_type = UnsourcedResults
    unit = "frames"

    scenario: Scenario = field(default_factory=Scenario)
    num_senders: NumUes = 100
    eb_n0_db: float | None = None
    code: dict[str, Untyped] = field(default_factory=dict)
    sweep: dict[str, list[Untyped]] = field(default_factory=dict)
    cases: dict[str, dict[str, Untyped]] = field(default_factory=dict)
    num_frames: Count = 16
    chunk_frames: Count = 1
    target: Rate = 0.05
    seed: Whole = 0
    style: StyleName = "screen"

    def __post_init__(self) -> None:
        require(isinstance(self.scenario, Scenario), "scenario must be a Scenario")
        require_limits(self)
        Look(self.style)
        for name in self.code:
            require_choice("code setting", name, [*_OF_THE_CODE, "seed"])
        _ = self._points

    def identity(self) -> Identity:
        counts = self.seed, self.num_frames, self.chunk_frames, None
        places = [point.place for point in self._points]
        return Identity(*counts, 0.0, [ReceiverIdentity("unsourced")], places).as_saved()

    def scenarios(self) -> list[Scenario]:
        return [point.scenario for point in self._points]

    def job(self, running: Running) -> "UnsourcedJob":
        return UnsourcedJob(self, running)

    @cached_property
    def _points(self) -> list[_Point]:
        return [self._point(*each) for each in changes_of(self.cases, self.sweep)]

    def _point(self, place: PointIdentity, changes: dict[str, Untyped]) -> _Point:
        of_scenario = fields_of(self.scenario)
        for name in changes:
            require_choice("setting", name, [*_OWN, *_OF_THE_CODE, *of_scenario])
        num_senders, eb_n0_db, num_frames = (changes.get(n, fields_of(self)[n]) for n in _OWN)
        require_as(NumUes, num_senders=num_senders)
        require_as(Count, num_frames=num_frames)
        scenario = self.scenario.replace(**{k: v for k, v in changes.items() if k in of_scenario})
        require_for_frames(scenario)
        usual = {"usual_senders": num_senders, "delays": scenario.has_delays}
        sizes = {"num_aps": scenario.num_aps, "num_antennas": scenario.num_antennas}
        own = {k: v for k, v in changes.items() if k in _OF_THE_CODE}
        code = called(UnsourcedCode, usual | sizes | self.code | own)
        require_frame_fits(code, scenario, num_senders)
        if eb_n0_db is not None:
            for name in _OF_POWER:
                require(not scenario.is_set(name), f"{name} has no effect with eb_n0_db")
            snr_db = require_number("eb_n0_db", eb_n0_db) + 10 * math.log10(
                code.bits / code.symbols
            )
            scenario = scenario.replace(
                power_control="target", target_snr_db=snr_db, max_power_mw=1e12
            )
        described = scenario.describe() | {"num_senders": num_senders, "code": fields_of(code)}
        place = dataclasses.replace(place, scenario=plain(described), num_windows=num_frames)
        return _Point(place, scenario, code, num_senders)


class UnsourcedJob(Job[ListErrors]):
    """Points that differ in their level alone have the same messages, fading and noise."""

    def __init__(self, experiment: UnsourcedExperiment, running: Running) -> None:
        super().__init__(experiment.identity(), running)
        self.points = experiment._points

    def run(self, point: int, chunk: int, wanted: list[int]) -> dict[int, ListErrors]:
        _, scenario, code, num_senders = self.points[point]
        receiver = self._receiver(code)
        first = chunk * self.identity.chunk_windows
        counts = []
        for index in range(first, first + self.identity.chunk_size(point, chunk)):
            sent, frame = unsourced_frame(
                code, scenario, num_senders, Draw(self.identity.seed, "test", index)
            )
            frame = frame.to(self.running.device)
            began = time.perf_counter()
            found, *_ = receiver.messages_of(frame, frame.real.new_ones(len(frame)).double())
            counts.append(ListErrors.of(sent, found.cpu(), time.perf_counter() - began))
        return dict.fromkeys(wanted, sum(counts[1:], counts[0]))

    def probe_of(self, point: int, place: int) -> probe.Ask:
        """A whole frame would take too long. So the answer is a few codewords, and what the
        receiver makes of a small frame with the same kind of delays."""
        code = self.points[point].code
        codewords = code.encode(torch.eye(probe.PROBE_WINDOWS, code.bits, device="cpu"))
        sums = torch.view_as_real(codewords).cumsum(1)[:, -1].flatten()
        small = UnsourcedCode(48, 400, usual_senders=4, num_antennas=8, delays=code.delays)
        array = Scenario(num_aps=1, num_antennas=8, power_control="target", target_snr_db=-8)
        _, frame = unsourced_frame(small, array, 4, Draw(0, "validation", 0))
        receiver = self._receiver(small)

        def ask(way: int) -> Tensor:
            samples = probe.nudged_samples(frame, way).to(self.running.device)
            found = receiver.messages_of(samples, samples.real.new_ones(1).double())
            decoded = torch.tensor(
                [len(found.messages), found.messages.sum().item(), *found[1:]], device="cpu"
            )
            return torch.cat([sums, decoded])[None]

        return ask

    def _receiver(self, code: UnsourcedCode) -> UnsourcedReceiver:
        return self.running.prepared(configured(UnsourcedReceiver(code), self.running.backend))
