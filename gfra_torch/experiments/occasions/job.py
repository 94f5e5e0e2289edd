"""The standard's test of preambles: its settings, and its job."""

import time
from dataclasses import dataclass, field
from typing import Annotated

from torch import Tensor

from gfra_torch.core.errors import require, require_choice
from gfra_torch.core.options import Count, Limits, Whole, require_limits
from gfra_torch.core.plain import called
from gfra_torch.core.seeds import Draw, Split
from gfra_torch.experiments.engine.job import Job, Running
from gfra_torch.experiments.engine.ledger import Identity, PointIdentity, ReceiverIdentity
from gfra_torch.experiments.occasions.conformance import CHUNK, REQUIREMENTS, Case, cases_of
from gfra_torch.experiments.occasions.results import Errors, OccasionResults
from gfra_torch.experiments.plots import StyleName
from gfra_torch.experiments.study import Study
from gfra_torch.io import probe
from gfra_torch.prach.detector import PrachCorrelator, PrachDetector
from gfra_torch.prach.receiver import PrachReceiver
from gfra_torch.prach.simulation import Senders, simulate

_DETECTORS = {"joint": PrachDetector, "correlator": PrachCorrelator}


@dataclass(frozen=True)
class Conformance(Study[Errors]):
    """TS 38.104's test of random-access preambles, and a crowded cell.

    Args:
        cells: Any of 0, A1-15, B4-15, C2-15, A1-30, B4-30 and C2-30: the format, and the spacing in
            kHz. 0 and B4-30 have the crowded cases too.
        num_occasions: In each case with one sender. Noise alone gets five times as many, and a
            crowd a quarter.
        false_alarm: The share of occasions that both detectors are held to.
        seed: Of the occasions.
        style: Of the figure: screen or ieee.
    """

    results_type = OccasionResults
    unit = "occasions"

    cells: list[str | int] = field(default_factory=lambda: list(REQUIREMENTS))
    num_occasions: Count = 2000
    false_alarm: Annotated[float, Limits(1e-9, 0.5)] = 1e-3
    seed: Whole = 0
    style: StyleName = "screen"

    def __post_init__(self) -> None:
        require(self.cells, "cells is empty")
        for name in map(str, self.cells):
            require_choice("cell", name, REQUIREMENTS)
        require_limits(self)

    def identity(self) -> Identity:
        receivers = [
            ReceiverIdentity(name, details={"false_alarm": self.false_alarm}) for name in _DETECTORS
        ]
        cases = cases_of(self.cells, self.num_occasions)
        points = [PointIdentity(case.name, {}, case._asdict(), num_windows=n) for case, n in cases]
        counts = self.seed, self.num_occasions, CHUNK, None
        return Identity(*counts, self.false_alarm, receivers, points).as_saved()

    def job(self, running: Running) -> "OccasionJob":
        require(
            (running.backend, running.work_mib) == ("auto", None),
            "the detectors of preambles take neither backend nor work_mib",
        )
        return OccasionJob(self.identity(), running)


class OccasionJob(Job[Errors]):
    """Both detectors on the same occasions."""

    def __init__(self, identity: Identity, running: Running) -> None:
        super().__init__(identity, running)
        self.cases = [called(Case, point.scenario) for point in identity.points]
        self._detectors: dict[tuple[str, int], PrachReceiver] = {}

    def run(self, point: int, chunk: int, wanted: list[int]) -> dict[int, Errors]:
        case = self.cases[point]
        senders, received = self._drawn(case, self.identity.chunk_size(point, chunk), "test", chunk)
        counts = {}
        for place in wanted:
            began = time.perf_counter()
            found = self._detector(case, place)(received).cpu()
            counts[place] = Errors.of(case, senders, found, time.perf_counter() - began)
        return counts

    def probe_of(self, point: int, place: int) -> probe.Ask:
        case = self.cases[point]
        _, received = self._drawn(case, probe.PROBE_WINDOWS, "validation", 0)
        return lambda way: self._detector(case, place)(
            probe.nudged_samples(received, way)
        ).score.cpu()

    def _drawn(self, case: Case, count: int, split: Split, index: int) -> tuple[Senders, Tensor]:
        # Cells of one size would otherwise all have the same noise.
        seed = len(REQUIREMENTS) * self.identity.seed + list(REQUIREMENTS).index(case.cell)
        draw = Draw(seed, split, index)
        senders = case.senders(count, draw)
        cell = REQUIREMENTS[case.cell].cell
        received = simulate(cell, senders, case.num_antennas, case.fading, draw)
        return senders, received.to(self.running.device)

    def _detector(self, case: Case, place: int) -> PrachReceiver:
        """Kept, as each finds its thresholds by simulation."""
        if (key := (case.cell, place)) not in self._detectors:
            kind = list(_DETECTORS.values())[place]
            self._detectors[key] = kind(REQUIREMENTS[case.cell].cell, self.identity.false_alarm)
        return self._detectors[key]
