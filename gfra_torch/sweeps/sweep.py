"""Running a sweep chunk by chunk, so that it can stop, resume and spread over workers."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from gfra_torch import __version__
from gfra_torch.errors import InputError, require
from gfra_torch.files.comparison import first_difference
from gfra_torch.files.paths import PathLike, require_writable_folder
from gfra_torch.files.settings_file import write_settings
from gfra_torch.kernel.precision import needs_double
from gfra_torch.metrics.tally import Tally
from gfra_torch.sweeps.executors import Executor, Pending, executor
from gfra_torch.sweeps.experiment import Experiment
from gfra_torch.sweeps.job import Job
from gfra_torch.sweeps.results import RECORD, Results, load_results, save_point, save_record

_SAVE_EVERY_SECONDS = 1.0


def evaluate(
    experiment: Experiment,
    out: PathLike | None = None,
    *,
    device: str = "cpu",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Run a sweep. Chunks are added in order, so stops, resumes and workers change no count.

    Args:
        out: A folder for the state, results.csv, settings.yaml and the figures. If it holds part
            of the same sweep, the sweep goes on from there.
        device: Where the receivers run.
        workers: Run on a local Dask cluster of this many processes.
        scheduler: Run on the Dask cluster at this address.
        progress: Called with the windows that are settled and their total.
    """
    for point in experiment.points:  # finds a scenario beyond the limits before any work
        needs_double(point.scenario.sample(1, experiment.seed).observation)
    record = {
        "identity": experiment.identity(),
        "figures": experiment.figures,
        "version": __version__,
    }
    results = Results(record, [{} for _ in experiment.points])
    folder = None if out is None else Path(out)
    with _claimed(folder, results), executor(Job(experiment, device), workers, scheduler) as pool:
        saver = _Saver(folder, experiment, results)
        try:
            for index in _run(experiment, results, pool, progress or (lambda *_: None)):
                saver.changed(index)
        finally:
            saver.flush()
        if folder is not None:
            from gfra_torch.sweeps.report import write_report  # loads Matplotlib

            save_record(folder, results.record)
            write_report(results, folder)
    return results


def _run(
    experiment: Experiment, results: Results, pool: Executor, progress: Callable[[int, int], None]
) -> Iterator[int]:
    """Add chunk after chunk to the results, and yield each time the point that changed."""
    running = [_running(experiment, tallies) for tallies in results.tallies]
    settled = [
        _windows_run(tallies) if wanted else experiment.num_windows
        for tallies, wanted in zip(results.tallies, running, strict=True)
    ]

    def submitted() -> Iterator[tuple[int, Pending]]:
        for point, tallies in enumerate(results.tallies):
            chunk = _windows_run(tallies) // experiment.chunk_windows
            while running[point] and experiment.chunk_size(chunk):
                yield point, pool.submit(point, chunk, running[point])
                chunk += 1

    queue, upcoming = deque[tuple[int, Pending]](), submitted()
    while True:
        progress(sum(settled), experiment.num_windows * len(settled))
        queue.extend(itertools.islice(upcoming, max(0, pool.capacity() - len(queue))))
        if not queue:
            return
        point, wait = queue.popleft()
        if not running[point]:  # submitted before the point reached its errors
            continue
        old, new = results.tallies[point], wait()
        # One assignment, so that Ctrl-C cannot leave a chunk half counted.
        results.tallies[point] = old | {
            i: old[i] + new[i] if old else new[i] for i in running[point]
        }
        running[point] = _running(experiment, results.tallies[point])
        settled[point] = (
            _windows_run(results.tallies[point]) if running[point] else experiment.num_windows
        )
        yield point


def _windows_run(tallies: dict[int, Tally]) -> int:
    return max((tally.num_windows for tally in tallies.values()), default=0)


def _running(experiment: Experiment, tallies: dict[int, Tally]) -> list[int]:
    """The receivers that go on at a point. A genie has no errors, and stays for the others."""
    everyone, limit = list(range(len(experiment.entrants))), experiment.max_errors
    if _windows_run(tallies) >= experiment.num_windows:
        return []
    genies = [place for place in everyone if not experiment.entrants[place].detects]
    if not tallies or limit is None or genies == everyone:
        return everyone
    others = [i for i in everyone if i not in genies]
    short = [i for i in others if tallies[i].misses_at(experiment.false_alarm) < limit]
    return sorted(short + genies) if short else []


class _Saver:
    """Writes changed points, at most once a second. Nothing is written before the first chunk."""

    def __init__(self, folder: Path | None, experiment: Experiment, results: Results) -> None:
        self.folder, self.experiment, self.results = folder, experiment, results
        self.unsaved: set[int] = set()
        self.due = 0.0

    def changed(self, point: int) -> None:
        self.unsaved.add(point)
        if time.monotonic() >= self.due:
            self.flush()

    def flush(self) -> None:
        if self.folder is None or not self.unsaved:
            return
        if not (self.folder / RECORD).exists():
            save_record(self.folder, self.results.record)
        if not (self.folder / "settings.yaml").exists():
            write_settings(self.folder / "settings.yaml", self.experiment.settings())
        for point in self.unsaved:
            save_point(self.folder, point, self.results.tallies[point])
        self.unsaved, self.due = set(), time.monotonic() + _SAVE_EVERY_SECONDS


@contextmanager
def _claimed(folder: Path | None, results: Results) -> Iterator[None]:
    """Lock the folder and load what it holds of this sweep. Leave nothing if nothing was saved."""
    if folder is None:
        yield
        return
    require_writable_folder(folder)
    state = folder / RECORD.parent
    made = [path for path in (state, *state.parents) if not path.exists()]
    state.mkdir(parents=True, exist_ok=True)
    lock = FileLock(state / "lock", blocking=False)
    try:
        with lock:
            try:
                _load_into(results, folder)
                yield
            finally:
                if not (folder / RECORD).exists():
                    with suppress(OSError):
                        (state / "lock").unlink()
                        for path in made:
                            path.rmdir()
    except Timeout as error:
        raise InputError(f"another sweep is running in {folder}") from error


def _load_into(results: Results, folder: Path) -> None:
    if not (folder / RECORD).exists():
        drawn = [f"{name}.{kind}" for name in results.record["figures"] for kind in ("png", "pdf")]
        for name in ("results.csv", "settings.yaml", *drawn, "state/point-0000.npz"):
            require(
                not (folder / name).exists(),
                f"{folder / name} is not from a saved sweep and would be overwritten; "
                "choose another folder",
            )
        return
    saved = load_results(folder)
    difference = first_difference(saved.identity, results.identity)
    require(
        difference is None,
        f"{folder} holds a sweep with other settings ({difference}); choose another folder, "
        "or delete this one",
    )
    results.tallies = saved.tallies
