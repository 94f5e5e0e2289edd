"""`gfra simulate`."""

from gfra_torch.cli.terminal import say_tables
from gfra_torch.core.errors import require
from gfra_torch.io.command_line import new_parser, parse
from gfra_torch.io.named_arrays import SUFFIXES
from gfra_torch.io.paths import writable
from gfra_torch.io.recordings.truth_file import truth_path, write_recording
from gfra_torch.simulation.scenario import Scenario
from gfra_torch.simulation.settings.propagation import FILE_SETTINGS


def run(words: list[str]) -> None:
    """Write a recording and its truth."""
    parser = new_parser(
        "simulate",
        "Write a simulated recording, with its truth beside it.",
        "--out RECORDING [--SETTING VALUE ...]",
        out=(str | None, None, "The recording, .npz or .mat."),
        plan=(str | None, None, "Write the first window's plan here, for gfra design."),
        num_windows=(int, 16, "Windows; all share one set of pilots."),
        seed=(int, 0, "Of the windows."),
    )
    parser.add_class_arguments(Scenario, "scenario", instantiate=False)
    settings, arguments = parse(parser, words)
    require(
        settings.out or settings.plan,
        "--out is missing; expected the recording's path, such as recording.npz",
    )
    scenario = Scenario(**settings.as_dict()["scenario"])
    named = map(scenario.setting, FILE_SETTINGS)
    inputs = [*map(str, arguments.files), *(name for name in named if isinstance(name, str))]
    out, plan = (
        None if path is None else writable(path, SUFFIXES, inputs)
        for path in (settings.out, settings.plan)
    )
    say_tables([scenario])
    if out is not None:
        truth = writable(truth_path(out), SUFFIXES, inputs)
        taken = out.resolve(), truth.resolve()
        require(plan is None or plan.resolve() not in taken, "--plan and --out name the same file")
        batch = scenario.sample(settings.num_windows, settings.seed)
        write_recording(out, batch, {"seed": settings.seed, "scenario": scenario.describe()})
        print(f"Wrote {settings.num_windows} windows to {out}, and their truth to {truth}")
    if plan is not None:
        scenario.as_plan(settings.seed).save(plan)
        print(f"Wrote the plan to {plan}")
