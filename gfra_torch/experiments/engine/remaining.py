"""What is left of a sweep: which chunks, and about how long they will take."""

from gfra_torch.experiments.engine.ledger import Cell, Ledger
from gfra_torch.experiments.windows.experiment import Experiment


def wanted_for(experiment: Experiment, cells: dict[int, Cell], chunk: int) -> list[int]:
    """The receivers that lack a chunk and, as far as is known, go on to it."""
    return [place for place, left in _chunks_left(experiment, cells).items() if chunk in left]


def next_chunk(experiment: Experiment, cells: dict[int, Cell]) -> int | None:
    """The first chunk that some receiver lacks, or None if the point is finished."""
    return min((left[0] for left in _chunks_left(experiment, cells).values() if left), default=None)


def seconds_left(experiment: Experiment, ledger: Ledger) -> float | None:
    """The receivers' own time to come, at their pace and miss rates so far; None while some
    have not run at some point."""
    total = 0.0
    for cells in ledger.cells:
        left = _chunks_left(experiment, cells)
        ends, pace = {}, {}
        for place, entry in enumerate(experiment.entrants):
            if (tally := cells.get(place, Cell()).tally) is None:
                return None
            pace[place] = tally.seconds / tally.num_windows
            if entry.detects:
                ends[place] = float(experiment.num_windows if left[place] else 0)
                if experiment.max_errors and (misses := tally.misses_at(experiment.false_alarm)):
                    needed = tally.num_windows * experiment.max_errors / misses
                    ends[place] = min(ends[place], needed)
        longest = max(ends.values(), default=experiment.num_windows)
        for place, seconds in pace.items():
            total += seconds * max(0, ends.get(place, longest) - cells[place].num_windows)
    return total


def _chunks_left(experiment: Experiment, cells: dict[int, Cell]) -> dict[int, range]:
    """A detector ends at its errors. A genie has none, and stays as long as any detector does."""
    size = experiment.chunk_windows
    last = -(-experiment.num_windows // size)
    limit = experiment.max_errors
    done = {}
    ends = {}
    for place, entry in enumerate(experiment.entrants):
        cell = cells.get(place, Cell())
        done[place] = -(-cell.num_windows // size)
        if entry.detects:
            tally = None if limit is None else cell.whole
            enough = tally is not None and tally.misses_at(experiment.false_alarm) >= (limit or 0)
            ends[place] = done[place] if enough else last
    longest = max(ends.values(), default=last)
    return {place: range(first, ends.get(place, longest)) for place, first in done.items()}
