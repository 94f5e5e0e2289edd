"""What the engine asks of anything that it runs, and which chunks of that are left."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

from gfra_torch.core.devices import usable_device
from gfra_torch.detection.chunked import configured
from gfra_torch.experiments.engine.ledger import (
    C,
    Cell,
    Identity,
    Ledger,
    PointIdentity,
    ReceiverIdentity,
)
from gfra_torch.io import probe
from gfra_torch.runtime.execution import BackendName, Compiler

M = TypeVar("M", bound=nn.Module)


@dataclass(frozen=True)
class Running:
    """Where and how receivers run, which changes no count. `evaluate` has the meanings."""

    device_name: str = "cpu"
    backend: BackendName = "auto"
    work_mib: float | None = None
    compiler: Compiler = field(default_factory=Compiler.for_long_work)

    @property
    def device(self) -> torch.device:
        """It is checked where it is used, which may be on a worker of another machine."""
        return usable_device(self.device_name)

    def prepared(self, module: M) -> M:
        """A receiver on the device, with the work space."""
        return configured(module, None, self.work_mib, self.compiler).to(self.device)


class Job(ABC, Generic[C]):
    """Draws chunks, and counts what each receiver gets right and wrong on them.

    A chunk's counts must depend on its address alone, not on where or when it runs. The job is
    pickled to each worker. Points and receivers go by their places in `identity`.
    """

    def __init__(self, identity: Identity, running: Running) -> None:
        self.identity = identity
        self.running = running

    @abstractmethod
    def run(self, point: int, chunk: int, wanted: list[int]) -> dict[int, C]:
        """Each wanted receiver's counts on one chunk."""

    @abstractmethod
    def probe_of(self, point: int, place: int) -> probe.Ask:
        """A receiver's answer to a few windows, by which a later run knows it for the same."""

    def errors(self, counts: C) -> int:
        """What counts towards `max_errors`."""
        raise NotImplementedError

    def counted(self, point: PointIdentity) -> Mapping[str, object]:
        """What decides a point's counts, in any release."""
        return {"scenario": point.scenario}

    def upgraded(self, saved: ReceiverIdentity, place: int, version: int) -> ReceiverIdentity:
        """A receiver that was saved in this format version, to compare with the one at a place."""
        return saved

    def record(self, point: int, wanted: list[int]) -> dict[int, Tensor]:
        """Each wanted receiver's answer to the point's probe."""
        return {place: probe.record(self.probe_of(point, place)) for place in wanted}

    def compare(self, point: int, saved: dict[int, Tensor]) -> dict[int, probe.Verdict]:
        """Whether each receiver still gives the answer that was saved for it."""
        return {place: probe.compare(saved[place], self.probe_of(point, place)) for place in saved}


def wanted_for(job: Job[C], ledger: Ledger[C], point: int, chunk: int) -> list[int]:
    """The receivers that lack a chunk and, as far as is known, go on to it."""
    return [place for place, left in _chunks_left(job, ledger, point).items() if chunk in left]


def unfinished(job: Job[C], ledger: Ledger[C], point: int) -> list[int]:
    """The receivers that have chunks left at a point."""
    return [place for place, left in _chunks_left(job, ledger, point).items() if left]


def next_chunk(job: Job[C], ledger: Ledger[C], point: int) -> int | None:
    """The first chunk that some receiver lacks, or None if the point is finished."""
    return min(
        (left[0] for left in _chunks_left(job, ledger, point).values() if left), default=None
    )


def seconds_left(job: Job[C], ledger: Ledger[C]) -> float | None:
    """The receivers' own time to come, at their speed and miss rates so far; None while some
    have not run at some point."""
    identity = job.identity
    total = 0.0
    for point, tallies in enumerate(ledger.tallies):
        if len(tallies) < len(identity.receivers):
            return None
        left = _chunks_left(job, ledger, point)
        ends = {}
        for place, tally in tallies.items():
            if identity.receivers[place].detects:
                ends[place] = float(identity.size(point) if left[place] else 0)
                if identity.max_errors and (errors := job.errors(tally)):
                    ends[place] = min(ends[place], tally.num_windows * identity.max_errors / errors)
        longest = max(ends.values(), default=identity.size(point))
        for place, tally in tallies.items():
            total += tally.seconds * max(0, ends.get(place, longest) / tally.num_windows - 1)
    return total


def _chunks_left(job: Job[C], ledger: Ledger[C], point: int) -> dict[int, range]:
    """A detector ends at its errors. A genie has none, and stays as long as any detector does."""
    size = job.identity.chunk_windows
    last = -(-job.identity.size(point) // size)
    limit = job.identity.max_errors
    done = {}
    ends = {}
    for place, entry in enumerate(job.identity.receivers):
        cell = ledger.cells[point].get(place, Cell())
        done[place] = -(-cell.num_windows // size)
        if entry.detects:
            enough = limit and cell.whole is not None and job.errors(cell.whole) >= limit
            ends[place] = done[place] if enough else last
    longest = max(ends.values(), default=last)
    return {place: range(first, ends.get(place, longest)) for place, first in done.items()}
