"""A traffic experiment's settings, and its job. A chunk is one run."""

import dataclasses
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import nn

from gfra_torch.access.tracker import Tracker
from gfra_torch.core.errors import require, require_choice, require_flags
from gfra_torch.core.options import Count, CountOrZero, Rate, Whole, checks_names, require_limits
from gfra_torch.core.plain import Untyped, called, fields_of, plain
from gfra_torch.core.seeds import Draw
from gfra_torch.detection.detector import declared, run
from gfra_torch.experiments.engine.job import Job, Running
from gfra_torch.experiments.engine.ledger import Identity, PointIdentity, ReceiverIdentity
from gfra_torch.experiments.plots import Look, StyleName
from gfra_torch.experiments.slots.closed_loop import run_slots
from gfra_torch.experiments.slots.results import TrafficCounts, TrafficResults
from gfra_torch.experiments.study import Study, changes_of
from gfra_torch.experiments.windows.entries import (
    LabelledEntry,
    labelled_entries,
    listed_settings,
    require_distinct,
)
from gfra_torch.io import probe
from gfra_torch.simulation.scenario import Scenario, Store, require_varied
from gfra_torch.simulation.traffic.queues import Aloha
from gfra_torch.simulation.traffic.settings import Traffic
from gfra_torch.simulation.traffic.site_slots import require_for_traffic

_NUM_SLOTS, _WARM_UP_SLOTS = 1024, 32


@dataclass(frozen=True)
class TrafficEntry:
    """One receiver, and whether a `Tracker` goes around it."""

    label: str
    link: LabelledEntry | Aloha
    tracks: bool = False

    @property
    def identity(self) -> ReceiverIdentity:
        """What decides its counts."""
        if isinstance(self.link, Aloha):
            return ReceiverIdentity(
                self.label, False, {"name": "aloha", "options": asdict(self.link)}
            )
        return ReceiverIdentity(self.label, True, self.link.identity | {"track": self.tracks})


def traffic_entries(receivers: Sequence[object], has_packets: bool) -> list[TrafficEntry]:
    """Where there are packets, a named receiver decodes jointly unless its entry says how."""
    found = [_entry(each, has_packets) for each in listed_settings(receivers)]
    require_distinct([each.label for each in found])
    return found


def _entry(settings: dict[str, object], has_packets: bool) -> TrafficEntry:
    label = settings.pop("label", None)
    name = settings.get("name")
    if name == "aloha":
        del settings["name"]
        words = (f"{key}={value}" for key, value in settings.items())
        return TrafficEntry(str(label or " ".join(["aloha", *words])), called(Aloha, settings))
    tracks = settings.pop("track", isinstance(name, Tracker))
    require_flags(track=tracks)
    if isinstance(name, Tracker):
        settings["name"] = name.receiver
    (entry,) = labelled_entries([settings])
    label = label or entry.label + ", tracked" * bool(tracks)
    if has_packets and not entry.decodes:
        how = "genie" if name == "mmse-genie" else "joint"
        (entry,) = labelled_entries([settings | {"decode": how}])
    require(
        entry.detects or entry.decodes,
        f"{entry.label} is told who sends, so it needs packets to deliver; set payload_bits",
    )
    require(
        not (tracks and declared(entry.module).reads_truth), "a genie or a bound cannot be tracked"
    )
    return TrafficEntry(str(label), entry, bool(tracks))


def with_memory(entry: TrafficEntry, module: nn.Module) -> nn.Module:
    """The module as it starts a run."""
    return Tracker(module) if entry.tracks else module


class _Point(NamedTuple):
    place: PointIdentity
    scenario: Scenario
    traffic: Traffic
    warm_up_slots: int

    def at_load(self) -> Scenario:
        """Independent windows with as many senders as there are new packets."""
        if self.scenario.activity is not None:
            return self.scenario
        rates = self.traffic.rates(self.scenario.num_ues - self.scenario.num_scheduled)
        return self.scenario.replace(activity_probability=min(1.0, float(rates.mean())))


@checks_names("setting")
@dataclass(frozen=True)
class TrafficExperiment(Study[TrafficCounts]):
    """Throughput, loss, latency and energy of receivers in a closed loop with the UEs' queues.

    It makes independent runs of consecutive slots. Each is at one site: the scenario's if that has
    a deployment_seed or a plan, and else a new drop.

    Args:
        receivers: As in an `Experiment`. An entry may also set track, for a `Tracker` around it.
            aloha is a collision channel, with the options num_channels and cancels. Without
            payload_bits in the scenario, a packet is delivered when its sender is detected.
        scenario: The site. It has no num_active: the traffic decides who sends. If it has its own
            activity, that says which UEs get a packet in each slot.
        traffic: The arrivals and the protocol.
        sweep: Setting of the traffic or the scenario to its values, as in an `Experiment`.
        cases: Name to such settings, and perhaps a sweep of its own.
        num_slots: Counted at each point. By default 1,024, or all of that point's trace.
        run_slots: Counted in each run, which is the unit of the intervals, of work and of saving.
        warm_up_slots: Go before those, uncounted. By default 32, and none for a beta burst.
        false_alarm: The common false-alarm rate at which misses are compared.
        seed: Of the sites, the arrivals and the signals.
        style: Of the figures: screen or ieee.

    Example:
        >>> import gfra_torch as gfra
        >>> experiment = gfra.TrafficExperiment(["aloha"], traffic=gfra.Traffic(load=1))
        >>> row = experiment.run().rows[0]
        >>> row["throughput_low"] < 0.368 < row["throughput_high"]
        True
    """

    results_type = TrafficResults
    unit = "slots"

    receivers: list[Untyped] = field(default_factory=lambda: ["aloha", "evidence"])
    scenario: Scenario = field(default_factory=Scenario)
    traffic: Traffic = field(default_factory=Traffic)
    sweep: dict[str, list[Untyped]] = field(default_factory=dict)
    cases: dict[str, dict[str, Untyped]] = field(default_factory=dict)
    num_slots: Count | None = None
    run_slots: Count = 128
    warm_up_slots: CountOrZero | None = None
    false_alarm: Rate = 1e-3
    seed: Whole = 0
    style: StyleName = "screen"

    def __post_init__(self) -> None:
        require(isinstance(self.scenario, Scenario), "scenario must be a Scenario")
        require(isinstance(self.traffic, Traffic), "traffic must be a Traffic")
        require_limits(self)
        Look(self.style)
        for name in {name for point in self._points for name in point.place.swept}:
            if name not in fields_of(self.traffic):
                require_varied(name, [point.scenario for point in self._points])
        for point in self._points:
            for entry in self._entries:
                if not isinstance(entry.link, Aloha):
                    entry.link.check(point.scenario)

    @property
    def _size(self) -> int:
        return self.num_slots or _NUM_SLOTS

    def settings(self, store: Store = lambda _, value: value) -> dict[str, object]:
        values: Untyped = super().settings(store)
        if not isinstance(self.traffic.arrivals, str):
            values["traffic"]["arrivals"] = plain(store("arrivals", self.traffic.trace))
        return dict(values)

    def identity(self) -> Identity:
        counts = self.seed, self._size, self.run_slots, None
        receivers = [entry.identity for entry in self._entries]
        places = [point.place for point in self._points]
        return Identity(*counts, self.false_alarm, receivers, places).as_saved()

    def scenarios(self) -> list[Scenario]:
        return [point.scenario for point in self._points]

    def job(self, running: Running) -> "TrafficJob":
        for point in self._points:
            links = [entry.link for entry in self._entries if not isinstance(entry.link, Aloha)]
            for link in links:
                link.require_supported(point.at_load().sample(1, self.seed).observation)
        return TrafficJob(self, running)

    @cached_property
    def _points(self) -> list[_Point]:
        return [self._point(*each) for each in changes_of(self.cases, self.sweep)]

    @cached_property
    def _entries(self) -> list[TrafficEntry]:
        has_packets = {point.scenario.payload_bits is not None for point in self._points}
        require(len(has_packets) == 1, "payload_bits must be set at all points or at none")
        return traffic_entries(self.receivers, has_packets.pop())

    def _point(self, place: PointIdentity, changes: dict[str, object]) -> _Point:
        of_traffic = fields_of(self.traffic)
        for name in changes:
            require_choice("setting", name, [*of_traffic, *fields_of(self.scenario)])
        for name in place.swept:
            base = self.traffic if name in of_traffic else self.scenario
            require(
                not base.is_set(name),
                f"{name} is set and swept; give it in the sweep alone, even for one value",
            )
        traffic = called(
            Traffic, of_traffic | {k: v for k, v in changes.items() if k in of_traffic}
        )
        scenario = self.scenario.replace(
            **{k: v for k, v in changes.items() if k not in of_traffic}
        )
        require_for_traffic(scenario)
        if scenario.activity is None:
            traffic.rates(scenario.num_ues - scenario.num_scheduled)
        else:
            require(
                traffic.kind == Traffic.arrivals and traffic.load is None,
                "arrivals and load have no effect with your own activity, which says who gets "
                "a packet",
            )
        warm_up = _WARM_UP_SLOTS if self.warm_up_slots is None else self.warm_up_slots
        if traffic.kind == "beta":
            require(not self.warm_up_slots, "a beta burst starts at once; leave warm_up_slots out")
            require(
                self.run_slots >= traffic.burst_slots and not self._size % self.run_slots,
                f"each run must hold a whole burst: run_slots must be at least burst_slots "
                f"({traffic.burst_slots}), and num_slots a multiple of it",
            )
            warm_up = 0
        frame, own = traffic.frame_slots, None if self.num_slots else traffic.trace_slots
        require(
            not self.run_slots % frame and not (own or self._size) % frame,
            f"run_slots and num_slots must be multiples of frame_slots ({frame})",
        )
        warm_up = -(-warm_up // frame) * frame
        described = scenario.describe() | {"traffic": traffic.describe(), "warm_up_slots": warm_up}
        place = dataclasses.replace(place, scenario=plain(described), num_windows=own)
        return _Point(place, scenario, traffic, warm_up)


class TrafficJob(Job[TrafficCounts]):
    """Each receiver has a closed loop of its own, on the same site and arrivals."""

    def __init__(self, experiment: TrafficExperiment, running: Running) -> None:
        super().__init__(experiment.identity(), running)
        self.points = experiment._points
        self.entries = experiment._entries
        self._modules: dict[tuple[int, int], nn.Module] = {}

    def run(self, point: int, chunk: int, wanted: list[int]) -> dict[int, TrafficCounts]:
        _, scenario, traffic, first = self.points[point]
        counted = range(first, first + self.identity.chunk_size(point, chunk))
        draw = Draw(self.identity.seed, "test", chunk)
        device = self.running.device
        given, start = (scenario, traffic, draw, counted), chunk * self.identity.chunk_windows
        return {
            place: run_slots(self._link(point, place), *given, device, start) for place in wanted
        }

    def probe_of(self, point: int, place: int) -> probe.Ask:
        """ALOHA holds none of a user's code, so its point's settings say all."""
        if isinstance(self.entries[place].link, Aloha):
            return lambda _: torch.zeros(probe.PROBE_WINDOWS, 1)
        scenario = self.points[point].at_load()
        batch = scenario.sample(probe.PROBE_WINDOWS, self.identity.seed, split="validation")
        batch = batch.to(self.running.device)

        def ask(way: int) -> torch.Tensor:
            module = self._link(point, place)
            assert isinstance(module, nn.Module)
            return probe.answer_of(run(module, probe.nudged(batch.observation, way), batch.truth))

        return ask

    def _link(self, point: int, place: int) -> nn.Module | Aloha:
        entry = self.entries[place]
        if isinstance(entry.link, Aloha):
            return entry.link
        device = self.running.device
        if (point, place) not in self._modules:  # fitting a site takes a while
            scenario = self.points[point].at_load()
            made = entry.link.on_backend(self.running.backend).at(
                scenario, self.identity.seed, device
            )
            self._modules[point, place] = self.running.prepared(made)
        return with_memory(entry, self._modules[point, place])
