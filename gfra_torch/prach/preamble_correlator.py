"""The plain correlator, which the joint detector is measured against."""

import torch
from torch import Tensor

from gfra_torch.prach.path_model import PathModel
from gfra_torch.prach.preamble_detection import PrachDetection
from gfra_torch.prach.preamble_receiver import PrachReceiver
from gfra_torch.prach.standard_tables import NUM_PREAMBLES
from gfra_torch.prach.zones import Zones, levelled


class PrachCorrelator(PrachReceiver):
    """Sums the repetitions, correlates, and compares each zone's peak with the mean power. APs add
    their peaks. It takes the arguments of `PrachDetector`."""

    def _statistic(self, zones: Zones, spectrum: Tensor) -> Tensor:
        return zones.energies(levelled(spectrum), 1).amax(-1)

    def _detect(
        self, values: Tensor, zones: Zones, _: PathModel, level: float, centres: Tensor
    ) -> PrachDetection:
        num_antennas = values.shape[2]
        peak, place = zones.energies(levelled(values.sum(3))).max(-1)
        every = torch.arange(NUM_PREAMBLES, device=place.device)
        snr = (peak / num_antennas - 1) / (self.cell.length * self.cell.num_repetitions)
        score = peak.sum(1) - level
        return self._found(score, zones.delays[every, place], snr, 0 * snr, peak, num_antennas)
