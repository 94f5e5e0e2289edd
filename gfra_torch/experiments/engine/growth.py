"""Taking over a saved sweep's counts, for the same experiment or for one that has grown."""

import itertools
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gfra_torch import __version__
from gfra_torch.core.errors import InputError, warn
from gfra_torch.core.plain import Record
from gfra_torch.core.probe import Verdict
from gfra_torch.experiments.engine.ledger import Cell, Ledger
from gfra_torch.experiments.windows import released_sweeps as released
from gfra_torch.experiments.windows.experiment import Experiment
from gfra_torch.io.comparison import first_difference
from gfra_torch.simulation.scenario import OPTIONAL, Scenario


def other_settings(folder: Path, difference: str) -> InputError:
    """The refusal of a saved sweep."""
    return InputError(
        f"{folder} holds a sweep with other settings ({difference}); it can take more receivers, "
        "points or windows, and for anything else, choose another folder"
    )


def grown(saved: Ledger, fresh: Ledger, experiment: Experiment, folder: Path) -> Ledger:
    """The fresh ledger with all saved cells in it. A sweep that would lose one is refused."""
    old = saved.record["identity"]
    new = fresh.record["identity"]
    try:
        _require_more_windows(saved, new)
        receivers = _matched_receivers(saved, new["receivers"], experiment)
        points = _matched_points(old["points"], new["points"])
    except _Differs as difference:
        raise other_settings(folder, str(difference)) from None
    # Genies alone run to the last window, but beside a detector they stop when that does.
    genies_stop = new["max_errors"] and _detect(new) and not _detect(old)
    cells: list[dict[int, Cell]] = [{} for _ in new["points"]]
    for point, kept in zip(points, saved.cells, strict=True):
        for place, cell in kept.items():
            if genies_stop:
                cell = Cell(probe=cell.probe)
            elif cell.num_windows != new["num_windows"]:
                cell = replace(cell, tail=None)
            cells[point][receivers[place]] = cell
    slots = {
        "points": _slots(points, saved.slots("points"), len(new["points"])),
        "receivers": _slots(receivers, saved.slots("receivers"), len(new["receivers"])),
    }
    versions = {k: saved.record[k] for k in ("version", "probed_by") if k in saved.record}
    return Ledger(fresh.record | versions | {"slots": slots}, cells)


def judge(
    ledger: Ledger, verdicts: Sequence[dict[int, Verdict]], experiment: Experiment, folder: Path
) -> None:
    """Refuse saved counts whose probe has changed, and warn of those that it cannot vouch for."""

    def labels(places: set[int]) -> str:
        return ", ".join(experiment.entrants[place].label for place in sorted(places))

    def found(wanted: Verdict) -> str:
        return labels({place for each in verdicts for place in each if each[place] is wanted})

    probed_by = ledger.record["probed_by"]
    if changed := found(Verdict.OTHER):
        if probed_by == __version__:
            raise other_settings(folder, f"{changed} gave other scores on the same windows")
        warn(f"{changed} gave other scores in gfra_torch {probed_by}; {folder} keeps those counts")
    if random := found(Verdict.UNSURE):
        warn(f"{random} gives random or erratic scores, and is taken to be as in {folder}")
    unprobed = {
        place
        for point, cells in zip(experiment.points, ledger.cells, strict=True)
        for place, cell in cells.items()
        if cell.probe is None
        and (experiment.entrants[place].has_own_code or type(point.scenario) is not Scenario)
    }
    if unprobed:
        warn(f"{folder} holds no probe of {labels(unprobed)}, whose code is taken to be the same")
    dated = {
        place
        for cells in ledger.cells
        for place, cell in cells.items()
        if cell.probe is None and released.has_changed(experiment.entrants[place])
    }
    if dated:
        warn(f"{labels(dated)} has been improved since {folder} was begun, which keeps its counts")


class _Differs(Exception):
    pass


def _require_same(old: object, new: object, name: str) -> None:
    if difference := first_difference(old, new, name):
        raise _Differs(difference)


def _require_more_windows(saved: Ledger, new: Record) -> None:
    """Each cell must hold the first chunks of what a fresh run would count."""
    old = saved.record["identity"]
    cells = [(place, cell) for point in saved.cells for place, cell in point.items()]
    names = ["seed", "chunk_windows"]
    if any(cell.num_windows > new["num_windows"] for _, cell in cells):
        names.append("num_windows")
    if new["max_errors"] is not None:
        names.append("false_alarm")
        lower = old["max_errors"] is None or old["max_errors"] > new["max_errors"]
        if lower and any(
            cell.tally.misses_at(new["false_alarm"]) >= new["max_errors"]
            for place, cell in cells
            if cell.tally is not None and old["receivers"][place]["detects"]
        ):
            names.append("max_errors")
    for name in names:
        _require_same(old[name], new[name], name)


def _matched_receivers(saved: Ledger, new: list[Record], experiment: Experiment) -> list[int]:
    """Each saved receiver's new place: by its label, or else where only the label has changed."""
    old = saved.record["identity"]["receivers"]

    def difference(entry: Record, place: int) -> str | None:
        now = new[place]
        if saved.record["format_version"] < 3:
            each = experiment.entrants[place]
            entry, now = released.comparable(entry, released.released_identity(each), each)
        return first_difference(entry, now | {"label": entry["label"]}, "receivers")

    labels = [entry["label"] for entry in new]
    free = [place for place, label in enumerate(labels) if all(e["label"] != label for e in old)]
    places = []
    for entry in old:
        label = entry["label"]
        if label in labels:
            places.append(labels.index(label))
            if found := difference(entry, places[-1]):
                raise _Differs(f"{label}: {found}")
        elif same := [place for place in free if difference(entry, place) is None]:
            places.append(free.pop(free.index(same[0])))
        else:
            raise _Differs(f"it has the receiver {label}, which this one lacks")
    return places


def _matched_points(old: list[Record], new: list[Record]) -> list[int]:
    """Each saved point's new place: that of the same scenario, whatever is swept to reach it."""
    free: dict[str, list[int]] = {}
    for place, point in enumerate(new):
        free.setdefault(_key(point), []).append(place)
    places = []
    for point in old:
        if same := free.get(_key(point)):
            own_case = [place for place in same if new[place]["case"] == point["case"]]
            places.append(same.pop(same.index((own_case or same)[0])))
            continue
        where = point["case"], point["swept"]
        for other in new:
            if (other["case"], other["swept"]) == where:
                _require_same(_counted(point), _counted(other), "settings")
        words = [point["case"], *(f"{name} = {value}" for name, value in point["swept"].items())]
        if not any(words):
            _require_same(_counted(point), _counted(new[0]), "settings")
        raise _Differs(f"it has the point {', '.join(filter(None, words))}, which this one lacks")
    return places


def _counted(point: Record) -> Record:
    """What decides a point's counts. A file may move, or come as an array: its digest counts."""
    scenario = point["scenario"]
    kept = {
        name: value
        for name, value in scenario.items()
        if name != released.CODE
        and ("table" if name == "gain_table" else name) + "_sha256" not in scenario
        and (name not in OPTIONAL or value != Scenario.default(name))
    }
    return {"scenario": kept, "design": point.get("design")}


def _key(point: Record) -> str:
    """The same text for 20 and for 20.0."""
    exact = json.loads(json.dumps(_counted(point)), parse_float=_whole_if_it_is)
    return json.dumps(exact, sort_keys=True)


def _whole_if_it_is(text: str) -> float:
    value = float(text)
    return int(value) if value.is_integer() else value


def _detect(identity: Record) -> bool:
    return any(entry["detects"] for entry in identity["receivers"])


def _slots(places: list[int], taken: list[int], count: int) -> list[int]:
    """The saved slots at their new places, and new ones at the others."""
    kept = dict(zip(places, taken, strict=True))
    unused = itertools.count(max(taken) + 1)
    return [kept[place] if place in kept else next(unused) for place in range(count)]
