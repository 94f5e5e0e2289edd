"""The joint detector of preambles."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from gfra_torch.core.waveforms.waveform import phasor
from gfra_torch.prach.path_model import PathModel
from gfra_torch.prach.preamble_receiver import PrachDetection, PrachReceiver
from gfra_torch.prach.search import Search
from gfra_torch.prach.standard_tables import NUM_PREAMBLES
from gfra_torch.prach.zones import Zones, mean_power, whitened

# No model takes a sender out perfectly, least of all one that leaks into other subcarriers. So
# the noise counts as at least a share of the matched energy of all that an antenna received: the
# first, and the second times that leak.
_FLOOR, _FLOOR_OF_LEAKS = 1e-6, 1.5e-5
# A found preamble's further path goes before a new preamble of up to this many times its score.
_FURTHER_FIRST = 8.0
# Another carrier offset is searched if its power is this many standard errors above that at none.
_ERRORS = 4.0
_MOST_PATHS = 128


class PrachDetector(PrachReceiver):
    """Detects a cell's preambles jointly, over any number of APs, with no gains or noise power.

    A preamble's evidence at an AP is its likelihood ratio against what is left, averaged over its
    delays and two profiles. The APs add ln(1 + ratio), so one that hears nothing adds about 0.
    The best preamble that passes gives up its strongest path: its delay and carrier offset are
    fitted at each AP, and all paths so far are taken out by least squares. Then it looks again.

    Args:
        false_alarm: The share of occasions of white noise in which any preamble is reported.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> cell = gfra.PrachCell("0", cyclic_shift=13)
        >>> noise = torch.randn(1, 1, 1, 839, 2, dtype=torch.cfloat, generator=torch.Generator())
        >>> found = gfra.PrachDetector(cell)(cell.preambles()[7, :, None] + noise)
        >>> found.active[0].nonzero().tolist()
        [[7]]
    """

    def _statistic(self, zones: Zones, spectrum: Tensor) -> Tensor:
        return softplus(zones.log_ratios(zones.energies(whitened(spectrum), 1), spectrum.shape[1]))

    def _detect(
        self, values: Tensor, zones: Zones, paths: PathModel, level: float
    ) -> PrachDetection:
        count, num_aps, num_antennas, _, length = values.shape
        real = values.real
        total = (length * self.cell.num_repetitions) * mean_power(values.flatten(3))
        score = real.new_zeros(count, NUM_PREAMBLES)
        links = real.new_zeros(4, count, num_aps, NUM_PREAMBLES)
        settled = torch.ones(count, dtype=torch.bool, device=values.device)
        search = Search.start(values)
        most = min(_MOST_PATHS, length // 3)
        for num_paths in range(most + 1):
            floor = total[search.places] * (
                _FLOOR + _FLOOR_OF_LEAKS * search.leak(zones)[..., None]
            )
            energies, scores = self._look(search, zones, floor, level)
            taken = search.scores > 0
            best = (scores * (scores > level) * (1 + (_FURTHER_FIRST - 1) * taken)).max(1)
            goes_on = (best.values > 0) & (num_paths < most)
            if len(ends := (~goes_on).nonzero()[:, 0]):
                done = search if len(ends) == len(search) else search[ends]
                rest = (scores[ends] - level).clamp_max(0)
                score[done.places] = done.scores.where(done.scores > 0, rest)
                settled[done.places] = best.values[ends] == 0
                if num_paths:
                    links[:, done.places] = _links(done)
            if len(ends) == len(search):
                break
            going = goes_on.nonzero()[:, 0]
            preamble = best.indices[going]
            search = search[going] if len(ends) else search
            own = energies[going, :, preamble]
            path = paths.fitted(search.residual, zones, preamble, own)
            path = search.attributed(path, zones, own.amax(2).argmax(1))
            search = search.with_path(path, scores[going, preamble] - level)
        delay, snr, offset, peak = links
        return replace(self._found(score, delay, snr, offset, peak, num_antennas), settled=settled)

    def _look(
        self, search: Search, zones: Zones, floor: Tensor, level: float
    ) -> tuple[Tensor, Tensor]:
        """The energies and the scores of what is left. Repetitions are summed under the carrier
        offset that has the most power, and under none once that has found nothing."""
        residual = search.residual
        summed, roamed = _summed(residual, search.roams)
        energies = zones.energies(whitened(summed, floor))
        if search.preambles.shape[1]:
            # A root's other shifts are orthogonal to its paths, and so have lost no noise to them.
            same = zones.root[search.preambles, None] == zones.root
            share = (1 - 2 * same.sum(1) / residual.shape[-1]).to(energies)
            energies *= share[:, None, :, None]
        scores = softplus(zones.log_ratios(energies, residual.shape[2])).sum(1)
        if len(again := (roamed & (scores.amax(1) <= level)).nonzero()[:, 0]):
            search.roams[again] = False
            energies[again], scores[again] = self._look(search[again], zones, floor[again], level)
        return energies, scores


def _summed(residual: Tensor, roams: Tensor) -> tuple[Tensor, Tensor]:
    """[occasion, ap, antenna, subcarrier], and the occasions in which some AP had an offset."""
    _, _, num_antennas, count, length = residual.shape
    if count == 1:
        return residual[:, :, :, 0], torch.zeros_like(roams)
    steps = torch.arange(2 * count, device=residual.device).to(residual.real)
    turns = phasor(-steps[:, None] * steps[:count] / (2 * count)) / math.sqrt(count)
    gram = residual @ residual.mH
    levels = ((turns @ gram) * turns.conj()).real.sum(-1)
    levels = (levels / levels.mean(-1, keepdim=True).clamp_min(1e-30)).sum(2)
    best = levels.max(-1)
    margin = 1 + _ERRORS * math.sqrt(2 / (length * num_antennas))
    chosen = best.indices * ((best.values > margin * levels[..., 0]) & roams[:, None])
    return (turns[chosen][:, :, None, None] @ residual)[:, :, :, 0], chosen.any(1)


def _links(search: Search) -> Tensor:
    """[4, occasion, ap, 64]: the delay, the SNR, the carrier offset and the peak."""
    path, peak, snr = search.links()
    return torch.stack([search.delays.gather(2, path), snr, search.offsets.gather(2, path), peak])
