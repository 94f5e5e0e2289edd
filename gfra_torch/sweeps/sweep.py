"""Running a sweep chunk by chunk, so that it can stop, resume and spread over workers."""

import itertools
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from gfra_torch import __version__
from gfra_torch.errors import InputWarning, plain_numbers, require
from gfra_torch.files.arrays.named import write_arrays
from gfra_torch.files.comparison import first_difference
from gfra_torch.files.fingerprint import fingerprint
from gfra_torch.files.folders import claimed
from gfra_torch.files.paths import PathLike, as_path
from gfra_torch.files.plan import Plan
from gfra_torch.files.settings_file import with_absolute_paths, write_settings
from gfra_torch.kernel.precision import needs_double
from gfra_torch.metrics.tally import Tally
from gfra_torch.sweeps.executors import Executor, Pending, executor
from gfra_torch.sweeps.experiment import Experiment
from gfra_torch.sweeps.job import Job
from gfra_torch.sweeps.results import RECORD, Results, load_results, save_point, save_record
from gfra_torch.tensors import numeric

_SAVE_EVERY_SECONDS = 1.0


@plain_numbers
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
    folder = None if out is None else as_path(out)
    with ExitStack() as stack:
        if folder is not None:
            stack.enter_context(claimed(folder, "sweep"))
            _load_into(results, experiment, folder)
        pool = stack.enter_context(executor(Job(experiment, str(device)), workers, scheduler))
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
            write_settings(
                self.folder / "settings.yaml",
                with_absolute_paths(self.experiment.settings(partial(_stored, self.folder))),
            )
        for point in self.unsaved:
            save_point(self.folder, point, self.results.tallies[point])
        self.unsaved, self.due = set(), time.monotonic() + _SAVE_EVERY_SECONDS


def _stored(folder: Path, name: str, value: Any) -> str:
    """Save an array that a setting was given as, so that the saved settings can name a file."""
    path = folder.absolute() / "inputs" / f"{name}-{fingerprint(value)[:8]}.npz"
    if isinstance(value, Plan):
        value.save(path)
        return str(path)
    if not isinstance(value, Mapping):
        value = dict(zip(("a", "tau"), value, strict=True)) if name == "paths" else {name: value}
    write_arrays(
        path, {key: numeric(key, part).detach().cpu().numpy() for key, part in value.items()}
    )
    return str(path)


def _load_into(results: Results, experiment: Experiment, folder: Path) -> None:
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
    if saved.record["format_version"] == 1:  # it recorded no code, so none can be compared
        if _without_code(results.identity) != results.identity:
            _warn(
                f"{folder} is from a release that did not record your own classes' code; it is "
                "taken to be the same"
            )
        difference = first_difference(saved.identity, _without_code(results.identity))
    else:
        difference = first_difference(saved.identity, results.identity)
    require(
        difference is None,
        f"{folder} holds a sweep with other settings ({difference}); choose another folder, "
        "or delete this one",
    )
    results.tallies = saved.tallies
    if (version := saved.record["version"]) != __version__:
        results.record["version"] = version
        unfinished = any(_running(experiment, tallies) for tallies in saved.tallies)
        _warn(
            f"{folder} was {'begun' if unfinished else 'run'} by gfra_torch {version}, and its "
            f"counts stay that version's; for those of {__version__} alone, choose another folder"
        )


def _without_code(value: Any) -> Any:
    if isinstance(value, dict):
        return {k: _without_code(v) for k, v in value.items() if k != "code or attributes"}
    return [_without_code(item) for item in value] if isinstance(value, list) else value


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=5)
