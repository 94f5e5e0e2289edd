"""The settings of any job, and running them: from Python, or from a file or a command line."""

import dataclasses
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar, Generic, TypeVar

from gfra_torch.catalog import RECEIVERS
from gfra_torch.core.errors import require, warn
from gfra_torch.core.options import MAX_WORKERS, Limits, checked
from gfra_torch.core.plain import Untyped, called, fields_of, plain
from gfra_torch.experiments.axes import as_stored, grid
from gfra_torch.experiments.engine.job import Job, Running
from gfra_torch.experiments.engine.ledger import C, Header, Identity, PointIdentity
from gfra_torch.experiments.engine.sweep import run_job
from gfra_torch.experiments.plots import Look
from gfra_torch.experiments.results import Results
from gfra_torch.io.paths import PathLike, as_path, shipped_settings
from gfra_torch.io.settings_file import with_absolute_paths, write_settings
from gfra_torch.runtime.execution import BackendName, require_backend
from gfra_torch.simulation.scenario import (
    Scenario,
    Store,
    save_input,
    stored_changes,
    stored_scenario,
)

if TYPE_CHECKING:
    from jsonargparse import ArgumentParser

S = TypeVar("S", bound="Study[Untyped]")
_OUT_HELP = (
    "The results' folder; by default one in results/ that is named after the settings. "
    "If it holds part of this sweep, only the rest runs."
)


@dataclasses.dataclass(frozen=True)
class Study(ABC, Generic[C]):
    """The settings of a job. Each field of a subclass is a key of its files, and a flag."""

    results_type: ClassVar[type[Results[Untyped]]]
    #: What its progress counts, in the plural.
    unit: ClassVar[str]

    @abstractmethod
    def identity(self) -> Identity:
        """All that decides the counts."""

    @abstractmethod
    def job(self, running: Running) -> Job[C]:
        """What the engine runs. What cannot run is refused here, before any work."""

    def sized_for(self: S, running: Running, folder: Path | None) -> S:
        """The same with any size that was left to the device."""
        return self

    def header(self, identity: Identity) -> Header:
        """What its folder says of it, and of its job's identity."""
        own: Untyped = fields_of(self)
        figures = own.get("figures", self.results_type.known_figures)
        look = Look.parse(own).stored()
        return Header(self.results_type.kind, identity, figures, look, own.get("target"))

    def scenarios(self) -> list[Scenario]:
        """Those that it draws from."""
        return []

    def settings(self, store: Store = lambda _, value: value) -> dict[str, object]:
        """The arguments as plain values, for a settings file that runs it again.

        Args:
            store: Called with each setting that is an array; returns what stands for it.
        """
        own: Untyped = fields_of(self)
        for name, value in own.items():
            if isinstance(value, Scenario):
                own[name] = stored_scenario(value, store)
            elif dataclasses.is_dataclass(value) and not isinstance(value, type):
                own[name] = fields_of(value)
        if "cases" in own:
            own["cases"] = {
                name: stored_changes(each, store) for name, each in own["cases"].items()
            }
            for each in (own, *own["cases"].values()):
                if isinstance(each.get("sweep"), dict):
                    each["sweep"] = as_stored(each["sweep"])
        return plain({"job": self.results_type.kind} | own)

    def store(self, folder: Path) -> Store:
        """Saves an array that a setting was given as, so that the settings can name a file."""
        return partial(save_input, folder)

    def run(self, out: PathLike | None = None, **options: Untyped) -> Results[C]:
        """The same as `gfra.evaluate(self, out, ...)`."""
        return evaluate(self, out, **options)

    @classmethod
    def load(cls: type[S], name: PathLike) -> S:
        """A shipped experiment by its name, or the YAML file at a path, as `gfra eval` reads it."""
        from gfra_torch.io.command_line import (
            named_job,
            parse,  # loads jsonargparse
        )

        path = os.fspath(as_path(name))
        job = named_job([path], "eval") or "windows"
        require(
            job == cls.results_type.kind,
            f"{name} is for the job {job}, and no {cls.__name__}; run it with gfra eval",
        )
        parser = cls.parser()
        study, others = cls.parsed(parse(parser, [f"--config={path}"], "eval")[0].as_dict())
        if unused := [key for key, value in others.items() if value != parser.get_default(key)]:
            warn(f"{name} sets {', '.join(unused)}, which is no part of the experiment")
        return study

    @classmethod
    def parser(cls) -> "ArgumentParser":
        """That of `gfra eval` for this job."""
        from gfra_torch.io.command_line import new_parser  # loads jsonargparse

        kind = cls.results_type.kind
        names = {"Receivers": RECEIVERS} if "receivers" in cls.__dataclass_fields__ else {}
        figures = cls.results_type.known_figures
        parser = new_parser(
            "eval" if kind == "windows" else f"eval {kind}",
            f"{(cls.__doc__ or '').splitlines()[0]} The jobs windows, traffic, unsourced and prach "
            "each have their own settings, as gfra eval traffic --help shows.",
            "[SETTINGS.yaml | SHIPPED_NAME] [--SETTING VALUE ...]",
            {**names, "Figures": figures, "Shipped names": shipped_settings("eval")},
            job=(str, kind, "What a settings file is for. As a flag, it starts from no file."),
            out=(str | None, None, _OUT_HELP),
            redraw=(
                str | None,
                None,
                "Run nothing: draw a folder's figures from its state or CSV.",
            ),
        )
        parser.add_function_arguments(evaluate, skip={"experiment", "out", "progress", "outlook"})
        parser.add_class_arguments(cls, instantiate=False)
        return parser

    @classmethod
    def parsed(cls: type[S], values: dict[str, Untyped]) -> tuple[S, dict[str, object]]:
        """From what its parser found; and the other values, which say where and how it runs."""
        job = values.pop("job")
        require(job == cls.results_type.kind, "these settings files are for different jobs")
        own = {}
        for each in dataclasses.fields(cls):
            kind: Untyped = each.type
            value = values.pop(each.name)
            own[each.name] = called(kind, value) if dataclasses.is_dataclass(each.type) else value
        return called(cls, own), values


@checked
def evaluate(
    experiment: Study[C],
    out: PathLike | None = None,
    *,
    device: str = "cpu",
    workers: Annotated[int, Limits(1, MAX_WORKERS)] | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    backend: BackendName = "auto",
    work_mib: Annotated[float, Limits(1, 2**30)] | None = None,
    outlook: Callable[[float], None] | None = None,
) -> Results[C]:
    """Run an experiment. Chunks are added in order, so stops, resumes and workers change no count.

    Args:
        experiment: An `Experiment`, a `TrafficExperiment` or an `UnsourcedExperiment`.
        out: A folder for the state, results.csv, settings.yaml and the figures. If it holds part
            of this sweep, such as fewer receivers, points or windows, only the rest runs.
        device: Where the receivers run, such as cuda.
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
    require(isinstance(experiment, Study), f"expected an Experiment, got {experiment!r}")
    require_backend(backend)
    running = Running(str(device), backend, work_mib)
    folder = None if out is None else as_path(out)
    study = experiment.sized_for(running, folder)

    def describe(path: Path) -> None:
        write_settings(path, with_absolute_paths(study.settings(study.store(path.parent))))

    where = folder, workers, scheduler, progress, outlook
    job = study.job(running)
    return run_job(job, study.header(job.identity), study.results_type, describe, *where)


def changes_of(
    cases: Mapping[str, Mapping[str, object]], sweep: object
) -> Iterator[tuple[PointIdentity, dict[str, object]]]:
    """Each case at each step of the sweep, or of its own: its place, and the settings to change."""
    require(isinstance(cases, Mapping), f"cases must map names to settings, got {cases!r}")
    for name, case in (cases or {"": {}}).items():
        require(isinstance(case, Mapping), f"the case {name} must hold settings, got {case!r}")
        own = {key: value for key, value in case.items() if key != "sweep"}
        for step in grid(case.get("sweep", sweep)):
            twice = ", ".join(own.keys() & step.values.keys())
            require(not twice, f"the case {name} sets {twice}, which its sweep sets too")
            yield (
                PointIdentity(str(name), step.values, linked=step.linked or None),
                own | step.values,
            )
