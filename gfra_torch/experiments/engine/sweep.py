"""Running a sweep chunk by chunk, so that it can stop, resume and spread over workers."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from gfra_torch import __version__
from gfra_torch.core.errors import plain_numbers, warn
from gfra_torch.core.limits import require_work_space
from gfra_torch.experiments.engine.executors import Executor, executor
from gfra_torch.experiments.engine.growth import grown, judge
from gfra_torch.experiments.engine.ledger import RECORD, Cell, Ledger, load_ledger
from gfra_torch.experiments.engine.remaining import next_chunk, wanted_for
from gfra_torch.experiments.engine.saver import Saver, require_nothing_overwritten
from gfra_torch.experiments.metrics.tally import Tally
from gfra_torch.experiments.windows.experiment import Experiment
from gfra_torch.experiments.windows.results import Results, results_of
from gfra_torch.experiments.windows.window_job import Job
from gfra_torch.io.folders import claimed
from gfra_torch.io.paths import PathLike, as_path
from gfra_torch.runtime.backend import Backend, require_backend
from gfra_torch.runtime.precision import needs_double


class _Submitted(NamedTuple):
    """A chunk on its way, and the probes of the receivers that have none yet."""

    point: int
    chunk: int
    tallies: Callable[[], dict[int, Tally]]
    probes: Callable[[], dict[int, Tensor]]


@plain_numbers
def evaluate(
    experiment: Experiment,
    out: PathLike | None = None,
    *,
    device: str = "cpu",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    backend: Backend = "auto",
    work_mib: float | None = None,
    outlook: Callable[[float], None] | None = None,
) -> Results:
    """Run a sweep. Chunks are added in order, so stops, resumes and workers change no count.

    Args:
        out: A folder for the state, results.csv, settings.yaml and the figures. If it holds part
            of this sweep, such as fewer receivers, points or windows, only the rest runs.
        device: Where the receivers run.
        workers: Run on a local Dask cluster of this many processes.
        scheduler: Run on the Dask cluster at this address.
        progress: Called with the windows that are settled and their total.
        backend: For each receiver whose entry names none.
        work_mib: Each receiver's work space in MiB, in place of its `work_bytes`.
        outlook: A long sweep writes its CSV and figures to `out` early, and again now and then.
            Each time, this is called with the seconds that are likely to be left.
    """
    require_backend(backend)
    require_work_space(work_mib)
    for point in experiment.points:  # finds what cannot run before any work
        observation = point.scenario.sample(1, experiment.seed).observation
        needs_double(observation)
        for entry in experiment.entrants:
            entry.require_supported(observation)
    record = {
        "identity": experiment.identity(),
        "figures": experiment.figures,
        "version": __version__,
        "probed_by": __version__,
    }
    ledger = Ledger(record, [{} for _ in experiment.points])
    report = progress or (lambda *_: None)
    job = Job(experiment, str(device), backend, work_mib)
    if out is None:
        with executor(job, workers, scheduler) as pool:
            deque(_run(experiment, ledger, pool, report, probed=False), 0)
        return results_of(ledger)

    from gfra_torch.experiments.windows.report import (  # loads Matplotlib
        InterimReports,
        write_report,
    )

    folder = as_path(out)
    with claimed(folder, "sweep"):
        saved = load_ledger(folder) if (folder / RECORD).exists() else None
        if saved is None:
            require_nothing_overwritten(folder, experiment.figures)
        else:
            ledger = grown(saved, ledger, experiment, folder)
        is_new = saved is None or saved.record["identity"] != record["identity"]
        saver = Saver(folder, experiment, ledger, is_new)
        with executor(job, workers, scheduler) as pool:
            _require_same_work(experiment, ledger, pool, folder)
            interim = InterimReports(experiment, ledger, folder, outlook)
            try:
                for index in _run(experiment, ledger, pool, report, probed=True):
                    saver.changed(index)
                    interim.after_chunk()
            finally:
                saver.flush()
        saver.write_settings()
        results = results_of(ledger)
        write_report(results, folder)
    return results


def _require_same_work(
    experiment: Experiment, ledger: Ledger, pool: Executor, folder: Path
) -> None:
    """Run the saved probes again, before any saved count is used."""
    waiting = []
    for point, cells in enumerate(ledger.cells):
        if saved := {place: cell.probe for place, cell in cells.items() if cell.probe is not None}:
            waiting.append(pool.submit(partial(Job.compare, point=point, saved=saved)))
    judge(ledger, [verdicts() for verdicts in waiting], experiment, folder)
    if (version := ledger.record["version"]) != __version__:
        unfinished = any(next_chunk(experiment, cells) is not None for cells in ledger.cells)
        warn(
            f"{folder} was {'begun' if unfinished else 'run'} by gfra_torch {version}, and its "
            f"counts stay that version's; for those of {__version__} alone, choose another folder"
        )


def _run(
    experiment: Experiment,
    ledger: Ledger,
    pool: Executor,
    progress: Callable[[int, int], None],
    probed: bool,
) -> Iterator[int]:
    """Add chunk after chunk to the ledger, and yield each time the point that changed."""

    def windows_settled(point: int) -> int:
        chunk = next_chunk(experiment, ledger.cells[point])
        return experiment.num_windows if chunk is None else chunk * experiment.chunk_windows

    def turns() -> Iterator[tuple[int, int]]:
        """Every point's first chunk, then twice as many, and so on: a whole picture comes early."""
        begin, end = 0, 1
        while experiment.chunk_size(begin):
            for point in range(len(ledger.cells)):
                chunk = begin
                while (first := next_chunk(experiment, ledger.cells[point])) is not None:
                    chunk = max(chunk, first)
                    if chunk >= end or not experiment.chunk_size(chunk):
                        break
                    yield point, chunk
                    chunk += 1
            begin, end = end, 2 * end

    def submitted() -> Iterator[_Submitted]:
        asked = [{p for p, cell in c.items() if cell.probe is not None} for c in ledger.cells]
        for point, chunk in turns():
            wanted = wanted_for(experiment, ledger.cells[point], chunk)
            new = [place for place in wanted if probed and place not in asked[point]]
            asked[point].update(new)
            yield _Submitted(
                point,
                chunk,
                tallies=pool.submit(partial(_run_chunk, point, chunk, wanted)),
                probes=pool.submit(partial(Job.record, point=point, wanted=new)) if new else dict,
            )

    settled = list(map(windows_settled, range(len(ledger.cells))))
    queue = deque[_Submitted]()
    upcoming = submitted()
    while True:
        progress(sum(settled), experiment.num_windows * len(settled))
        queue.extend(itertools.islice(upcoming, max(0, pool.capacity() - len(queue))))
        if not queue:
            return
        point, chunk, tallies, probes = queue.popleft()
        cells = dict(ledger.cells[point])
        if not (wanted := wanted_for(experiment, cells, chunk)):  # it has reached its errors since
            continue
        counted = tallies()
        answers = probes()
        for place in wanted:
            cell = cells.get(place, Cell()).plus(counted[place], experiment.chunk_windows)
            cells[place] = replace(cell, probe=answers.get(place, cell.probe))
        ledger.cells[point] = cells  # one assignment, so that Ctrl-C cannot half count a chunk
        settled[point] = windows_settled(point)
        yield point


def _run_chunk(point: int, chunk: int, wanted: list[int], job: Job) -> dict[int, Tally]:
    return job.run(point, chunk, wanted)
