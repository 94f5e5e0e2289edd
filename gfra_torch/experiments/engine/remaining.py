"""What is left of a sweep: which chunks, and about how long they will take."""

from gfra_torch.experiments.engine.job import Job
from gfra_torch.experiments.engine.ledger import C, Cell, Ledger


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
