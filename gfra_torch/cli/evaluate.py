"""`gfra eval`."""

from pathlib import Path

from jsonargparse import Namespace

from gfra_torch.cli.terminal import progress_bar, say_tables
from gfra_torch.errors import require, require_choice
from gfra_torch.files.checkpoint import digest
from gfra_torch.files.paths import as_path
from gfra_torch.options.arguments import Arguments
from gfra_torch.options.parsing import parse
from gfra_torch.plots import FIGURES
from gfra_torch.sweeps.crossing import carried_loads
from gfra_torch.sweeps.experiment import Experiment
from gfra_torch.sweeps.options import split_settings, sweep_parser
from gfra_torch.sweeps.released import released_identity
from gfra_torch.sweeps.report import write_report
from gfra_torch.sweeps.results import Results, load_results
from gfra_torch.sweeps.sweep import evaluate


def run(words: list[str]) -> None:
    """Run or redraw a sweep, and print its table."""
    settings, arguments = parse(sweep_parser(Experiment), words, "eval")
    results, out = (_sweep if settings.redraw is None else _redraw)(settings, arguments)
    print(results)
    for line in carried_loads(results.rows):
        print(line)
    figures = "".join(f", {name}.png and .pdf" for name in results.record["figures"])
    print(f"In {out}: results.csv, settings.yaml{figures}")


def _sweep(settings: Namespace, arguments: Arguments) -> tuple[Results, Path]:
    values, where = split_settings(settings)
    out = where.pop("out")
    del where["redraw"]
    experiment = Experiment(**values)
    name = arguments.files[-1].stem if arguments.files else "eval"
    folder = as_path(out) if out else _default_folder(name, experiment)
    say_tables(point.scenario for point in experiment.points)
    with progress_bar("windows") as report:
        return evaluate(experiment, folder, progress=report, **where), folder


def _default_folder(name: str, experiment: Experiment) -> Path:
    """Named after the settings, or as an earlier release named it if that began the sweep."""
    identity = experiment.identity()
    earlier = identity | {"receivers": list(map(released_identity, experiment.entrants))}
    new, old = (Path("results", f"{name}-{digest({}, each)[:6]}") for each in (identity, earlier))
    return old if old.exists() else new


def _redraw(settings: Namespace, arguments: Arguments) -> tuple[Results, Path]:
    given = {flag.partition("=")[0] for flag in arguments.flags}
    require(given <= {"--redraw", "--figures"}, "--redraw takes no other setting than --figures")
    folder = as_path(settings.redraw)
    results = load_results(folder)
    require(any(results.tallies), f"{folder} has no finished chunk yet")
    if "--figures" in given:
        for name in settings.figures:
            require_choice("figure", name, FIGURES)
        results.record["figures"] = settings.figures
    write_report(results, folder)
    return results, folder
