"""The unit of work: one chunk of one point, through some receivers."""

import time

import torch

from gfra_torch.data.truth import Batch
from gfra_torch.kernel.precision import needs_double
from gfra_torch.metrics.tally import Tally
from gfra_torch.receivers.base import run
from gfra_torch.sweeps.experiment import Experiment
from gfra_torch.tensors import usable_device


class Job:
    """Runs chunks. A chunk's counts depend on its address alone, not on where or when it runs."""

    def __init__(self, experiment: Experiment, device: str) -> None:
        self.experiment, self.device = experiment, device
        self._warm: set[tuple[int, bool]] = set()

    @torch.no_grad()
    def run(self, point: int, chunk: int, wanted: list[int]) -> dict[int, Tally]:
        """A tally for each of the wanted receivers, by their places in the experiment."""
        experiment, device = self.experiment, usable_device(self.device)
        scenario, size = experiment.points[point].scenario, experiment.chunk_size(chunk)
        batch = scenario.sample(size, experiment.seed, index=chunk, device=device)
        tallies, precisions = {}, needs_double(batch.observation).tolist()
        for place in wanted:
            module = experiment.entrants[place].at(scenario).to(device)
            self._warm_up(place, module, batch, precisions)
            began = time.perf_counter()
            estimate = run(module, batch.observation, batch.truth)
            estimate.score.cpu()  # waits for a GPU to finish
            tallies[place] = Tally.of(estimate, batch, time.perf_counter() - began)
        return tallies

    def _warm_up(
        self, place: int, module: torch.nn.Module, batch: Batch, precisions: list[bool]
    ) -> None:
        """Keep compiling and loading out of the time: run one window in each new precision."""
        for window, double in enumerate(precisions):
            if (place, double) not in self._warm:
                one = batch[window : window + 1]
                run(module, one.observation, one.truth)
                self._warm.add((place, double))
