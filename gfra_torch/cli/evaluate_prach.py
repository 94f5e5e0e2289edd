"""`gfra eval prach`."""

import itertools
from contextlib import suppress
from pathlib import Path

from gfra_torch.cli.terminal import progress_bar, say_outlook
from gfra_torch.core.errors import InputError, require
from gfra_torch.core.plain import called
from gfra_torch.experiments.engine.growth import grown
from gfra_torch.experiments.engine.ledger import HEADER, load_ledger
from gfra_torch.experiments.engine.sweep import run_job
from gfra_torch.experiments.metrics.rates import Row
from gfra_torch.experiments.occasions.conformance import Conformance
from gfra_torch.experiments.occasions.occasion_job import OccasionJob
from gfra_torch.experiments.occasions.occasion_report import table, write_figure
from gfra_torch.experiments.windows.sweep_options import RUNNING
from gfra_torch.io.parsing import new_parser, parse
from gfra_torch.io.paths import as_path, reading, writable
from gfra_torch.io.settings_file import read_settings
from gfra_torch.io.tables.written_rows import read_rows

_STATES = "prach-state"
_OUT_HELP = (
    "The folder for prach.csv, prach.yaml and the figure, which are replaced. If an earlier run "
    "there counted part of this one, only the rest runs."
)
_NEEDED = ("cell", "case", "detector", "occasions", "miss_rate", "false_alarm_rate", "senders")


def run(words: list[str]) -> None:
    """Run the standard's test, and print and write its table."""
    running = {name: RUNNING[name] for name in ("device", "workers", "scheduler", "redraw")}
    parser = new_parser(
        "eval prach",
        "Simulate TS 38.104's test of random-access preambles, and a crowded cell.",
        "[--SETTING VALUE ...]",
        None,
        out=(str, "results/prach", _OUT_HELP),
        **running,
    )
    parser.add_class_arguments(Conformance, instantiate=False)
    settings, arguments = parse(parser, words)
    if settings.redraw is not None:
        require(len(arguments.flags) == 1, "--redraw takes no other setting")
        redraw(as_path(settings.redraw))
        return
    out = writable(as_path(settings.out) / "prach.csv", (".csv",)).parent
    values = {k: v for k, v in settings.as_dict().items() if k not in (*running, "out")}
    job = OccasionJob(called(Conformance, values), out, settings.device)
    with progress_bar("occasions") as report:
        where = settings.workers, settings.scheduler
        ledger = run_job(job, _state_folder(job), *where, report, say_outlook(out))
    _show(job.rows(ledger), out)


def holds_results(out: Path) -> bool:
    """Whether this test has run in a folder."""
    return (out / "prach.csv").exists() or bool(_states(out))


def redraw(out: Path) -> None:
    """From the latest run's state, or else from the CSV file."""
    if states := _states(out):
        with reading(states[0] / "settings.yaml", "the settings of gfra eval prach"):
            job = OccasionJob(Conformance(**read_settings(states[0] / "settings.yaml")), out)
        ledger = grown(load_ledger(states[0], job.kind, job.counts_of), job, states[0])
        require(any(ledger.tallies), f"{out} has no finished chunk yet")
        job.write_report(ledger, states[0])
        _show(job.rows(ledger), out)
        return
    require(holds_results(out), f"{out} holds no run of gfra eval prach")
    rows = read_rows(out / "prach.csv", _NEEDED, entrant="detector")
    with reading(out / "prach.csv", "a table of gfra eval prach"):
        write_figure(rows, out)
        _show(rows, out)


def _states(out: Path) -> list[Path]:
    """The latest first."""
    headers = sorted(out.glob(f"{_STATES}/*/{HEADER}"), key=lambda path: -path.stat().st_mtime_ns)
    return [header.parents[1] for header in headers]


def _state_folder(job: OccasionJob) -> Path:
    """One that this run can go on from, or else a new one: no run is refused, and none is lost."""
    for folder in _states(job.out):
        with suppress(InputError):
            grown(load_ledger(folder, job.kind, job.counts_of), job, folder)
            return folder
    numbered = (job.out / _STATES / str(number) for number in itertools.count())
    return next(folder for folder in numbered if not (folder / HEADER).exists())


def _show(rows: list[Row], out: Path) -> None:
    print(table(rows))
    print("A miss includes a wrong timing. False is the share of occasions with a false preamble.")
    print(f"In {out}: prach.csv, prach.yaml, prach.png and .pdf")
