"""The standard's test as a job of the sweep engine."""

import time
from collections.abc import Mapping
from dataclasses import asdict, astuple, dataclass
from operator import add
from pathlib import Path

import numpy as np
from torch import Tensor

from gfra_torch.core import probe
from gfra_torch.core.devices import usable_device
from gfra_torch.core.seeds import Draw, Split
from gfra_torch.experiments.engine.job import Job
from gfra_torch.experiments.engine.ledger import Ledger
from gfra_torch.experiments.engine.sweep_identity import Entrant, Identity, Place
from gfra_torch.experiments.metrics.intervals import Ratio, proportion
from gfra_torch.experiments.metrics.rates import Row, columns_of
from gfra_torch.experiments.occasions.conformance import CHUNK, REQUIREMENTS, Case, Conformance
from gfra_torch.experiments.occasions.occasion_report import write_report
from gfra_torch.io.settings_file import write_settings
from gfra_torch.prach.preamble_correlator import PrachCorrelator
from gfra_torch.prach.preamble_detection import PrachDetection
from gfra_torch.prach.preamble_detector import PrachDetector
from gfra_torch.prach.preamble_receiver import PrachReceiver
from gfra_torch.prach.simulated_occasions import STRONGEST_PATH_S, Senders, simulate

_DETECTORS = {"joint": PrachDetector, "correlator": PrachCorrelator}


@dataclass(frozen=True)
class Errors:
    """Sums over occasions. `squares` is that of each occasion's misses, squared."""

    num_windows: int
    seconds: float
    senders: int
    misses: int
    squares: int
    false_preambles: int
    false_occasions: int

    @classmethod
    def of(cls, case: Case, senders: Senders, found: PrachDetection, seconds: float) -> "Errors":
        """A sender is missed unless it is reported, with the right timing at its best AP."""
        own = senders.preamble[:, None].expand(-1, case.num_aps, -1)
        best = found.snr_db.gather(2, own).argmax(1, keepdim=True)
        error_s = found.delay_s.gather(2, own) - senders.delay_s.mT - STRONGEST_PATH_S * case.fading
        tolerance_s = 1e-6 * REQUIREMENTS[case.cell].tolerance_us[case.fading]
        reported = found.active.gather(1, senders.preamble)
        misses = (~(reported & (error_s.gather(1, best)[:, 0].abs() <= tolerance_s))).sum(1)
        false = found.active.sum(1) - reported.sum(1)
        counts = misses, misses.square(), false, false > 0
        return cls(len(found), seconds, reported.numel(), *(int(each.sum()) for each in counts))

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*map(add, astuple(self), astuple(other)))

    def arrays(self) -> dict[str, float]:
        """What a sweep saves."""
        return asdict(self)

    def columns(self) -> Row:
        """Those of prach.csv."""
        count = self.num_windows
        each = self.senders / count
        alarms = self.false_occasions
        misses = self.misses, self.squares, each * self.misses, each * count, each**2 * count
        return {
            "occasions": count,
            **columns_of("miss_rate", proportion(Ratio(*misses, count))),
            **columns_of(
                "false_alarm_rate", proportion(Ratio(alarms, alarms, alarms, count, count, count))
            ),
            "senders": self.senders,
            "misses": self.misses,
            "false_preambles": self.false_preambles,
        }


class OccasionJob(Job[Errors]):
    """Both detectors on the same occasions. The report goes to `out`, apart from the state."""

    kind = "occasions"

    def __init__(self, test: Conformance, out: Path, device: str = "cpu") -> None:
        receivers = [
            Entrant(name, details={"false_alarm": test.false_alarm}) for name in _DETECTORS
        ]
        points = [Place(case.name, {}, case._asdict(), num_windows=n) for case, n in test.cases()]
        counts = test.seed, test.num_occasions, CHUNK, None
        super().__init__(Identity(*counts, test.false_alarm, receivers, points), ["prach"], device)
        self.test = test
        self.out = out
        self.cases = [case for case, _ in test.cases()]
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

    def asking(self, point: int, place: int) -> probe.Ask:
        case = self.cases[point]
        _, received = self._drawn(case, probe.PROBE_WINDOWS, "validation", 0)
        return lambda way: self._detector(case, place)(
            probe.nudged_samples(received, way)
        ).score.cpu()

    @staticmethod
    def counts_of(arrays: Mapping[str, np.ndarray]) -> Errors:
        return Errors(**{name: values.item() for name, values in arrays.items()})

    def rows(self, ledger: Ledger[Errors]) -> list[Row]:
        """One for each case and detector that has run."""
        return [
            {
                "cell": case.cell,
                "case": case.name,
                "num_aps": case.num_aps,
                "num_antennas": case.num_antennas,
                "snr_db": None if case.snr_db is None else round(case.snr_db, 1),
                "detector": self.identity.receivers[place].label,
                **tallies[place].columns(),
            }
            for case, tallies in zip(self.cases, ledger.tallies, strict=True)
            for place in sorted(tallies)
        ]

    def write_report(self, ledger: Ledger[Errors], folder: Path) -> None:
        write_report(self.rows(ledger), self.out)
        self.write_settings(self.out / "prach.yaml")

    def write_settings(self, path: Path) -> None:
        write_settings(path, asdict(self.test))

    def _drawn(self, case: Case, count: int, split: Split, index: int) -> tuple[Senders, Tensor]:
        # Cells of one size would otherwise all have the same noise.
        seed = len(REQUIREMENTS) * self.test.seed + list(REQUIREMENTS).index(case.cell)
        draw = Draw(seed, split, index)
        senders = case.senders(count, draw)
        cell = REQUIREMENTS[case.cell].cell
        received = simulate(cell, senders, case.num_antennas, case.fading, draw)
        return senders, received.to(usable_device(self.device))

    def _detector(self, case: Case, place: int) -> PrachReceiver:
        """Kept, as each finds its thresholds by simulation."""
        if (key := (case.cell, place)) not in self._detectors:
            kind = list(_DETECTORS.values())[place]
            self._detectors[key] = kind(REQUIREMENTS[case.cell].cell, self.test.false_alarm)
        return self._detectors[key]
