"""Writing a running sweep's state and reports to its folder."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Generic

from gfra_torch.experiments.engine.job import Job
from gfra_torch.experiments.engine.ledger import C, Ledger
from gfra_torch.experiments.engine.remaining import seconds_left

_SAVE_EVERY_SECONDS = 1.0
# Reports come after this long at the earliest, and then at twice the time, up to the second apart.
_FIRST_SECONDS, _MOST_SECONDS = 20.0, 300.0


class Saver(Generic[C]):
    """Writes changed points, at most once a second. Nothing is written before the first chunk.

    Args:
        is_described: The folder's settings.yaml, if it has one, is for these same counts.
    """

    def __init__(
        self,
        folder: Path,
        ledger: Ledger[C],
        write_settings: Callable[[Path], None],
        is_described: bool,
    ) -> None:
        self.folder = folder
        self.ledger = ledger
        self.write_settings = write_settings
        self.is_described = is_described
        self.has_header = False
        self.unsaved: set[int] = set()
        self.due = 0.0

    def changed(self, point: int) -> None:
        """Note that a point has another chunk."""
        self.unsaved.add(point)
        if time.monotonic() >= self.due:
            self.flush()

    def flush(self) -> None:
        """Write the points that have changed."""
        if not self.unsaved:
            return
        self.describe()
        for point in self.unsaved:
            self.ledger.save_point(self.folder, point)
        self.unsaved = set()
        self.due = time.monotonic() + _SAVE_EVERY_SECONDS

    def describe(self) -> None:
        """Write the header and settings.yaml, once."""
        if self.has_header:
            return
        self.ledger.save_header(self.folder)
        if not (self.is_described and (self.folder / "settings.yaml").exists()):
            self.write_settings(self.folder / "settings.yaml")
        self.has_header = True


class InterimReports(Generic[C]):
    """Writes a running sweep's report as soon as every point has counts, and then ever less often.

    Args:
        outlook: As for `evaluate`.
    """

    def __init__(
        self,
        job: Job[C],
        ledger: Ledger[C],
        write: Callable[[], None],
        outlook: Callable[[float], None] | None,
    ) -> None:
        self.job = job
        self.ledger = ledger
        self.write = write
        self.outlook = outlook
        self.due = time.monotonic() + _FIRST_SECONDS
        self.start: tuple[float, float] | None = None

    def after_chunk(self) -> None:
        """Report, if it is time."""
        now = time.monotonic()
        if self.start is None:  # the first chunk's time is mostly that of loading and compiling
            self.start = now, self._counted()
        if now < self.due or not (left := seconds_left(self.job, self.ledger)):
            return
        elapsed, counted = now - self.start[0], self._counted() - self.start[1]
        if counted <= 0:
            return
        self.write()
        self.due = time.monotonic() + min(max(elapsed, _FIRST_SECONDS), _MOST_SECONDS)
        if self.outlook is not None:
            self.outlook(left * elapsed / counted)

    def _counted(self) -> float:
        return sum(tally.seconds for point in self.ledger.tallies for tally in point.values())
