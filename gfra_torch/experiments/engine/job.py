"""What the engine asks of anything that it runs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar, Generic

import numpy as np
from torch import Tensor

from gfra_torch.core import probe
from gfra_torch.experiments.engine.ledger import C, Ledger
from gfra_torch.experiments.engine.sweep_identity import Entrant, Identity, Place


class Job(ABC, Generic[C]):
    """Draws chunks, runs entrants on them and reports the sums of their counts.

    A chunk's counts must depend on its address alone, not on where or when it runs. The job is
    pickled to each worker. Points and entrants go by their places in `identity`.
    """

    #: Names it in its saved state. Only the sweep of windows, which came first, has none.
    kind: ClassVar[str | None]
    #: As in `Header`.
    look: Mapping[str, object] | None = None

    def __init__(self, identity: Identity, figures: list[str], device: str) -> None:
        self.identity = identity
        self.figures = figures
        self.device = device

    @abstractmethod
    def run(self, point: int, chunk: int, wanted: list[int]) -> dict[int, C]:
        """Each wanted entrant's counts on one chunk."""

    @abstractmethod
    def asking(self, point: int, place: int) -> probe.Ask:
        """An entrant's answer to a few windows, by which a later run knows it for the same."""

    @staticmethod
    @abstractmethod
    def counts_of(arrays: Mapping[str, np.ndarray], /) -> C:
        """The reverse of the counts' `arrays`."""

    @abstractmethod
    def write_report(self, ledger: Ledger[C], folder: Path) -> None:
        """Write the tables and figures of what has been counted so far."""

    @abstractmethod
    def write_settings(self, path: Path) -> None:
        """Write the settings file that runs it again."""

    def report_names(self) -> list[str]:
        """The files in the sweep's folder that `write_report` would overwrite."""
        return []

    def errors(self, counts: C) -> int:
        """What counts towards `max_errors`."""
        raise NotImplementedError

    def counted(self, point: Place) -> Mapping[str, object]:
        """What decides a point's counts, in any release."""
        return {"scenario": point.scenario}

    def comparable(self, saved: Entrant, place: int, version: int) -> tuple[Entrant, Entrant]:
        """A saved entrant and ours, in the form of that format version."""
        return saved, self.identity.receivers[place]

    def warn_of_unprobed(self, cells: set[tuple[int, int]], folder: Path) -> None:
        """For saved (point, entrant) from before there were probes."""

    def record(self, point: int, wanted: list[int]) -> dict[int, Tensor]:
        """Each wanted entrant's answer to the point's probe."""
        return {place: probe.record(self.asking(point, place)) for place in wanted}

    def compare(self, point: int, saved: dict[int, Tensor]) -> dict[int, probe.Verdict]:
        """Whether each entrant still gives the answer that was saved for it."""
        return {place: probe.compare(saved[place], self.asking(point, place)) for place in saved}
