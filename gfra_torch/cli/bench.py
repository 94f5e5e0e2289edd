"""`gfra bench`."""

import itertools
import platform
from collections.abc import Iterable, Sequence

import torch

from gfra_torch.builder import receiver
from gfra_torch.catalog import RECEIVERS
from gfra_torch.core.devices import usable_device
from gfra_torch.core.errors import require, require_choice
from gfra_torch.core.options import Count, Rounds, require_as
from gfra_torch.experiments.bench import backends, processes, receivers
from gfra_torch.experiments.bench.iteration import FLOOR, TUNED, iteration_seconds
from gfra_torch.experiments.bench.processes import first_use_seconds
from gfra_torch.experiments.bench.receivers import (
    REAL_TIME_S,
    grid_seconds,
    one_array_floors,
    prach_seconds,
    receiver_floors,
)
from gfra_torch.experiments.metrics.tables import text_table
from gfra_torch.io.command_line import new_parser, parse
from gfra_torch.ops.dictionary import Dictionary
from gfra_torch.simulation.scenario import Scenario

_PARTS = (
    "iteration",
    "receivers",
    "floors",
    "one-array",
    "prach",
    "backends",
    "operations",
    "first-use",
    "grids",
    "space",
    "packets",
    "unsourced",
    "predict",
    "city",
    "growth",
    "forms",
    "large",
    "sweep",
)
_ON_ANY_DEVICE = "backends", "operations", "receivers"
_PARTS_HELP = f"Any of {', '.join(_PARTS)}. By default the first five, and on a GPU backends."
_CPU_WINDOWS, _GPU_WINDOWS = 32, 2048
# Windows in a training step.
_CPU_STEP, _GPU_STEP = 16, 256
_CITIES = ("evidence", "robust", "vb"), (10, 100)


def run(words: list[str]) -> None:
    """Time the chosen parts, and print a table for each."""
    parser = new_parser(
        "bench",
        "Time the kernels and the receivers. Run it on an idle machine.",
        "[--SETTING VALUE ...]",
        parts=(list[str] | None, None, _PARTS_HELP),
        receivers=(list[str], list(RECEIVERS), "Names or checkpoints to time."),
        num_windows=(int | None, None, "Windows in a batch; by default 32, and 2048 on a GPU."),
        repeats=(int, 5, "Timed turns; the median counts."),
        device=(str, "cpu", "Where the parts backends, operations and receivers run."),
    )
    parser.add_class_arguments(Scenario, "scenario", instantiate=False)
    settings, _ = parse(parser, words)
    scenario = Scenario(**settings.as_dict()["scenario"])
    device = usable_device(settings.device)
    on_cpu = device.type == "cpu"
    settings.parts = settings.parts or (_PARTS[:5] if on_cpu else ["backends"])
    usual_count = _CPU_WINDOWS if on_cpu else _GPU_WINDOWS
    count = usual_count if settings.num_windows is None else settings.num_windows
    repeats = settings.repeats
    require_as(Count, num_windows=count)
    require_as(Rounds, repeats=repeats)
    for part in settings.parts:
        require_choice("part", part, _PARTS)
    require(
        on_cpu or set(settings.parts) <= set(_ON_ANY_DEVICE),
        f"only the parts {', '.join(_ON_ANY_DEVICE)} run on another device",
    )
    for name in settings.receivers:
        receiver(name)
    threads = torch.get_num_threads()
    vectors = torch.backends.cpu.get_cpu_capability()
    print(f"{platform.machine()}, {vectors}, {threads} threads, PyTorch {torch.__version__}")
    if device.type == "cuda":
        print(torch.cuda.get_device_name(device))

    if needing := [part for part in ("iteration", "floors", "backends") if part in settings.parts]:
        require(
            Dictionary(scenario.sample(1).observation.codebook, torch.complex128).has_table,
            f"the {needing[0]} part times the table form, and this scenario's table is too large; "
            "use --parts receivers",
        )
    if "iteration" in settings.parts:
        _iteration(scenario, count, repeats)
    if "receivers" in settings.parts:
        batched, alone = (
            receivers.receiver_seconds(scenario, settings.receivers, n, repeats, str(device))
            for n in (count, 1)
        )
        ran = receivers.backends(scenario, settings.receivers, str(device))
        rows = [(name, 1 / batched[name], 1e3 * alone[name], ran.get(name)) for name in batched]
        _print(("Receiver", "windows per second", "one window, ms", "back end"), rows)
    if "floors" in settings.parts:
        titles = ("One thread", "ms a window", "floors", "one at a time", "two threads, busy core")
        _print(titles, [(k, *v) for k, v in receiver_floors(scenario, count, repeats).items()])
    if "one-array" in settings.parts:
        floors = one_array_floors(["evidence", "amp-central"], repeats).items()
        _print(
            ("64 antennas, 2,000 UEs", "ms a window", "floors"),
            [(name, *both) for name, both in floors],
        )
    if "prach" in settings.parts:
        _print(
            ("An occasion", "detector, µs", "correlator, µs", "ratio", "share of 1 ms"),
            [
                (name, 1e6 * joint, 1e6 * plain, joint / plain, joint / REAL_TIME_S)
                for name, (joint, plain) in prach_seconds(repeats).items()
            ],
        )
    if "backends" in settings.parts:
        _backends(scenario, device, count, repeats)
    if "operations" in settings.parts:
        _print(
            ("Operations a round", "inference", "training"),
            [
                (f"{name}, {backend}", *both)
                for name in ("vb", "evidence", "robust")
                for backend, both in backends.operations_a_round(name, device).items()
            ],
        )
    if "first-use" in settings.parts:
        waits = first_use_seconds(repeats).items()
        _print(
            ("A whole program", "nothing cached, s", "later, s", "ratio"),
            [(name, first, later, first / later) for name, (first, later) in waits],
        )
    if "grids" in settings.parts:
        times = grid_seconds(scenario, count, repeats)
        _print(
            ("robust, on", "ms a window", "over a single carrier"),
            [(name, 1e3 * time, time / times["single carrier"]) for name, time in times.items()],
        )
    if "space" in settings.parts:
        pairs = receivers.space_seconds(count, repeats).items()
        _print(
            ("APs × antennas", "no covariance, ms", "with it, ms", "ratio"),
            [(name, 1e3 * plain, 1e3 * told, told / plain) for name, (plain, told) in pairs],
        )
    if "packets" in settings.parts:
        pairs = receivers.packet_seconds(scenario, count, repeats).items()
        _print(
            ("Packets, with", "ms a window", "one at a time, ms"),
            [(name, 1e3 * together, 1e3 * alone) for name, (together, alone) in pairs],
        )
    if "unsourced" in settings.parts:
        seconds, peak = processes.unsourced(repeats)
        row = "100 senders, 50 antennas", seconds, peak and peak / 1e9
        _print(("An unsourced frame", "seconds", "peak GB"), [row])
    if "predict" in settings.parts:
        _print(("A prediction", "seconds"), receivers.prediction_seconds(repeats).items())
    if "city" in settings.parts:
        cities = {f"{n}, {km} km²": processes.city(n, km) for n, km in itertools.product(*_CITIES)}
        _print(
            ("One window", "to simulate, s", "to detect, s", "peak GiB"),
            [(name, *times, peak and peak / 2**30) for name, (*times, peak) in cities.items()],
        )
    if "growth" in settings.parts:
        ratios = receivers.growth(scenario, count, repeats)
        _print(("Time grows by", *ratios["vb"]), [(k, *v.values()) for k, v in ratios.items()])
    if "forms" in settings.parts:
        forms = receivers.form_seconds(repeats).items()
        _print(
            ("Window length", "table, ms", "factored, ms"),
            [(length, *(1e3 * s for s in both.values())) for length, both in forms],
        )
    if "large" in settings.parts:
        seconds, peak = processes.large_system()
        name = f"evidence, N = {processes.LARGE.num_ues}, W = {processes.LARGE.window_length}"
        _print(("One large window", "seconds", "peak GB"), [(name, seconds, peak and peak / 1e9)])
    if "sweep" in settings.parts:
        peaks = processes.sweep_memory().items()
        _print(("Windows swept", "peak GB"), [(done, peak and peak / 1e9) for done, peak in peaks])


def _iteration(scenario: Scenario, count: int, repeats: int) -> None:
    single, double = (
        iteration_seconds(scenario, count, d, repeats) for d in (torch.complex64, torch.complex128)
    )

    def cells(times: dict[str, float], name: str) -> tuple[float, float]:
        return 1e6 * times[name], times[name] / times[TUNED]

    rows = [(name, *cells(single, name), *cells(double, name)) for name in single]
    _print(("Per AP and iteration", "single, µs", "over tuned", "double, µs", "over tuned"), rows)
    print(f"A vb iteration takes {single[TUNED] / single[FLOOR]:.2f} floors.\n")


def _backends(scenario: Scenario, device: torch.device, count: int, repeats: int) -> None:
    from gfra_torch.training.step_cost import NETWORKS, step_cost  # loads Lightning

    rows = []
    for place, backend in backends.contenders(device):
        on_cpu = place.type == "cpu"
        size = min(count, _CPU_WINDOWS) if place != device else count
        batch = scenario.sample(size, device=place)
        some = batch[: _CPU_STEP if on_cpu else _GPU_STEP]
        floor = backends.floor_seconds(batch.observation, repeats)
        for name in NETWORKS:
            times = backends.receiver_times(name, backend, batch.observation, floor, repeats)
            seconds, kept = step_cost(name, backend, some, repeats)
            step = str(len(some)), 1e3 * seconds, kept / 2**20
            rows.append((f"{name}, {backend}, {place}", *times, 1e6 * floor / size, *step))
    inference = "windows per second", "floors a round", "one window, ms", "floor, µs a window"
    _print(("Back end", *inference), [row[:5] for row in rows])
    _print(("A training step", "windows", "ms", "MiB kept"), [(row[0], *row[5:]) for row in rows])


def _print(titles: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> None:
    print(text_table(titles, ([str(name), *map(_rounded, values)] for name, *values in rows)))


def _rounded(value: str | float | None) -> str:
    if isinstance(value, str):
        return value
    return "–" if value is None else f"{value:.{(value < 100) + (value < 10)}f}"
