"""The jobs by name, and opening what any of them has saved."""

from gfra_torch.core.errors import require_choice
from gfra_torch.core.plain import Untyped
from gfra_torch.experiments.engine.ledger import HEADER, load_header, load_ledger
from gfra_torch.experiments.frames.job import UnsourcedExperiment
from gfra_torch.experiments.occasions.job import Conformance
from gfra_torch.experiments.results import Results
from gfra_torch.experiments.slots.job import TrafficExperiment
from gfra_torch.experiments.study import Study
from gfra_torch.experiments.windows.job import Experiment
from gfra_torch.io.migrations import sweep_state_folder
from gfra_torch.io.paths import PathLike, as_path
from gfra_torch.io.settings_file import read_settings

_STUDIES: tuple[type[Study[Untyped]], ...] = (
    Experiment,
    TrafficExperiment,
    UnsourcedExperiment,
    Conformance,
)
JOBS = {study.results_type.kind: study for study in _STUDIES}


def study_type(job: object) -> type[Study[Untyped]]:
    """The class of a job's settings. Settings that name no job are for windows."""
    job = "windows" if job is None else job
    require_choice("job", job, JOBS)
    return JOBS[str(job)]


def load_results(folder: PathLike) -> Results[Untyped]:
    """Open the results that an experiment saved, whether or not it has finished. A folder without
    its state opens from its CSV files.

    Example:
        >>> import gfra_torch as gfra
        >>> experiment = gfra.Experiment(["evidence"], num_windows=2, figures=[])
        >>> results = gfra.evaluate(experiment, "sweep")
        >>> gfra.load_results("sweep").rows == results.rows
        True
    """
    source = sweep_state_folder(as_path(folder))
    if not (source / HEADER).exists():
        if (source / "prach.csv").exists():
            return study_type("prach").results_type.read(source)
        if (source / "results.csv").exists():
            job = read_settings(source / "settings.yaml").get("job")
            return study_type(job).results_type.read(source)
    results_type = study_type(load_header(source).job).results_type
    ledger = load_ledger(source, results_type.kind, results_type.counts_of)
    return results_type(ledger.header, ledger.tallies)
