"""What a sweep runs: receivers, points and windows."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, cast, get_args

from gfra_torch.core.errors import (
    checks_names,
    require,
    require_choice,
    require_count,
    require_number,
    warn,
)
from gfra_torch.core.plain import Untyped, called, fields_of, plain
from gfra_torch.experiments.engine.sweep_identity import Entrant, Identity
from gfra_torch.experiments.plots import FIGURES, Look, StyleName
from gfra_torch.experiments.windows.axes import as_stored
from gfra_torch.experiments.windows.entries import LabelledEntry, labelled_entries
from gfra_torch.experiments.windows.points import Point, entries_at, points_of
from gfra_torch.experiments.windows.recorded import Recorded, recorded
from gfra_torch.io.paths import PathLike, as_path
from gfra_torch.simulation.scenario import Scenario
from gfra_torch.simulation.scenario_files import Store, stored_changes, stored_scenario

_NUM_WINDOWS = 256
_CHUNK_WINDOWS = 32
Errors = Literal["misses", "own_misses", "lost_packets"]


@checks_names("setting")
@dataclass(frozen=True)
class Experiment:
    """A sweep. All receivers see the same windows at a point.

    Args:
        receivers: Names, checkpoint paths, module:Class, or entries such as {name: vb, label:
            short, num_iterations: 50}. From Python, modules too. An entry may also set decode,
            site, site_windows, forward_bits, send_columns, links_per_ap or backend.
        scenario: What every point starts from.
        sweep: Setting to its values. Several make a grid, and the first is the figures' x axis. A
            setting is the scenario's, an option of the receivers that take it, or LABEL.option for
            one receiver. Settings that move together share a key, with commas between them.
        cases: Name to such settings. Each case runs the sweep, or its own under the key sweep.
            Under the key design, it has its pilots and powers designed with those options.
        num_windows: Windows at each point; with max_errors, the most. By default 256, or all of a
            recording.
        max_errors: A receiver leaves a point once it has this many errors.
        false_alarm: The common false-alarm rate at which misses are compared.
        chunk_windows: Windows that share one set of pilots; also the unit of work and of saving.
            By default 32 on a CPU, and on a GPU as many as keep it busy.
        seed: Of the windows.
        figures: Which to draw, of misses, own_threshold, nmse, bits, roc, reliability, time,
            packets, fronthaul and ue_misses.
        errors: What max_errors counts: misses at the common false-alarm rate, own_misses at each
            receiver's own threshold, or lost_packets.
        recordings: In place of scenario: files, each with its truth in it or beside it as
            NAME.truth.npz, or entries such as {recording: a.npz, truth: b.npz, label: hall, at:
            {snr_db: 5}}. From Python, also a Batch, or an Observation and a Truth.
        style: Of the figures: screen, or ieee for one column of a journal.
        math: Draw what labels have between dollar signs as mathematics.
        dbm: Draw powers that are swept in mW on an axis in dBm.
        latex: Also write the table as results.tex.

    Example:
        >>> import gfra_torch as gfra
        >>> experiment = gfra.Experiment(["vb", "evidence"], sweep={"max_power_mw": [10, 20]})
        >>> [point.scenario.max_power_mw for point in experiment.points]
        [10, 20]
    """

    receivers: list[Untyped] = field(default_factory=lambda: ["vb", "evidence", "mmse-genie"])
    scenario: Scenario = field(default_factory=Scenario)
    sweep: dict[str, list[Untyped]] = field(default_factory=dict)
    cases: dict[str, dict[str, Untyped]] = field(default_factory=dict)
    num_windows: int | None = None
    max_errors: int | None = None
    false_alarm: float = 1e-3
    chunk_windows: int | None = None
    seed: int = 0
    figures: list[str] = field(default_factory=lambda: list(FIGURES[:3]))
    errors: Errors = "misses"
    recordings: list[Untyped] = field(default_factory=list)
    style: StyleName = "screen"
    math: bool = False
    dbm: bool = False
    latex: bool = False

    def __post_init__(self) -> None:
        require(isinstance(self.scenario, Scenario), "scenario must be a Scenario")
        require_count("chunk_windows", self.windows_in_a_chunk)
        if self.num_windows is None:
            lengths = (len(each.batch) for each in self._recorded)
            object.__setattr__(self, "num_windows", max(lengths, default=_NUM_WINDOWS))
        require_count("num_windows", self.num_windows)
        if self._recorded:
            is_default = self.scenario.describe() == Scenario().describe()
            require(is_default, "give scenario or recordings, not both")
            require(not self.seed, "seed has no effect on recordings")
        require_count("seed", self.seed, 0)
        require_number("false_alarm", self.false_alarm, 0, 1, strict=True)
        if self.max_errors is not None:
            require_count("max_errors", self.max_errors)
        require_choice("errors", self.errors, get_args(Errors))
        require(
            self.max_errors or self.errors == "misses", "errors has no effect without max_errors"
        )
        for name in self.figures:
            require_choice("figure", name, FIGURES)
        _ = self.look
        for point, entries in zip(self.points, self.entries, strict=True):  # fail before any work
            for entry in entries:
                entry.check(point.scenario)
                require(
                    self.errors != "lost_packets" or entry.decodes or not entry.detects,
                    f"errors is lost_packets, so {entry.label} needs decode",
                )

    @classmethod
    def load(cls, name: PathLike) -> "Experiment":
        """A shipped experiment by its name, or the YAML file at a path, as `gfra eval` reads it."""
        from gfra_torch.experiments.windows.sweep_options import split_settings, sweep_parser
        from gfra_torch.io.arguments import named_job
        from gfra_torch.io.parsing import parse  # loads jsonargparse

        job = named_job([os.fspath(as_path(name))], "eval")
        require(
            job is None, f"{name} is for the job {job}, and no Experiment; run it with gfra eval"
        )
        parser = sweep_parser(cls)
        settings, _ = parse(parser, [f"--config={os.fspath(as_path(name))}"], "eval")
        values, where = split_settings(settings)
        if unused := [key for key, value in where.items() if value != parser.get_default(key)]:
            warn(f"{name} sets {', '.join(unused)}, which is no part of an Experiment")
        return called(cls, values)

    @cached_property
    def entrants(self) -> list[LabelledEntry]:
        """The receivers, built."""
        return labelled_entries(self.receivers)

    @cached_property
    def points(self) -> list[Point]:
        """Every case at every combination of its swept values."""
        sources: Sequence[Scenario | Recorded] = self._recorded or [self.scenario]
        return [point for each in sources for point in points_of(each, self.cases, self.sweep)]

    @cached_property
    def entries(self) -> list[list[LabelledEntry]]:
        """For each point, the receivers with the options that it sets."""
        return entries_at(self.points, self.entrants)

    @property
    def look(self) -> Look:
        """How the figures and tables are to be made."""
        return Look(self.style, self.math, self.dbm, self.latex)

    @cached_property
    def _recorded(self) -> list[Recorded]:
        return recorded(self.recordings, self.windows_in_a_chunk)

    @property
    def _size(self) -> int:
        return cast(int, self.num_windows)

    @property
    def windows_in_a_chunk(self) -> int:
        """`chunk_windows`, or its default on a CPU."""
        return _CHUNK_WINDOWS if self.chunk_windows is None else self.chunk_windows

    def chunk_size(self, chunk: int) -> int:
        """Windows in a chunk: fewer in the last, and none after it."""
        return max(0, min(self.windows_in_a_chunk, self._size - chunk * self.windows_in_a_chunk))

    def settings(self, store: Store = lambda _, value: value) -> dict[str, object]:
        """The arguments as plain values, for a settings file that runs the sweep again.

        Args:
            store: Called with each scenario setting that is an array, and with each such
                recording; returns what stands for it.
        """
        scenario = stored_scenario(self.scenario, store)
        cases = {name: stored_changes(case, store) for name, case in self.cases.items()}
        for case in cases.values():
            if isinstance(own := case.get("sweep"), dict):
                case["sweep"] = as_stored(own)
        recordings = [
            each.files
            or {"recording": store("recording", each), "label": each.label, "at": each.at}
            for each in self._recorded
        ]
        changed = {"scenario": scenario, "cases": cases, "sweep": as_stored(self.sweep)}
        size = {"chunk_windows": self.windows_in_a_chunk}
        values = plain(fields_of(self) | changed | {"recordings": recordings} | size)
        usual = {"errors": "misses", "recordings": []} | fields_of(Look())
        return {k: v for k, v in values.items() if k not in usual or v != usual[k]}

    def identity(self) -> dict[str, object]:
        """All that decides the counts."""
        receivers = [Entrant(e.label, e.detects, e.identity) for e in self.entrants]
        swept = {name for point in self.points for name in point.swept}
        points = [point.described(swept, self._size) for point in self.points]
        errors = None if self.errors == "misses" else self.errors
        counts = self.seed, self._size, self.windows_in_a_chunk, self.max_errors
        return plain(Identity(*counts, self.false_alarm, receivers, points, errors).stored())
