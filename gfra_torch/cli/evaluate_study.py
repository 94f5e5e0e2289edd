"""`gfra eval` for the settings files that name a job, such as traffic."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from gfra_torch.cli.terminal import progress_bar, say_outlook
from gfra_torch.core.errors import require
from gfra_torch.core.plain import Untyped, called, plain
from gfra_torch.experiments.engine.growth import grown
from gfra_torch.experiments.engine.ledger import HEADER, load_ledger
from gfra_torch.experiments.frames.unsourced_job import UnsourcedExperiment
from gfra_torch.experiments.frames.unsourced_report import UnsourcedReport
from gfra_torch.experiments.plots import Look, StyleName
from gfra_torch.experiments.reported import Report, Study
from gfra_torch.experiments.slots.traffic_job import TrafficExperiment
from gfra_torch.experiments.slots.traffic_report import TrafficReport
from gfra_torch.experiments.windows.sweep_options import RUNNING
from gfra_torch.io.checkpoint import digest
from gfra_torch.io.parsing import new_parser, parse
from gfra_torch.io.paths import as_path, reading
from gfra_torch.io.settings_file import read_settings

_RUNNING = ("out", "device", "workers", "scheduler", "backend")


@dataclass(frozen=True)
class StudyCommand:
    """A job's settings and report, and the word for what its progress counts."""

    name: str
    description: str
    study: type[Study[Untyped]]
    report: type[Report]
    unit: str

    def run(self, words: list[str]) -> None:
        """Run it, and print its table."""
        study, running, name = self._parsed(words)
        out = running.pop("out")
        identity = plain(study.job().identity.stored())
        folder = as_path(str(out)) if out else Path("results", f"{name}-{digest({}, identity)[:6]}")
        with progress_bar(self.unit) as progress:
            started = partial(study.run, folder, progress=progress, outlook=say_outlook(folder))
            self._show(called(started, running), folder)

    def redraw(self, folder: Path, style: StyleName | None) -> None:
        """From the saved counts, or else from the CSV files."""
        path = folder / "settings.yaml"
        style = Look.parse(read_settings(path), {"style": style}).style
        if (folder / HEADER).exists():
            job = self._parsed([str(path)])[0].job()
            report = job.report(grown(load_ledger(folder, job.kind, job.counts_of), job, folder))
            require(report.rows, f"{folder} has no finished chunk yet")
            report.write_tables(folder)
        else:
            report = self.report.read(folder)
        with reading(folder / "results.csv", f"a table of gfra eval {self.name}"):
            report.write_figures(folder, style)
            self._show(report, folder)

    def _parsed(self, words: list[str]) -> tuple[Study[Untyped], dict[str, object], str]:
        parser = new_parser(
            f"eval {self.name}",
            self.description,
            "[--SETTING VALUE ...]",
            None,
            job=(str, self.name, "What a settings file is for. As a flag, it starts from no file."),
            **{name: RUNNING[name] for name in _RUNNING},
        )
        parser.add_class_arguments(self.study, instantiate=False)
        settings, arguments = parse(parser, words, "eval")
        values = settings.as_dict()
        require(values.pop("job") == self.name, "these settings files are for different jobs")
        running = {name: values.pop(name) for name in _RUNNING}
        name = arguments.files[-1].stem if arguments.files else self.name
        return _built(self.study, values), running, name

    def _show(self, report: Report, folder: Path) -> None:
        print(report)
        tables = "".join(f"{name}.csv, " for name in report.tables)
        drawn = "".join(f", {name}.png and .pdf" for name in report.figures)
        print(f"In {folder}: {tables}settings.yaml{drawn}")


def _built(kind: Untyped, values: Mapping[str, Untyped]) -> Untyped:
    """A dataclass, with those that are its fields."""
    parts: dict[str, Untyped] = {
        f.name: f.type for f in dataclasses.fields(kind) if dataclasses.is_dataclass(f.type)
    }
    return kind(**{k: called(parts[k], v) if k in parts else v for k, v in values.items()})


STUDIES = {
    "traffic": StudyCommand(
        "traffic",
        "Run receivers in a closed loop with the UEs' queues, over consecutive slots.",
        TrafficExperiment,
        TrafficReport,
        "slots",
    ),
    "unsourced": StudyCommand(
        "unsourced",
        "Count an unsourced code's misses and false messages, and find the level that it needs.",
        UnsourcedExperiment,
        UnsourcedReport,
        "frames",
    ),
}
