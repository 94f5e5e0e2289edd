"""The points of a sweep: where its windows come from, and what it changes in the receivers."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gfra_torch.core.errors import InputError, require, require_choice, warn
from gfra_torch.core.plain import Untyped, plain
from gfra_torch.experiments.axes import grid
from gfra_torch.experiments.engine.ledger import PointIdentity
from gfra_torch.experiments.windows.entries import LabelledEntry, require_one_site
from gfra_torch.experiments.windows.recorded import Recorded
from gfra_torch.planning.pilot_design import DESIGN_OPTIONS
from gfra_torch.simulation.power import power_limit_mw
from gfra_torch.simulation.scenario import Scenario, require_varied

SCENARIO_SETTINGS = tuple(field.name for field in dataclasses.fields(Scenario))


class Point(NamedTuple):
    """One scenario or recording of a sweep, with the case and the swept values that made it.

    Attributes:
        design: Any options with which its pilots and powers are to be designed.
        options: Those of its case's and its swept settings that are receivers' options.
        linked: As in `Step`.
    """

    case: str
    swept: dict[str, object]
    scenario: Scenario | Recorded
    design: dict[str, object] | None = None
    options: Mapping[str, object] = {}
    linked: Sequence[str] = ()

    def described(self, swept: set[str], num_windows: int) -> PointIdentity:
        """For the sweep's identity. `swept` are the settings that any of its points varies."""
        source = self.scenario
        settings: dict[str, object] = dict.fromkeys(sorted(swept)) | self.swept
        size = None
        if isinstance(source, Scenario):
            settings |= {name: source.setting(name) for name in swept if name in source.given()}
        else:
            size = min(num_windows, len(source.batch))
        settings |= source.describe() | plain(dict(self.options))
        return PointIdentity(
            self.case, self.swept, settings, self.design, size, list(self.linked) or None
        )


def points_of(
    source: Scenario | Recorded, cases: Mapping[str, Untyped], sweep: object
) -> list[Point]:
    """Every case at every combination of its swept values."""
    points = []
    for case, changes in (cases or {"": {}}).items():
        require(isinstance(changes, dict), f"cases: {case} must be a set of scenario settings")
        fixed = {name: value for name, value in changes.items() if name not in ("sweep", "design")}
        own = []
        for swept, linked in grid(changes.get("sweep", sweep)):
            both = ", ".join(fixed.keys() & swept.keys())
            require(not both, f"cases: {case} sets {both}, which is also swept")
            point = Point(str(case), swept, source, changes.get("design"), linked=linked)
            own.append(_with_settings(point, fixed | swept))
        scenarios = [point.scenario for point in own if isinstance(point.scenario, Scenario)]
        for name in swept.keys() & SCENARIO_SETTINGS:
            require_varied(name, scenarios)
        points += own
    return points


def _with_settings(point: Point, settings: Mapping[str, object]) -> Point:
    source = point.scenario
    known = source.given() if isinstance(source, Scenario) else SCENARIO_SETTINGS
    changes = {name: value for name, value in settings.items() if name in known}
    options = {name: value for name, value in settings.items() if name not in known}
    if isinstance(source, Recorded):
        simulated = ", ".join([*changes, *["design"] * (point.design is not None)])
        require(not simulated, f"{simulated} has no effect on recordings")
        case = ", ".join(filter(None, [source.label, point.case]))
        both = ", ".join(source.at.keys() & point.swept.keys())
        require(not both, f"a recording's at sets {both}, which is also swept")
        linked = [] if source.at else point.linked
        return Point(case, source.at | point.swept, source, None, options, linked)
    scenario = source.replace(**changes)
    if point.design is not None:
        _require_design(point.case, point.design, scenario)
    return point._replace(scenario=scenario, options=options)


def _require_design(case: str, design: Untyped, scenario: Scenario) -> None:
    require(isinstance(design, dict), f"cases: {case}: design must be a set of options")
    require_one_site(scenario, "design")
    for option in design:
        require_choice("design option", option, DESIGN_OPTIONS)
    limit = power_limit_mw(scenario, scenario.inputs)
    asked = design.get("max_power_mw")
    require(
        limit is None or not isinstance(asked, int | float) or asked <= limit,
        f"cases: {case}: the design's max_power_mw is {asked}, above the scenario's {limit}",
    )


def entries_at(
    points: Sequence[Point], receivers: Sequence[LabelledEntry]
) -> list[list[LabelledEntry]]:
    """Each point's receivers, with its options.

    LABEL.option is for one receiver. A bare option is for all that take one of its values.
    """
    labels = [entry.label for entry in receivers]
    takers: dict[str, list[str]] = {}
    for name in dict.fromkeys(name for point in points for name in point.options):
        label, dot, _ = name.rpartition(".")
        if dot:
            require_choice(f"receiver in {name}:", label, labels)
        values = {repr(p.options[name]): p.options[name] for p in points if name in p.options}
        takers[name] = [label] if dot else _takers(name, list(values.values()), receivers)
    built: dict[str, LabelledEntry] = {}

    def changed(entry: LabelledEntry, options: Mapping[str, object]) -> LabelledEntry:
        own = {k.rpartition(".")[2]: v for k, v in options.items() if entry.label in takers[k]}
        if (key := repr((entry.label, own))) not in built:
            built[key] = entry.with_options(own)
        return built[key]

    return [[changed(entry, point.options) for entry in receivers] for point in points]


def _takers(name: str, values: list[object], receivers: Sequence[LabelledEntry]) -> list[str]:
    refusals = {}
    for entry in receivers:
        require(
            name not in entry.settings,
            f"{entry.label} sets {name}, which is also swept; leave it out of that entry, or sweep "
            f"it for another receiver alone, as LABEL.{name}",
        )
        reasons = [_refusal(entry, name, value) for value in values]
        if all(reasons):
            refusals[entry.label] = reasons[0]
    takers = [entry.label for entry in receivers if entry.label not in refusals]
    if not takers:
        try:
            require_choice("scenario setting", name, SCENARIO_SETTINGS)
        except InputError as error:
            unknown = str(error).partition("; expected")[0]
            reason = next(iter(refusals.values()))
            raise InputError(f"{unknown}, and no receiver takes it: {reason}") from None
    if refusals:
        warn(f"{name} does not apply to {', '.join(refusals)}, which will run without it")
    return takers


def _refusal(entry: LabelledEntry, name: str, value: object) -> str | None:
    try:
        entry.with_options({name: value})
    except InputError as error:
        return str(error)
    return None
