"""`gfra bench`."""

import platform
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from gfra_torch.bench import memory
from gfra_torch.bench import receivers as whole
from gfra_torch.bench.iteration import TUNED, iteration_seconds
from gfra_torch.catalog import RECEIVERS, receiver
from gfra_torch.cli.parsing import new_parser, parse, scenario_of
from gfra_torch.errors import require, require_choice, require_count
from gfra_torch.kernel.dictionary import Dictionary
from gfra_torch.kernel.portable import table_fits
from gfra_torch.metrics.text_tables import text_table
from gfra_torch.simulation.scenario import Scenario

_PARTS = ("iteration", "receivers", "growth", "forms", "large", "sweep")


def run(words: list[str]) -> None:
    """Time the chosen parts on the CPU, and print a table for each."""
    parser = new_parser(
        "bench",
        "Time the kernels and the receivers on the CPU. Run it on an idle machine.",
        "[--SETTING VALUE ...]",
        parts=(list[str], list(_PARTS[:2]), f"Any of {', '.join(_PARTS)}."),
        receivers=(list[str], list(RECEIVERS), "Names or checkpoints to time."),
        num_windows=(int, 32, "Windows in a batch."),
        repeats=(int, 5, "Timed turns; the median counts."),
    )
    parser.add_class_arguments(Scenario, "scenario", instantiate=False)
    settings, _ = parse(parser, words)
    scenario, count, repeats = scenario_of(settings), settings.num_windows, settings.repeats
    require_count("num_windows", count)
    require_count("repeats", repeats)
    for part in settings.parts:
        require_choice("part", part, _PARTS)
    for name in settings.receivers:
        receiver(name)
    threads, vectors = torch.get_num_threads(), torch.backends.cpu.get_cpu_capability()
    print(f"{platform.machine()}, {vectors}, {threads} threads, PyTorch {torch.__version__}")

    if "iteration" in settings.parts:
        _iteration(scenario, count, repeats)
    if "receivers" in settings.parts:
        batched, alone = (
            whole.receiver_seconds(scenario, settings.receivers, n, repeats) for n in (count, 1)
        )
        rows = [(name, 1 / batched[name], 1e3 * alone[name]) for name in batched]
        _print(("Receiver", "windows per second", "one window, ms"), rows)
    if "growth" in settings.parts:
        ratios = whole.growth(scenario, count, repeats)
        _print(("Time grows by", *ratios["vb"]), [(k, *v.values()) for k, v in ratios.items()])
    if "forms" in settings.parts:
        forms = whole.form_seconds(repeats).items()
        titles = "Window length", "table, ms", "factored, ms"
        _print(titles, [(length, *(1e3 * s for s in both.values())) for length, both in forms])
    if "large" in settings.parts:
        seconds, peak = memory.large_system()
        name = f"evidence, N = {memory.LARGE.num_ues}, W = {memory.LARGE.window_length}"
        _print(("One large window", "seconds", "peak GB"), [(name, seconds, peak and peak / 1e9)])
    if "sweep" in settings.parts:
        peaks = memory.sweep_memory().items()
        _print(("Windows swept", "peak GB"), [(done, peak and peak / 1e9) for done, peak in peaks])


def _iteration(scenario: Scenario, count: int, repeats: int) -> None:
    codebook = scenario.sample(1).observation.codebook
    require(
        table_fits(Dictionary(codebook, torch.complex128)),
        "the iteration part times the table form, and this scenario's table is too large; "
        "use --parts receivers",
    )
    single, double = (
        iteration_seconds(scenario, count, d, repeats) for d in (torch.complex64, torch.complex128)
    )

    def cells(times: dict[str, float], name: str) -> tuple[float, float]:
        return 1e6 * times[name], times[name] / times[TUNED]

    rows = [(name, *cells(single, name), *cells(double, name)) for name in single]
    _print(("Per AP and iteration", "single, µs", "over tuned", "double, µs", "over tuned"), rows)


def _print(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(text_table(titles, ([str(name), *map(_rounded, values)] for name, *values in rows)))


def _rounded(value: float | None) -> str:
    return "–" if value is None else f"{value:.{(value < 100) + (value < 10)}f}"
