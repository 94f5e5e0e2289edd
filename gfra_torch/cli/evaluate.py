"""`gfra eval`."""

import sys
from pathlib import Path

from jsonargparse import Namespace

from gfra_torch.cli.terminal import duration, progress_bar, say_tables
from gfra_torch.core.errors import require, require_choice
from gfra_torch.experiments.engine.ledger import RECORD
from gfra_torch.experiments.engine.sweep import evaluate
from gfra_torch.experiments.plots import FIGURES
from gfra_torch.experiments.windows.crossing import carried_loads
from gfra_torch.experiments.windows.experiment import Experiment
from gfra_torch.experiments.windows.published import Published
from gfra_torch.experiments.windows.released_sweeps import released_identity
from gfra_torch.experiments.windows.report import write_figures, write_report
from gfra_torch.experiments.windows.results import Results, load_results
from gfra_torch.experiments.windows.sweep_options import split_settings, sweep_parser
from gfra_torch.io.arguments import Arguments
from gfra_torch.io.checkpoint import digest
from gfra_torch.io.parsing import parse
from gfra_torch.io.paths import as_path, reading


def run(words: list[str]) -> None:
    """Run or redraw a sweep, and print its table."""
    settings, arguments = parse(sweep_parser(Experiment), words, "eval")
    (_sweep if settings.redraw is None else _redraw)(settings, arguments)


def _show(results: Results | Published, figures: list[str], folder: Path) -> None:
    print(results)
    for line in carried_loads(results.rows):
        print(line)
    drawn = "".join(f", {name}.png and .pdf" for name in figures)
    print(f"In {folder}: results.csv, settings.yaml{drawn}")


def _sweep(settings: Namespace, arguments: Arguments) -> None:
    values, where = split_settings(settings)
    out = where.pop("out")
    del where["redraw"]
    experiment = Experiment(**values)
    name = arguments.files[-1].stem if arguments.files else "eval"
    folder = as_path(out) if out else _default_folder(name, experiment)
    say_tables(point.scenario for point in experiment.points)

    def outlook(seconds: float) -> None:
        print(f"{duration(seconds)} left; {folder} has the results so far", file=sys.stderr)

    with progress_bar("windows") as report:
        results = evaluate(experiment, folder, progress=report, outlook=outlook, **where)
    _show(results, experiment.figures, folder)


def _default_folder(name: str, experiment: Experiment) -> Path:
    """Named after the settings, or as an earlier release named it if that began the sweep."""
    identity = experiment.identity()
    earlier = identity | {"receivers": list(map(released_identity, experiment.entrants))}
    new, old = (Path("results", f"{name}-{digest({}, each)[:6]}") for each in (identity, earlier))
    return old if old.exists() else new


def _redraw(settings: Namespace, arguments: Arguments) -> None:
    given = {flag.partition("=")[0] for flag in arguments.flags}
    require(given <= {"--redraw", "--figures"}, "--redraw takes no other setting than --figures")
    folder = as_path(settings.redraw)
    figures = settings.figures if "--figures" in given else None
    for name in figures or ():
        require_choice("figure", name, FIGURES)
    if not (folder / RECORD).exists() and (folder / "results.csv").exists():
        published = Published(folder)
        figures = published.figures if figures is None else figures
        with reading(folder / "results.csv", "a sweep's results"):
            write_figures(published, figures, folder)
        _show(published, figures, folder)
        return
    results = load_results(folder)
    require(any(results.tallies), f"{folder} has no finished chunk yet")
    if figures is not None:
        results.record["figures"] = figures
    write_report(results, folder)
    _show(results, results.record["figures"], folder)
