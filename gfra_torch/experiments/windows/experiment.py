"""What a sweep runs: receivers, points and windows."""

import itertools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, get_args

from gfra_torch.core.errors import (
    InputError,
    checks_names,
    require,
    require_choice,
    require_count,
    require_number,
    warn,
)
from gfra_torch.core.plain import FileOrArray, Untyped, called, fields_of, plain
from gfra_torch.experiments.engine.sweep_identity import Entrant, Identity, Place
from gfra_torch.experiments.plots import FIGURES
from gfra_torch.experiments.windows.entries import LabelledEntry, labelled_entries, require_one_site
from gfra_torch.io.paths import PathLike, as_path
from gfra_torch.planning.design.descent import DESIGN_OPTIONS
from gfra_torch.simulation.scenario import Scenario, require_varied
from gfra_torch.simulation.settings.source_settings import FILE_SETTINGS

_MAX_POINTS = 10_000
Errors = Literal["misses", "own_misses", "lost_packets"]


class Point(NamedTuple):
    """One scenario of a sweep, with the case and the swept values that made it, and any options
    with which its pilots and powers are to be designed."""

    case: str
    swept: dict[str, object]
    scenario: Scenario
    design: dict[str, object] | None = None


@checks_names("setting")
@dataclass(frozen=True)
class Experiment:
    """A sweep. All receivers see the same windows at a point.

    Args:
        receivers: Names, checkpoint paths, module:Class, or entries such as {name: vb, label:
            short, num_iterations: 50}. From Python, modules too. An entry may also set decode,
            site, site_windows, forward_bits, send_columns, links_per_ap or backend.
        scenario: What every point starts from.
        sweep: Scenario setting to its values. Several settings make a grid, and the first is the
            figures' x axis.
        cases: Name to scenario settings. Each case runs the sweep, or its own under the key sweep.
            Under the key design, it has its pilots and powers designed with those options.
        num_windows: Windows at each point; with max_errors, the most.
        max_errors: A receiver leaves a point once it has this many errors.
        false_alarm: The common false-alarm rate at which misses are compared.
        chunk_windows: Windows that share one set of pilots; also the unit of work and of saving.
        seed: Of the windows.
        figures: Which to draw, of misses, own_threshold, nmse, bits, roc, reliability, time,
            packets and fronthaul.
        errors: What max_errors counts: misses at the common false-alarm rate, own_misses at each
            receiver's own threshold, or lost_packets.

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
    num_windows: int = 256
    max_errors: int | None = None
    false_alarm: float = 1e-3
    chunk_windows: int = 32
    seed: int = 0
    figures: list[str] = field(default_factory=lambda: list(FIGURES[:3]))
    errors: Errors = "misses"

    def __post_init__(self) -> None:
        require(isinstance(self.scenario, Scenario), "scenario must be a Scenario")
        require_count("num_windows", self.num_windows)
        require_count("chunk_windows", self.chunk_windows)
        require_count("seed", self.seed, 0)
        require_number("false_alarm", self.false_alarm, 0, 1, strict=True)
        if self.max_errors is not None:
            require_count("max_errors", self.max_errors)
        require_choice("errors", self.errors, get_args(Errors))
        require(
            self.max_errors or self.errors == "misses", "errors has no effect without max_errors"
        )
        for entry in self.entrants if self.errors == "lost_packets" else ():
            require(
                entry.decodes or not entry.detects,
                f"errors is lost_packets, so {entry.label} needs decode",
            )
        for name in self.figures:
            require_choice("figure", name, FIGURES)
        for entry, point in itertools.product(self.entrants, self.points):  # fail before any work
            entry.check(point.scenario)

    @classmethod
    def load(cls, name: PathLike) -> "Experiment":
        """A shipped experiment by its name, or the YAML file at a path, as `gfra eval` reads it."""
        from gfra_torch.experiments.windows.sweep_options import split_settings, sweep_parser
        from gfra_torch.io.parsing import parse  # loads jsonargparse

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
        points = []
        for case, changes in (self.cases or {"": {}}).items():
            require(isinstance(changes, dict), f"cases: {case} must be a set of scenario settings")
            fixed = {
                name: value for name, value in changes.items() if name not in ("sweep", "design")
            }
            for swept in _grid(changes.get("sweep", self.sweep)):
                both = ", ".join(fixed.keys() & swept.keys())
                require(not both, f"cases: {case} sets {both}, which is also swept")
                scenario = self.scenario.replace(**fixed | swept)
                design = changes.get("design")
                if design is not None:
                    require(
                        isinstance(design, dict), f"cases: {case}: design must be a set of options"
                    )
                    require_one_site(scenario, "design")
                    for option in design:
                        require_choice("design option", option, DESIGN_OPTIONS)
                points.append(Point(str(case), swept, scenario, design))
            for name in swept:
                require_varied(name, [p.scenario for p in points if p.case == str(case)])
        return points

    def chunk_size(self, chunk: int) -> int:
        """Windows in a chunk: fewer in the last, and none after it."""
        return max(0, min(self.chunk_windows, self.num_windows - chunk * self.chunk_windows))

    def settings(
        self, store: Callable[[str, FileOrArray], object] = lambda _, value: value
    ) -> dict[str, object]:
        """The arguments as plain values, for a settings file that runs the sweep again.

        Args:
            store: Called with each scenario setting that is an array; returns what stands for it.
        """

        def stored(settings: dict[str, object]) -> dict[str, object]:
            arrays = [
                k
                for k in FILE_SETTINGS
                if not isinstance(settings.get(k), str | os.PathLike | float | int | None)
            ]
            return settings | {name: store(name, settings[name]) for name in arrays}

        names = [name for name in self.scenario.describe() if not name.endswith("_sha256")]
        scenario = stored({name: self.scenario.given()[name] for name in names})
        if type(self.scenario) is not Scenario:  # no file can name it, so none may pass for it
            scenario["python_subclass"] = type(self.scenario).__name__
        cases = {name: stored(case) for name, case in self.cases.items()}
        return plain(fields_of(self) | {"scenario": scenario, "cases": cases})

    def identity(self) -> dict[str, object]:
        """All that decides the counts."""
        receivers = [Entrant(e.label, e.detects, e.identity) for e in self.entrants]
        swept = {name for point in self.points for name in point.swept}
        points = [_described(point, swept) for point in self.points]
        errors = None if self.errors == "misses" else self.errors
        counts = self.seed, self.num_windows, self.chunk_windows, self.max_errors
        return plain(Identity(*counts, self.false_alarm, receivers, points, errors).stored())


def _described(point: Point, swept: set[str]) -> Place:
    settings = {name: point.scenario.setting(name) for name in swept} | point.scenario.describe()
    return Place(point.case, point.swept, settings, point.design)


def _grid(sweep: object) -> list[dict[str, object]]:
    if not isinstance(sweep, dict):
        raise InputError(f"sweep must map settings to lists of values, got {sweep!r}")
    axes = {name: plain(values) for name, values in sweep.items()}
    for name, values in axes.items():
        require(
            isinstance(values, list) and values,
            f"sweep: {name} must be a list of at least one value, got {values!r}",
        )
        require(
            name not in FILE_SETTINGS or not any(str(value).startswith("<") for value in values),
            f"sweep: {name} takes files; give each array a case of its own",
        )
        require(len(set(map(repr, values))) == len(values), f"sweep: {name} has a value twice")
    count = math.prod(map(len, axes.values()))
    require(count <= _MAX_POINTS, f"the sweep has {count} points, above the limit of {_MAX_POINTS}")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
