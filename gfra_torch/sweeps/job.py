"""The unit of work: one chunk of one point, through some receivers."""

import time
from typing import Any

import torch

from gfra_torch.data.truth import Batch
from gfra_torch.design.descent import design_pilots
from gfra_torch.kernel.precision import needs_double
from gfra_torch.metrics.tally import Tally
from gfra_torch.receivers.base import run
from gfra_torch.receivers.fronthaul import fronthaul_bits
from gfra_torch.simulation.scenario import Scenario
from gfra_torch.sweeps.experiment import Experiment
from gfra_torch.tensors import usable_device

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

    def __init__(self, experiment: Experiment, device: str) -> None:
        self.experiment, self.device = experiment, device
        self._scenarios: dict[int, Scenario] = {}
        self._modules: dict[tuple[int, int], torch.nn.Module] = {}
        self._warm: set[tuple[int, bool]] = set()

    @torch.no_grad()
    def run(self, point: int, chunk: int, wanted: list[int]) -> dict[int, Tally]:
        """A tally for each of the wanted receivers, by their places in the experiment."""
        experiment, device = self.experiment, usable_device(self.device)
        scenario, size = self._scenario(point), experiment.chunk_size(chunk)
        batch = scenario.sample(size, experiment.seed, index=chunk, device=device)
        tallies, precisions = {}, needs_double(batch.observation).tolist()
        for place in wanted:
            if (point, place) not in self._modules:  # fitting a site takes a while
                self._modules[point, place] = experiment.entrants[place].at(
                    scenario, experiment.seed
                )
            module = self._modules[point, place].to(device)
            self._warm_up(place, module, batch, precisions)
            began = time.perf_counter()
            estimate = run(module, batch.observation, batch.truth)
            estimate.score.cpu()  # waits for a GPU to finish
            seconds = time.perf_counter() - began
            tallies[place] = Tally.of(
                estimate, batch, seconds, fronthaul_bits(module, batch.observation)
            )
        return tallies

    def _scenario(self, index: int) -> Scenario:
        point = self.experiment.points[index]
        if point.design is not None and index not in self._scenarios:
            scenario = point.scenario
            usual = round(scenario.activity_rate * scenario.num_ues)
            options: Any = {"num_active": usual, "num_antennas": scenario.num_antennas}
            plan = design_pilots(scenario.as_plan(), **options | point.design)
            ruled = {name: getattr(Scenario, name) for name in _DESIGNED}
            self._scenarios[index] = point.scenario.replace(
                **ruled, pilots=plan.pilots, power_mw=plan.power_mw
            )
        return self._scenarios.get(index, point.scenario)

    def _warm_up(
        self, place: int, module: torch.nn.Module, batch: Batch, precisions: list[bool]
    ) -> None:
        """Keep compiling and loading out of the time: run one window in each new precision."""
        for window, double in enumerate(precisions):
            if (place, double) not in self._warm:
                one = batch[window : window + 1]
                run(module, one.observation, one.truth)
                self._warm.add((place, double))
