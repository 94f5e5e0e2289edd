"""`gfra eval`."""

import sys
from pathlib import Path
from typing import Any

from gfra_torch.cli.parsing import input_errors, new_parser, parse
from gfra_torch.cli.terminal import print_table, progress_bar
from gfra_torch.errors import require, require_choice
from gfra_torch.evaluation.experiment import FIGURES, Experiment
from gfra_torch.evaluation.report import table, write_report
from gfra_torch.evaluation.results import Results, load_results
from gfra_torch.evaluation.sweep import evaluate
from gfra_torch.files.checkpoint import digest
from gfra_torch.simulation.scenario import Scenario


def run(words: list[str]) -> None:
    """Run or redraw a sweep, and print its table."""
    parser = new_parser(
        "eval",
        "Sweep scenario settings over receivers, all on the same windows.",
        "[SETTINGS.yaml | SHIPPED_NAME] [--SETTING VALUE ...]",
    )
    parser.add_class_arguments(Experiment, instantiate=False)
    options: dict[str, tuple[Any, Any, str]] = {
        "out": (
            str | None,
            None,
            "The results' folder; by default one in results/ named after the settings. If it holds part of this sweep, the sweep goes on.",
        ),
        "device": (str, "cpu", "Where the receivers run, such as cuda."),
        "workers": (int | None, None, "Run on a local Dask cluster of this many processes."),
        "scheduler": (str | None, None, "Run on the Dask cluster at this address."),
        "redraw": (
            str | None,
            None,
            "Run nothing: write the CSV and figures of this folder again.",
        ),
    }
    for name, (kind, default, text) in options.items():
        parser.add_argument(f"--{name}", type=kind, default=default, help=text)
    parsed, arguments = parse(parser, words, "eval")
    settings = parsed.as_dict()
    running = {name: settings.pop(name) for name in options}
    out, saved = running.pop("out"), running.pop("redraw")
    if saved is not None:
        others = [f for f in arguments.flags if not f.startswith(("--redraw=", "--figures="))]
        require(not others, "--redraw takes the saved settings; only --figures can go with it")
        results, out = (
            _redraw(Path(saved), settings["figures"] if len(arguments.flags) > 1 else None),
            saved,
        )
    else:
        with input_errors():
            experiment = Experiment(**settings | {"scenario": Scenario(**settings["scenario"])})
        name = arguments.files[-1].stem if arguments.files else "eval"
        out = out or Path("results", f"{name}-{digest({}, experiment.identity())[:6]}")
        _say_tables(experiment)
        with progress_bar("windows") as report:
            results = evaluate(experiment, out, progress=report, **running)
    print_table(table(results))
    figures = ", ".join(f"{name}.png" for name in results.record["figures"])
    print(f"In {out}: results.csv, settings.yaml{figures and f', {figures} (and as PDF)'}")


def _redraw(folder: Path, figures: list[str] | None) -> Results:
    results = load_results(folder)
    require(any(results.tallies), f"{folder} has no finished chunk yet")
    for name in figures or []:
        require_choice("figure", name, FIGURES)
    results.record["figures"] = results.record["figures"] if figures is None else figures
    write_report(results, folder)
    return results


def _say_tables(experiment: Experiment) -> None:
    """Name the columns that were taken for APs, so that no choice is silent."""
    tables = [point.scenario.table for point in experiment.points]
    lines = (f"gain table: {t}" for t in tables if t is not None)
    for line in dict.fromkeys(lines):
        print(line, file=sys.stderr)
