"""`gfra eval`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from jsonargparse import Namespace

from gfra_torch.cli import evaluate_prach
from gfra_torch.cli.evaluate_study import STUDIES
from gfra_torch.cli.terminal import progress_bar, say_outlook, say_tables
from gfra_torch.core.errors import require, require_choice
from gfra_torch.core.plain import called, fields_of
from gfra_torch.experiments.engine.ledger import HEADER
from gfra_torch.experiments.engine.sweep_identity import Header
from gfra_torch.experiments.plots import FIGURES, Look
from gfra_torch.experiments.windows.crossing import carried_loads
from gfra_torch.experiments.windows.evaluation import evaluate
from gfra_torch.experiments.windows.experiment import Experiment
from gfra_torch.experiments.windows.published import Published
from gfra_torch.experiments.windows.released_sweeps import released_identity
from gfra_torch.experiments.windows.report import write_figures, write_report
from gfra_torch.experiments.windows.results import Results, load_results
from gfra_torch.experiments.windows.sweep_options import split_settings, sweep_parser
from gfra_torch.io.arguments import Arguments, named_job
from gfra_torch.io.checkpoint import digest
from gfra_torch.io.parsing import parse
from gfra_torch.io.paths import as_path, reading
from gfra_torch.simulation.scenario import Scenario

#: The jobs that have no settings file. Those that do are the `STUDIES`.
JOBS = {"prach": evaluate_prach}


def run(words: list[str]) -> None:
    """Run or redraw a sweep, and print its table."""
    if words and words[0] in JOBS and not Path(words[0]).is_file():
        JOBS[words[0]].run(words[1:])
        return
    if (job := named_job(words, "eval")) is not None:
        require_choice("job", job, STUDIES)
        STUDIES[job].run(words)
        return
    settings, arguments = parse(sweep_parser(Experiment), words, "eval")
    (_sweep if settings.redraw is None else _redraw)(settings, arguments)


def _show(results: Results | Published, figures: Sequence[str], look: Look, folder: Path) -> None:
    print(results)
    for line in carried_loads(results.rows):
        print(line)
    drawn = "".join(f", {name}.png and .pdf" for name in figures)
    print(f"In {folder}: results.csv, {'results.tex, ' * look.latex}settings.yaml{drawn}")


def _sweep(settings: Namespace, arguments: Arguments) -> None:
    values, where = split_settings(settings)
    out = where.pop("out")
    del where["redraw"]
    experiment = called(Experiment, values)
    name = arguments.files[-1].stem if arguments.files else "eval"
    folder = as_path(str(out)) if out else _default_folder(name, experiment)
    say_tables(p.scenario for p in experiment.points if isinstance(p.scenario, Scenario))

    with progress_bar("windows") as report:
        started = partial(
            evaluate, experiment, folder, progress=report, outlook=say_outlook(folder)
        )
        results = called(started, where)
    _show(results, experiment.figures, experiment.look, folder)


def _default_folder(name: str, experiment: Experiment) -> Path:
    """Named after the settings, or as an earlier release named it if that began the sweep."""
    identity = experiment.identity()
    earlier = identity | {"receivers": list(map(released_identity, experiment.entrants))}
    new, old = (Path("results", f"{name}-{digest({}, each)[:6]}") for each in (identity, earlier))
    return old if old.exists() else new


def _redraw(settings: Namespace, arguments: Arguments) -> None:
    given = {flag.partition("=")[0] for flag in arguments.flags}
    flags = [f"--{name}" for name in ("figures", *fields_of(Look()))]
    require(
        given <= {"--redraw", *flags}, f"--redraw takes no other setting than {', '.join(flags)}"
    )
    changes = {name: settings[name] for name in fields_of(Look()) if f"--{name}" in given}
    folder = as_path(settings.redraw)
    figures = settings.figures if "--figures" in given else None
    for name in figures or ():
        require_choice("figure", name, FIGURES)
    if (folder / "settings.yaml").exists() and (
        name := named_job([str(folder / "settings.yaml")], "eval")
    ):
        require_choice("job", name, STUDIES)
        require(figures is None and changes.keys() <= {"style"}, f"{folder} takes --style only")
        STUDIES[name].redraw(folder, changes.get("style"))
        return
    if not any((folder / name).exists() for name in (HEADER, "results.csv")):
        for job in (job for job in JOBS.values() if job.holds_results(folder)):
            require(figures is None, f"{folder} has one figure only; leave --figures out")
            require(not changes, f"the figure in {folder} has one look only")
            job.redraw(folder)
            return
    if not (folder / HEADER).exists() and (folder / "results.csv").exists():
        published = Published(folder)
        figures = published.figures if figures is None else figures
        look = Look.parse(published.look.stored(), changes)
        with reading(folder / "results.csv", "a sweep's results"):
            write_figures(published.plotted, published.rows, figures, look, folder)
        _show(published, figures, look, folder)
        return
    results = load_results(folder)
    require(any(results.tallies), f"{folder} has no finished chunk yet")
    if figures is not None:
        results.record["figures"] = figures
    look = Look.parse(Header.parse(results.record).look, changes)
    results.record["look"] = look.stored()
    write_report(results, folder)
    _show(results, Header.parse(results.record).figures, look, folder)
