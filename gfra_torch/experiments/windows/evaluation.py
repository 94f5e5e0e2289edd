"""Running an `Experiment`."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import torch

from gfra_torch.core.errors import plain_numbers
from gfra_torch.core.limits import MAX_BYTES, WORK_BYTES, require_work_space, work_space
from gfra_torch.experiments.engine.ledger import HEADER, load_header
from gfra_torch.experiments.engine.sweep import run_job
from gfra_torch.experiments.windows.experiment import Experiment
from gfra_torch.experiments.windows.results import Results, results_of
from gfra_torch.experiments.windows.window_job import WindowJob
from gfra_torch.io.paths import PathLike, as_path
from gfra_torch.runtime.execution import BackendName, require_backend
from gfra_torch.runtime.precision import needs_double
from gfra_torch.simulation.scenario import Scenario

# A chunk shares one draw of the pilots, and a point's rates should rest on several such draws.
_LEAST_CHUNKS = 8
_MOST_CHUNK_WINDOWS = 1024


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
        work_mib: Each receiver's work space in MiB, in place of the device's.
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
    folder = None if out is None else as_path(out)
    if experiment.chunk_windows is None:
        size = _chunk_windows(experiment, folder, device)
        if size != experiment.windows_in_a_chunk:
            experiment = dataclasses.replace(experiment, chunk_windows=size)
    job = WindowJob(experiment, str(device), backend, work_mib)
    return results_of(run_job(job, folder, workers, scheduler, progress, outlook))


def _chunk_windows(experiment: Experiment, folder: Path | None, device: str) -> int:
    """That of the folder's sweep, so that it goes on from any device. For a new sweep on a GPU, the
    CPU's size is doubled for as long as the chunk fits."""
    if folder is not None and (folder / HEADER).exists():
        return load_header(folder).identity.chunk_windows
    size = experiment.windows_in_a_chunk
    space = work_space(torch.device(device)) if str(device).startswith("cuda") else WORK_BYTES
    if space == WORK_BYTES:
        return size
    most = min(_MOST_CHUNK_WINDOWS, (experiment.num_windows or 0) // _LEAST_CHUNKS)
    for point in experiment.points:
        observation = point.scenario.sample(1, experiment.seed).observation
        # The largest array of any receiver has a waveform in double precision for each column.
        waveforms = 2 * observation.received.nbytes * observation.codebook.num_columns
        most = min(most, space // waveforms)
        if isinstance(point.scenario, Scenario):
            most = min(most, int(MAX_BYTES / (2 * point.scenario.bytes_per_window)))
    while 2 * size <= most:
        size *= 2
    return size
