"""An `Experiment` as a job of the sweep engine."""

import time
from functools import partial
from pathlib import Path

import torch
from torch import nn

from gfra_torch.core import probe
from gfra_torch.core.copies import copied
from gfra_torch.core.devices import usable_device
from gfra_torch.core.plain import FileOrArray, called
from gfra_torch.core.probe import PROBE_WINDOWS
from gfra_torch.core.truth import Batch
from gfra_torch.detection.detector import run
from gfra_torch.detection.receiver import configured
from gfra_torch.experiments.engine.job import Job
from gfra_torch.experiments.engine.ledger import Ledger
from gfra_torch.experiments.engine.sweep_identity import Entrant, Identity, Place
from gfra_torch.experiments.metrics.tally import Tally
from gfra_torch.experiments.plots import CURVES, EACH_UE
from gfra_torch.experiments.windows import released_sweeps
from gfra_torch.experiments.windows.entries import LabelledEntry
from gfra_torch.experiments.windows.experiment import Experiment
from gfra_torch.experiments.windows.points import SCENARIO_SETTINGS
from gfra_torch.experiments.windows.recorded import Recorded
from gfra_torch.experiments.windows.results import results_of
from gfra_torch.io.recordings.simulated import write_recording
from gfra_torch.io.settings_file import with_absolute_paths, write_settings
from gfra_torch.pipeline.fronthaul_bits import fronthaul_bits
from gfra_torch.planning.design.descent import design_pilots
from gfra_torch.runtime.compiler import Compiler
from gfra_torch.runtime.execution import BackendName
from gfra_torch.runtime.precision import needs_double
from gfra_torch.simulation.power import power_limit_mw
from gfra_torch.simulation.scenario import OPTIONAL, Scenario
from gfra_torch.simulation.scenario_files import input_path, save_input
from gfra_torch.simulation.settings.power_settings import IN_MW

# The settings that a design replaces.
_DESIGNED = (
    "pilot_seed",
    "pilot_length",
    "min_pilot_length",
    "max_pilot_length",
    "pilot_energy",
    "power_control",
    "power_exponent",
    "target_snr_db",
    "max_power_mw",
    "mean_power_mw",
)


class WindowJob(Job[Tally]):
    """Receivers on simulated or recorded windows."""

    kind = None
    counts_of = staticmethod(Tally.from_arrays)

    def __init__(
        self,
        experiment: Experiment,
        device: str,
        backend: BackendName = "auto",
        work_mib: float | None = None,
    ) -> None:
        super().__init__(Identity.parse(experiment.identity()), experiment.figures, device)
        self.experiment = experiment
        self.look = experiment.look.stored()
        self.backend = backend
        self.work_mib = work_mib
        self.compiler = Compiler.for_long_work()
        self._scenarios: dict[int, Scenario | Recorded] = {}
        self._modules: dict[tuple[int, int], nn.Module] = {}
        self._warm: set[tuple[int, bool]] = set()

    @torch.no_grad()
    def run(self, point: int, chunk: int, wanted: list[int]) -> dict[int, Tally]:
        """A tally for each of the wanted receivers, by their places in the experiment."""
        experiment = self.experiment
        device = usable_device(self.device)
        scenario = self._scenario(point)
        size = self.identity.chunk_size(point, chunk)
        batch = scenario.sample(size, experiment.seed, index=chunk, device=device)
        precisions = needs_double(batch.observation).tolist()
        tallies = {}
        for place in wanted:
            if (point, place) not in self._modules:  # fitting a site takes a while
                entry = self._entry(point, place)
                made = entry.at(scenario, experiment.seed, device)
                self._modules[point, place] = configured(made, None, self.work_mib, self.compiler)
            module = self._modules[point, place].to(device)
            self._warm_up(self.experiment.entries[point][place], module, batch, precisions)
            began = time.perf_counter()
            estimate = run(module, batch.observation, batch.truth)
            estimate.score.cpu()  # waits for a GPU to finish
            seconds = time.perf_counter() - began
            bits = fronthaul_bits(module, batch.observation, estimate)
            tallies[place] = Tally.of(estimate, batch, seconds, bits)
        return tallies

    def asking(self, point: int, place: int) -> probe.Ask:
        """Without designs and learned sites: they take long, and settings alone decide them."""
        experiment = self.experiment
        device = usable_device(self.device)
        scenario = experiment.points[point].scenario
        count = min(PROBE_WINDOWS, experiment.windows_in_a_chunk)
        batch = scenario.sample(count, experiment.seed, split="validation", device=device)
        module = copied(self._entry(point, place).module)
        module = configured(module, compiler=self.compiler).to(device)
        return lambda way: probe.answer_of(
            run(module, probe.nudged(batch.observation, way), batch.truth)
        )

    def errors(self, counts: Tally) -> int:
        if self.experiment.errors == "lost_packets":
            return round(counts.ratios["packet_loss_rate"][0])
        if self.experiment.errors == "own_misses":
            return round(counts.sum("misses"))
        return counts.misses_at(self.identity.false_alarm)

    def write_report(self, ledger: Ledger[Tally], folder: Path) -> None:
        from gfra_torch.experiments.windows.report import write_report  # loads Matplotlib

        write_report(results_of(ledger), folder)

    def report_names(self) -> list[str]:
        drawn = [f"{name}.{kind}" for name in self.figures for kind in ("png", "pdf")]
        drawn += ["results.tex"] * self.experiment.latex
        curves = [f"{name}.csv" for name in CURVES if name in (*self.figures, EACH_UE)]
        return ["results.csv", *drawn, *curves]

    def write_settings(self, path: Path) -> None:
        settings = self.experiment.settings(partial(_stored, path.parent))
        write_settings(path, with_absolute_paths(settings))

    def counted(self, point: Place) -> dict[str, object]:
        """A file may move, or come as an array: its digest counts."""
        kept = {
            name: value
            for name, value in point.scenario.items()
            if name != released_sweeps.CODE
            and ("table" if name == "gain_table" else name) + "_sha256" not in point.scenario
            and (name not in OPTIONAL or value != Scenario.default(name))
            and (value is not None or name in SCENARIO_SETTINGS)
            and name not in IN_MW
        }
        return {"scenario": kept, "design": point.design}

    def comparable(self, saved: Entrant, place: int, version: int) -> tuple[Entrant, Entrant]:
        if version >= 3:
            return super().comparable(saved, place, version)
        return released_sweeps.comparable(saved, self.experiment.entrants[place])

    def warn_of_unprobed(self, cells: set[tuple[int, int]], folder: Path) -> None:
        released_sweeps.warn_of_unprobed(self.experiment, cells, folder)

    def _entry(self, point: int, place: int) -> LabelledEntry:
        return self.experiment.entries[point][place].on_backend(self.backend)

    def _scenario(self, index: int) -> Scenario | Recorded:
        point = self.experiment.points[index]
        scenario = point.scenario
        if (
            point.design is not None
            and isinstance(scenario, Scenario)
            and index not in self._scenarios
        ):
            usual = round(scenario.activity_rate * scenario.num_ues)
            options: dict[str, object] = {
                "num_active": usual,
                "num_antennas": scenario.num_antennas,
            }
            options |= point.design
            if options.get("max_power_mw") is None:
                options["max_power_mw"] = power_limit_mw(scenario, scenario.inputs)
            plan = called(partial(design_pilots, scenario.as_plan(), device=self.device), options)
            ruled = {name: Scenario.default(name) for name in _DESIGNED}
            self._scenarios[index] = scenario.replace(
                **ruled, pilots=plan.pilots, power_mw=plan.power_mw
            )
        return self._scenarios.get(index, point.scenario)

    def _warm_up(
        self, entry: LabelledEntry, module: nn.Module, batch: Batch, precisions: list[bool]
    ) -> None:
        """Keep compiling and loading out of the time: run one window in each new precision."""
        for window, double in enumerate(precisions):
            if (id(entry), double) not in self._warm:
                one = batch[window : window + 1]
                run(module, one.observation, one.truth)
                self._warm.add((id(entry), double))


def _stored(folder: Path, name: str, value: FileOrArray) -> str:
    """Save an array that a setting was given as, so that the saved settings can name a file."""
    if not isinstance(value, Recorded):
        return save_input(folder, name, value)
    path = input_path(folder, name, value.describe())
    write_recording(path, value.batch, {}, torch.complex128)  # loses no bit to the units
    return str(path)
