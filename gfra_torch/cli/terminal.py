"""What commands show on stderr: progress bars and notes."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from gfra_torch.simulation.scenario import Scenario

_LOG_EVERY_SECONDS = 15


@contextmanager
def progress_bar(what: str) -> Iterator[Callable[[int, int], None]]:
    """Yield `report(done, total)`: a bar on a terminal, and a line now and then in a log."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(what, total=None)
        due = time.monotonic() + _LOG_EVERY_SECONDS
        logged = 0

        def report(done: int, total: int) -> None:
            nonlocal due, logged
            bar.update(task, completed=done, total=total)
            if (
                not console.is_terminal
                and done > logged
                and (time.monotonic() > due or done == total)
            ):
                console.print(f"{what}: {done} of {total}", highlight=False)
                due = time.monotonic() + _LOG_EVERY_SECONDS
                logged = done

        yield report


def say_outlook(folder: Path) -> Callable[[float], None]:
    """A sweep's `outlook`."""
    return lambda seconds: print(
        f"{duration(seconds)} left; {folder} has the results so far", file=sys.stderr
    )


def duration(seconds: float) -> str:
    """A guess at a time, in words that claim no more than it knows."""
    if seconds < 90:
        return "about a minute" if seconds > 40 else "under a minute"
    return (
        f"about {seconds / 60:.0f} minutes"
        if seconds < 5400
        else f"about {seconds / 3600:.1f} hours"
    )


def say_tables(scenarios: Iterable[Scenario]) -> None:
    """Name the columns that were taken for APs, so that no choice is silent."""
    for line in dict.fromkeys(str(s.table) for s in scenarios if s.table is not None):
        print(f"gain table: {line}", file=sys.stderr)
