"""Running a job chunk by chunk, so that it can stop, resume and spread over workers."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import methodcaller
from pathlib import Path
from typing import Generic

from torch import Tensor

from gfra_torch.core.errors import require
from gfra_torch.experiments.engine.executors import Executor, executor
from gfra_torch.experiments.engine.growth import grown, judge
from gfra_torch.experiments.engine.job import Job, next_chunk, seconds_left, wanted_for
from gfra_torch.experiments.engine.ledger import HEADER, C, Cell, Header, Ledger, load_ledger
from gfra_torch.experiments.results import Results
from gfra_torch.io.paths import claimed

_SAVE_EVERY_SECONDS = 1.0
# Reports come after this long at the earliest, and then at twice the time, up to the second apart.
_FIRST_SECONDS, _MOST_SECONDS = 20.0, 300.0


class Saver(Generic[C]):
    """Writes changed points, at most once a second. Nothing is written before the first chunk.

    Args:
        is_described: The folder's settings.yaml, if it has one, is for these same counts.
    """

    def __init__(
        self,
        folder: Path,
        ledger: Ledger[C],
        write_settings: Callable[[Path], None],
        is_described: bool,
    ) -> None:
        self.folder = folder
        self.ledger = ledger
        self.write_settings = write_settings
        self.is_described = is_described
        self.has_header = False
        self.unsaved: set[int] = set()
        self.due = 0.0

    def changed(self, point: int) -> None:
        """Note that a point has another chunk."""
        self.unsaved.add(point)
        if time.monotonic() >= self.due:
            self.flush()

    def flush(self) -> None:
        """Write the points that have changed."""
        if not self.unsaved:
            return
        self.describe()
        for point in self.unsaved:
            self.ledger.save_point(self.folder, point)
        self.unsaved = set()
        self.due = time.monotonic() + _SAVE_EVERY_SECONDS

    def describe(self) -> None:
        """Write the header and settings.yaml, once."""
        if self.has_header:
            return
        self.ledger.save_header(self.folder)
        if not (self.is_described and (self.folder / "settings.yaml").exists()):
            self.write_settings(self.folder / "settings.yaml")
        self.has_header = True


class InterimReports(Generic[C]):
    """Writes a running sweep's report as soon as every point has counts, and then ever less often.

    Args:
        outlook: As for `evaluate`.
    """

    def __init__(
        self,
        job: Job[C],
        ledger: Ledger[C],
        write: Callable[[], None],
        outlook: Callable[[float], None] | None,
    ) -> None:
        self.job = job
        self.ledger = ledger
        self.write = write
        self.outlook = outlook
        self.due = time.monotonic() + _FIRST_SECONDS
        self.start: tuple[float, float] | None = None

    def after_chunk(self) -> None:
        """Report, if it is time."""
        now = time.monotonic()
        if self.start is None:  # the first chunk's time is mostly that of loading and compiling
            self.start = now, self._counted()
        if now < self.due or not (left := seconds_left(self.job, self.ledger)):
            return
        elapsed, counted = now - self.start[0], self._counted() - self.start[1]
        if counted <= 0:
            return
        self.write()
        self.due = time.monotonic() + min(max(elapsed, _FIRST_SECONDS), _MOST_SECONDS)
        if self.outlook is not None:
            self.outlook(left * elapsed / counted)

    def _counted(self) -> float:
        return sum(tally.seconds for point in self.ledger.tallies for tally in point.values())


@dataclass(frozen=True)
class _Submitted(Generic[C]):
    """A chunk on its way, and the probes of the receivers that have none yet."""

    point: int
    chunk: int
    tallies: Callable[[], dict[int, C]]
    probes: Callable[[], dict[int, Tensor]]


def run_job(
    job: Job[C],
    header: Header,
    results_type: type[Results[C]],
    write_settings: Callable[[Path], None],
    folder: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    outlook: Callable[[float], None] | None = None,
) -> Results[C]:
    """Run what the folder lacks of a job. `evaluate` has the later arguments' meanings.

    Args:
        write_settings: Writes the file that runs it again.
    """
    ledger = Ledger[C](header, [{} for _ in job.identity.points])
    report = progress or (lambda *_: None)

    def results() -> Results[C]:
        return results_type(ledger.header, ledger.tallies)

    if folder is None:
        with executor(job, workers, scheduler) as pool:
            deque(_run(job, ledger, pool, report, probed=False), 0)
        return results()
    with claimed(folder, "sweep"):
        is_described = False
        if (folder / HEADER).exists():
            saved = load_ledger(folder, header.job, results_type.counts_of)
            ledger = grown(saved, job, header, folder)
            is_described = saved.header.identity == job.identity
        else:
            _require_nothing_overwritten(folder, results_type.file_names(header))
        saver = Saver(folder, ledger, write_settings, is_described)
        with executor(job, workers, scheduler) as pool:
            _require_same_work(job, ledger, pool, folder)
            interim = InterimReports(job, ledger, lambda: results().write(folder), outlook)
            try:
                for point in _run(job, ledger, pool, report, probed=True):
                    saver.changed(point)
                    interim.after_chunk()
            finally:
                saver.flush()
        saver.describe()
        finished = results()
        finished.write(folder)
    return finished


def _require_nothing_overwritten(folder: Path, reports: list[str]) -> None:
    for name in (*reports, "settings.yaml", "state/point-0000.npz"):
        require(
            not (folder / name).exists(),
            f"{folder / name} is not from a saved sweep and would be overwritten; "
            "choose another folder",
        )


def _require_same_work(job: Job[C], ledger: Ledger[C], pool: Executor[C], folder: Path) -> None:
    """Run the saved probes again, before any saved count is used."""
    waiting = []
    for point, cells in enumerate(ledger.cells):
        if saved := {place: cell.probe for place, cell in cells.items() if cell.probe is not None}:
            waiting.append(pool.submit(methodcaller("compare", point, saved)))
    judge(ledger, [verdicts() for verdicts in waiting], job, folder)


def _run(
    job: Job[C],
    ledger: Ledger[C],
    pool: Executor[C],
    progress: Callable[[int, int], None],
    probed: bool,
) -> Iterator[int]:
    """Add chunk after chunk to the ledger, and yield each time the point that changed."""
    identity = job.identity
    points = range(len(identity.points))

    def windows_done(point: int) -> int:
        chunk = next_chunk(job, ledger, point)
        return identity.size(point) if chunk is None else chunk * identity.chunk_windows

    def turns() -> Iterator[tuple[int, int]]:
        """Every point's first chunk, then twice as many, and so on: a whole picture comes early."""
        begin, end = 0, 1
        while any(identity.chunk_size(point, begin) for point in points):
            for point in points:
                chunk = begin
                while (first := next_chunk(job, ledger, point)) is not None:
                    chunk = max(chunk, first)
                    if chunk >= end or not identity.chunk_size(point, chunk):
                        break
                    yield point, chunk
                    chunk += 1
            begin, end = end, 2 * end

    def submitted() -> Iterator[_Submitted[C]]:
        asked = [{p for p, cell in c.items() if cell.probe is not None} for c in ledger.cells]
        for point, chunk in turns():
            wanted = wanted_for(job, ledger, point, chunk)
            new = [place for place in wanted if probed and place not in asked[point]]
            asked[point].update(new)
            yield _Submitted(
                point,
                chunk,
                tallies=pool.submit(methodcaller("run", point, chunk, wanted)),
                probes=pool.submit(methodcaller("record", point, new)) if new else dict,
            )

    done = list(map(windows_done, points))
    queue = deque[_Submitted[C]]()
    upcoming = submitted()
    while True:
        progress(sum(done), sum(map(identity.size, points)))
        queue.extend(itertools.islice(upcoming, max(0, pool.capacity() - len(queue))))
        if not queue:
            return
        work = queue.popleft()
        point, chunk = work.point, work.chunk
        cells = dict(ledger.cells[point])
        if not (wanted := wanted_for(job, ledger, point, chunk)):  # it has its errors by now
            continue
        counted = work.tallies()
        answers = work.probes()
        for place in wanted:
            cell = cells.get(place, Cell()).plus(counted[place], identity.chunk_windows)
            cells[place] = replace(cell, probe=answers.get(place, cell.probe))
        ledger.cells[point] = cells  # one assignment, so that Ctrl-C cannot half count a chunk
        done[point] = windows_done(point)
        yield point
