"""Taking over a saved sweep's counts, for the same experiment or for one that has grown."""

import itertools
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gfra_torch import __version__
from gfra_torch.core.errors import InputError, require, warn
from gfra_torch.experiments.engine.job import Job, unfinished
from gfra_torch.experiments.engine.ledger import (
    C,
    Cell,
    Header,
    Identity,
    Ledger,
    PointIdentity,
    ReceiverIdentity,
)
from gfra_torch.io.identity import first_difference
from gfra_torch.io.probe import Verdict


def other_settings(folder: Path, difference: str) -> InputError:
    """The refusal of a saved sweep."""
    return InputError(
        f"{folder} holds a sweep with other settings ({difference}); it can take more receivers, "
        "points or windows, and for anything else, choose another folder"
    )


def grown(saved: Ledger[C], job: Job[C], header: Header, folder: Path) -> Ledger[C]:
    """The job's ledger with all saved cells in it. A sweep that would lose one is refused."""
    old = saved.header.identity
    new = job.identity
    try:
        _require_same_chunks(saved, job)
        receivers = _matched_receivers(saved.header, job)
        points = _matched_points(old.points, job)
        for point, kept in zip(points, saved.cells, strict=True):
            if any(cell.num_windows > new.size(point) for cell in kept.values()):
                _require_same(old.num_windows, new.num_windows, "num_windows")
    except _Differs as difference:
        raise other_settings(folder, str(difference)) from None
    # Genies alone run to the last window, but beside a detector they stop when that does.
    genies_stop = new.max_errors and _detect(new) and not _detect(old)
    cells: list[dict[int, Cell[C]]] = [{} for _ in new.points]
    for point, kept in zip(points, saved.cells, strict=True):
        for place, cell in kept.items():
            if genies_stop:
                cell = Cell(probe=cell.probe)
            elif cell.num_windows != new.size(point):
                cell = replace(cell, tail=None)
            cells[point][receivers[place]] = cell
    slots = {
        "points": _slots(points, saved.header.point_slots, len(new.points)),
        "receivers": _slots(receivers, saved.header.receiver_slots, len(new.receivers)),
    }
    ledger = Ledger(replace(header, version=saved.header.version, slots=slots), cells)
    # Nothing is added to counts that have no probe: where they would grow, they start anew.
    for point, own in enumerate(cells):
        while stale := [
            p for p in unfinished(job, ledger, point) if p in own and own[p].probe is None
        ]:
            for place in stale:
                del own[place]
    return ledger


def judge(
    ledger: Ledger[C], verdicts: Sequence[dict[int, Verdict]], job: Job[C], folder: Path
) -> None:
    """Counts from receivers that answer differently are never added. A changed receiver is refused,
    unless the change may be an upgrade's and its counts are finished."""

    def found(wanted: Verdict) -> str:
        places = {place for each in verdicts for place in each if each[place] is wanted}
        return ", ".join(job.identity.receivers[place].label for place in sorted(places))

    version = ledger.header.version
    if changed := found(Verdict.OTHER):
        if version == __version__:
            raise other_settings(folder, f"{changed} gave other scores on the same windows")
        # A probe may miss a change at one point that it shows at another.
        others = {place for each in verdicts for place in each if each[place] is Verdict.OTHER}
        require(
            not any(others & set(unfinished(job, ledger, n)) for n in range(len(ledger.cells))),
            f"{changed} gave other scores in gfra_torch {version}, so nothing can be added to "
            f"those counts in {folder}; choose another folder. gfra eval --redraw still opens it",
        )
        warn(f"{changed} gave other scores in gfra_torch {version}; {folder} keeps those counts")
    if random := found(Verdict.UNSURE):
        warn(f"{random} gives random or erratic scores, and is taken to be as in {folder}")
    unprobed = {place for own in ledger.cells for place in own if own[place].probe is None}
    if labels := ", ".join(job.identity.receivers[place].label for place in sorted(unprobed)):
        warn(
            f"{folder} holds no probe of {labels}, whose finished counts stay those of gfra_torch "
            f"{version}; for those of {__version__}, choose another folder"
        )


class _Differs(Exception):
    pass


def _require_same(old: object, new: object, name: str) -> None:
    if difference := first_difference(old, new, name):
        raise _Differs(difference)


def _require_same_chunks(saved: Ledger[C], job: Job[C]) -> None:
    """Each cell must hold the first chunks of what a fresh run would count."""
    old = saved.header.identity
    new = job.identity
    _require_same(old.seed, new.seed, "seed")
    _require_same(old.chunk_windows, new.chunk_windows, "chunk_windows")
    _require_same(old.drawn_on or "cpu", new.drawn_on or "cpu", "the device that draws")
    if new.max_errors is None:
        return
    _require_same(old.false_alarm, new.false_alarm, "false_alarm")
    lower = old.max_errors is None or old.max_errors > new.max_errors
    if (lower or old.errors != new.errors) and any(
        job.errors(tally) >= new.max_errors
        for tallies in saved.tallies
        for place, tally in tallies.items()
        if old.receivers[place].detects
    ):
        _require_same(old.errors or "misses", new.errors or "misses", "errors")
        _require_same(old.max_errors, new.max_errors, "max_errors")


def _matched_receivers(saved: Header, job: Job[C]) -> list[int]:
    """Each saved receiver's new place: by its label, or else where only the label has changed."""
    old = saved.identity.receivers

    def difference(entry: ReceiverIdentity, place: int) -> str | None:
        was, now = job.upgraded(entry, place, saved.format_version), job.identity.receivers[place]
        return first_difference(was.stored(), replace(now, label=was.label).stored(), "receivers")

    labels = [entry.label for entry in job.identity.receivers]
    free = [place for place, label in enumerate(labels) if all(e.label != label for e in old)]
    places = []
    for entry in old:
        if entry.label in labels:
            places.append(labels.index(entry.label))
            if found := difference(entry, places[-1]):
                raise _Differs(f"{entry.label}: {found}")
        elif same := [place for place in free if difference(entry, place) is None]:
            places.append(free.pop(free.index(same[0])))
        else:
            raise _Differs(f"it has the receiver {entry.label}, which this one lacks")
    return places


def _matched_points(old: Sequence[PointIdentity], job: Job[C]) -> list[int]:
    """Each saved point's new place: that of the same scenario, whatever is swept to reach it."""
    new = job.identity.points
    free: dict[str, list[int]] = {}
    for place, point in enumerate(new):
        free.setdefault(_key(job.counted(point)), []).append(place)
    places = []
    for point in old:
        if same := free.get(_key(job.counted(point))):
            own_case = [place for place in same if new[place].case == point.case]
            places.append(same.pop(same.index((own_case or same)[0])))
            continue
        for other in new:
            if (other.case, other.swept) == (point.case, point.swept):
                _require_same(job.counted(point), job.counted(other), "settings")
        words = [point.case, *(f"{name} = {value}" for name, value in point.swept.items())]
        if not any(words):
            _require_same(job.counted(point), job.counted(new[0]), "settings")
        raise _Differs(f"it has the point {', '.join(filter(None, words))}, which this one lacks")
    return places


def _key(counted: object) -> str:
    """The same text for 20 and for 20.0."""
    return json.dumps(json.loads(json.dumps(counted), parse_float=_whole_if_it_is), sort_keys=True)


def _whole_if_it_is(text: str) -> float:
    value = float(text)
    return int(value) if value.is_integer() else value


def _detect(identity: Identity) -> bool:
    return any(entry.detects for entry in identity.receivers)


def _slots(places: list[int], taken: Sequence[int], count: int) -> list[int]:
    """The saved slots at their new places, and new ones at the others."""
    kept = dict(zip(places, taken, strict=True))
    unused = itertools.count(max(taken) + 1)
    return [kept[place] if place in kept else next(unused) for place in range(count)]
