"""`gfra eval`."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path

from jsonargparse import Namespace

from gfra_torch.cli.terminal import progress_bar, say_outlook, say_tables
from gfra_torch.core.errors import require
from gfra_torch.core.plain import Untyped, called, fields_of
from gfra_torch.experiments.jobs import load_results, study_type
from gfra_torch.experiments.plots import Look
from gfra_torch.experiments.results import Results
from gfra_torch.io.checkpoint import digest
from gfra_torch.io.command_line import Arguments, named_job, parse
from gfra_torch.io.paths import as_path, reading, shipped_settings


def run(words: list[str]) -> None:
    """Run or redraw an experiment, and print its table."""
    kind = study_type(named_job(words, "eval"))
    settings, arguments = parse(kind.parser(), words, "eval")
    if settings.redraw is not None:
        _redraw(settings, arguments)
        return
    study, options = kind.parsed(settings.as_dict())
    out, _ = options.pop("out"), options.pop("redraw")
    name = arguments.files[-1].stem if arguments.files else settings.job.replace("windows", "eval")
    usual = Path("results", f"{name}-{digest({}, study.identity().stored())[:6]}")
    folder = as_path(str(out)) if out else usual
    say_tables(study.scenarios())
    with progress_bar(study.unit) as progress:
        started = partial(study.run, folder, progress=progress, outlook=say_outlook(folder))
        results = called(started, options)
    print(_summary(results, folder))


def _redraw(settings: Namespace, arguments: Arguments) -> None:
    given = {flag.partition("=")[0].removeprefix("--") for flag in arguments.flags}
    # A shipped file may stand for its job's name, as in gfra eval prach --redraw.
    names_a_job = arguments.files == [shipped_settings("eval").get(settings.job)]
    given -= {"redraw", *["config"] * names_a_job}
    known = "figures", *fields_of(Look())
    require(given <= set(known), f"--redraw takes no other setting than --{', --'.join(known)}")
    folder = as_path(settings.redraw)
    look = {name: settings[name] for name in given - {"figures"}}
    results = load_results(folder).restyled(settings.figures if "figures" in given else None, look)
    require(results.rows, f"{folder} has no finished chunk yet")
    # A CSV file may have been edited in any way.
    with reading(folder, "as gfra eval wrote it") if results.folder else nullcontext():
        results.write(folder)
        summary = _summary(results, folder)
    print(summary)


def _summary(results: Results[Untyped], folder: Path) -> str:
    files = [name for name in results.file_names(results.header) if not name.endswith(".pdf")]
    listed = ", ".join(["settings.yaml", *files]).replace(".png", ".png and .pdf")
    return "\n".join([str(results), *results.remarks(), f"In {folder}: {listed}"])
