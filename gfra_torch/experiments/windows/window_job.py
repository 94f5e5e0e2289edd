"""The unit of work: one chunk of one point, through some receivers."""

import copy
import time

import torch
from torch import Tensor, nn

from gfra_torch.core import probe
from gfra_torch.core.plain import Record
from gfra_torch.core.probe import PROBE_WINDOWS, Verdict
from gfra_torch.core.tensors import usable_device
from gfra_torch.core.truth import Batch
from gfra_torch.detection.detector import run
from gfra_torch.detection.receiver import configured
from gfra_torch.experiments.metrics.tally import Tally
from gfra_torch.experiments.windows.entries import LabelledEntry
from gfra_torch.experiments.windows.experiment import Experiment
from gfra_torch.pipeline.fronthaul_bits import fronthaul_bits
from gfra_torch.planning.design.descent import design_pilots
from gfra_torch.runtime.backend import Backend
from gfra_torch.runtime.compiler import Compiler
from gfra_torch.runtime.precision import needs_double
from gfra_torch.simulation.scenario import Scenario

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


class Job:
    """Runs chunks. A chunk's counts depend on its address alone, not on where or when it runs."""

    def __init__(
        self,
        experiment: Experiment,
        device: str,
        backend: Backend = "auto",
        work_mib: float | None = None,
    ) -> None:
        self.experiment = experiment
        self.device = device
        self.backend = backend
        self.work_mib = work_mib
        self.compiler = Compiler.for_long_work()
        self._scenarios: dict[int, Scenario] = {}
        self._modules: dict[tuple[int, int], nn.Module] = {}
        self._warm: set[tuple[int, bool]] = set()

    @torch.no_grad()
    def run(self, point: int, chunk: int, wanted: list[int]) -> dict[int, Tally]:
        """A tally for each of the wanted receivers, by their places in the experiment."""
        experiment = self.experiment
        device = usable_device(self.device)
        scenario = self._scenario(point)
        size = experiment.chunk_size(chunk)
        batch = scenario.sample(size, experiment.seed, index=chunk, device=device)
        precisions = needs_double(batch.observation).tolist()
        tallies = {}
        for place in wanted:
            if (point, place) not in self._modules:  # fitting a site takes a while
                entry = self._entry(place)
                made = entry.at(scenario, experiment.seed, device)
                self._modules[point, place] = configured(made, None, self.work_mib, self.compiler)
            module = self._modules[point, place].to(device)
            self._warm_up(place, module, batch, precisions)
            began = time.perf_counter()
            estimate = run(module, batch.observation, batch.truth)
            estimate.score.cpu()  # waits for a GPU to finish
            seconds = time.perf_counter() - began
            bits = fronthaul_bits(module, batch.observation, estimate)
            tallies[place] = Tally.of(estimate, batch, seconds, bits)
        return tallies

    def record(self, point: int, wanted: list[int]) -> dict[int, Tensor]:
        """Each wanted receiver's answer to the point's probe."""
        return {place: probe.record(self._asking(point, place)) for place in wanted}

    def compare(self, point: int, saved: dict[int, Tensor]) -> dict[int, Verdict]:
        """Whether each receiver still gives the answer that was saved for it."""
        return {
            place: probe.compare(answer, self._asking(point, place))
            for place, answer in saved.items()
        }

    def _asking(self, point: int, place: int) -> probe.Ask:
        """Without designs and learned sites: they take long, and settings alone decide them."""
        experiment = self.experiment
        device = usable_device(self.device)
        scenario = experiment.points[point].scenario
        count = min(PROBE_WINDOWS, experiment.chunk_windows)
        batch = scenario.sample(count, experiment.seed, split="validation", device=device)
        module = configured(copy.deepcopy(self._entry(place).module), compiler=self.compiler).to(
            device
        )
        return lambda way: probe.answer_of(
            run(module, probe.nudged(batch.observation, way), batch.truth)
        )

    def _entry(self, place: int) -> LabelledEntry:
        return self.experiment.entrants[place].on_backend(self.backend)

    def _scenario(self, index: int) -> Scenario:
        point = self.experiment.points[index]
        if point.design is not None and index not in self._scenarios:
            scenario = point.scenario
            usual = round(scenario.activity_rate * scenario.num_ues)
            options: Record = {"num_active": usual, "num_antennas": scenario.num_antennas}
            options |= point.design
            plan = design_pilots(scenario.as_plan(), device=self.device, **options)
            ruled = {name: Scenario.default(name) for name in _DESIGNED}
            self._scenarios[index] = scenario.replace(
                **ruled, pilots=plan.pilots, power_mw=plan.power_mw
            )
        return self._scenarios.get(index, point.scenario)

    def _warm_up(self, place: int, module: nn.Module, batch: Batch, precisions: list[bool]) -> None:
        """Keep compiling and loading out of the time: run one window in each new precision."""
        for window, double in enumerate(precisions):
            if (place, double) not in self._warm:
                one = batch[window : window + 1]
                run(module, one.observation, one.truth)
                self._warm.add((place, double))
