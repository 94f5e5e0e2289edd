"""`gfra simulate`."""

from gfra_torch.cli.parsing import new_parser, parse, scenario_of
from gfra_torch.cli.terminal import say_tables
from gfra_torch.errors import require
from gfra_torch.files.arrays import SUFFIXES
from gfra_torch.files.paths import writable
from gfra_torch.files.recordings.recording import truth_path, write_recording
from gfra_torch.simulation.scenario import Scenario


def run(words: list[str]) -> None:
    """Write a recording and its truth."""
    parser = new_parser(
        "simulate",
        "Write a simulated recording, with its truth beside it.",
        "--out RECORDING [--SETTING VALUE ...]",
        out=(str | None, None, "The recording, .npz or .mat."),
        num_windows=(int, 16, "Windows; all share one set of pilots."),
        seed=(int, 0, "Of the windows."),
    )
    parser.add_class_arguments(Scenario, "scenario", instantiate=False)
    settings, arguments = parse(parser, words)
    require(settings.out, "--out is missing; expected the recording's path, such as recording.npz")
    scenario = scenario_of(settings)
    inputs = [
        *map(str, arguments.files),
        *([scenario.gain_table] if isinstance(scenario.gain_table, str) else []),
    ]
    out = writable(settings.out, SUFFIXES, inputs)
    writable(truth_path(out), SUFFIXES, inputs)
    say_tables([scenario])
    batch = scenario.sample(settings.num_windows, settings.seed)
    write_recording(out, batch, {"seed": settings.seed, "scenario": scenario.describe()})
    print(f"Wrote {settings.num_windows} windows to {out}, and their truth to {truth_path(out)}")
