"""Running an `Experiment`."""

from collections.abc import Callable

from gfra_torch.core.errors import plain_numbers
from gfra_torch.core.limits import require_work_space
from gfra_torch.experiments.engine.sweep import run_job
from gfra_torch.experiments.windows.experiment import Experiment
from gfra_torch.experiments.windows.results import Results, results_of
from gfra_torch.experiments.windows.window_job import WindowJob
from gfra_torch.io.paths import PathLike, as_path
from gfra_torch.runtime.execution import BackendName, require_backend
from gfra_torch.runtime.precision import needs_double


@plain_numbers
def evaluate(
    experiment: Experiment,
    out: PathLike | None = None,
    *,
    device: str = "cpu",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    backend: BackendName = "auto",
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

    Example:
        >>> import gfra_torch as gfra
        >>> scenario = gfra.Scenario(num_aps=8, num_ues=40, num_active=4)
        >>> experiment = gfra.Experiment(["evidence", "mmse-genie"], scenario, num_windows=8)
        >>> results = gfra.evaluate(experiment)
        >>> [(row["receiver"], row["windows"]) for row in results.rows]
        [('evidence', 8), ('mmse-genie', 8)]
    """
    require_backend(backend)
    require_work_space(work_mib)
    # This finds what cannot run before any work.
    for point, entries in zip(experiment.points, experiment.entries, strict=True):
        observation = point.scenario.sample(1, experiment.seed).observation
        needs_double(observation)
        for entry in entries:
            entry.require_supported(observation)
    job = WindowJob(experiment, str(device), backend, work_mib)
    folder = None if out is None else as_path(out)
    return results_of(run_job(job, folder, workers, scheduler, progress, outlook))
