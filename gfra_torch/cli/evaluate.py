"""`gfra eval`."""

from pathlib import Path

from jsonargparse import Namespace

from gfra_torch.catalog import RECEIVERS
from gfra_torch.cli.arguments import Arguments
from gfra_torch.cli.parsing import new_parser, parse, scenario_of, shipped_names
from gfra_torch.cli.terminal import progress_bar, say_tables
from gfra_torch.errors import require, require_choice
from gfra_torch.files.checkpoint import digest
from gfra_torch.files.paths import as_path
from gfra_torch.plots import FIGURES
from gfra_torch.sweeps.crossing import carried_loads
from gfra_torch.sweeps.experiment import Experiment
from gfra_torch.sweeps.report import write_report
from gfra_torch.sweeps.results import Results, load_results
from gfra_torch.sweeps.sweep import evaluate

_OUT_HELP = (
    "The results' folder; by default one in results/ that is named after the settings. "
    "If it holds part of this sweep, the sweep goes on."
)


def run(words: list[str]) -> None:
    """Run or redraw a sweep, and print its table."""
    parser = new_parser(
        "eval",
        "Sweep scenario settings over receivers, all on the same windows.",
        "[SETTINGS.yaml | SHIPPED_NAME] [--SETTING VALUE ...]",
        {"Receivers": RECEIVERS, "Figures": FIGURES, "Shipped names": shipped_names("eval")},
        out=(str | None, None, _OUT_HELP),
        device=(str, "cpu", "Where the receivers run, such as cuda."),
        workers=(int | None, None, "Run on a local Dask cluster of this many processes."),
        scheduler=(str | None, None, "Run on the Dask cluster at this address."),
        redraw=(str | None, None, "Run nothing: write this folder's CSV and figures again."),
    )
    parser.add_class_arguments(Experiment, instantiate=False)
    settings, arguments = parse(parser, words, "eval")
    results, out = (_sweep if settings.redraw is None else _redraw)(settings, arguments)
    print(results)
    for line in carried_loads(results.rows):
        print(line)
    figures = "".join(f", {name}.png and .pdf" for name in results.record["figures"])
    print(f"In {out}: results.csv, settings.yaml{figures}")


def _sweep(settings: Namespace, arguments: Arguments) -> tuple[Results, Path]:
    values = settings.as_dict()
    values["scenario"] = scenario_of(settings)
    where = {name: values.pop(name) for name in ("device", "workers", "scheduler")}
    out, _ = values.pop("out"), values.pop("redraw")
    experiment = Experiment(**values)
    name = arguments.files[-1].stem if arguments.files else "eval"
    folder = as_path(out or f"results/{name}-{digest({}, experiment.identity())[:6]}")
    say_tables(point.scenario for point in experiment.points)
    with progress_bar("windows") as report:
        return evaluate(experiment, folder, progress=report, **where), folder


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
