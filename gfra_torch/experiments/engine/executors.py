"""Where chunks run: in this process, or on a Dask cluster."""

import itertools
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar, cast

import torch

from gfra_torch.core.devices import usable_device
from gfra_torch.core.errors import InputError, reason, require
from gfra_torch.experiments.engine.job import Job
from gfra_torch.experiments.engine.ledger import C
from gfra_torch.io.own_code import working_folder_searched
from gfra_torch.runtime.threads import on_threads

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
_CONNECT_SECONDS = 10
_ONE_TASK = threading.Lock()


class Executor(Protocol[C]):
    """Runs a job's tasks."""

    def submit(self, task: Callable[[Job[C]], T]) -> Callable[[], T]:
        """Returns a function that waits for the task's result."""
        ...

    def capacity(self) -> int:
        """How many chunks to keep submitted."""
        ...


@dataclass(frozen=True)
class _InProcess(Generic[C]):
    job: Job[C]

    def submit(self, task: Callable[[Job[C]], T]) -> Callable[[], T]:
        return partial(task, self.job)

    def capacity(self) -> int:
        return 1


class _OnCluster(Generic[C]):
    def __init__(self, client: "Client", job: Job[C]) -> None:
        self.client = client
        # A task, not scattered data: the scheduler can make it again when its worker dies.
        self.job = client.submit(_identity, job, pure=False)
        self.count = itertools.count()

    def submit(self, task: Callable[[Job[C]], T]) -> Callable[[], T]:
        future = self.client.submit(_alone, task, self.job, pure=False, priority=-next(self.count))
        return cast(Callable[[], T], future.result)

    def capacity(self) -> int:
        return 3 * max(1, sum(self.client.nthreads().values()))


@contextmanager
def executor(job: Job[C], workers: int | None, scheduler: str | None) -> Iterator[Executor[C]]:
    """This process, a local cluster of `workers` processes, or the cluster at `scheduler`."""
    require(workers is None or scheduler is None, "give workers or scheduler, not both")
    if scheduler is None:
        usable_device(job.running.device_name)
    if workers is None and scheduler is None:
        yield _InProcess(job)
        return
    # Local workers inherit the search path, and so find a class from the working folder.
    with working_folder_searched(), _client(workers, scheduler) as client:
        yield _OnCluster(client, job)


def _alone(task: Callable[[Job[C]], T], job: Job[C]) -> T:
    """Run a task on a worker, with all of that worker's threads and beside no other task.

    Tasks in one process would share the job's modules, some of which keep a state, and the
    process's random generators.
    """
    from distributed import get_worker

    with _ONE_TASK, on_threads(max(torch.get_num_threads(), get_worker().state.nthreads)):
        return task(job)


def _identity(job: Job[C]) -> Job[C]:
    return job


@contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator["Client"]:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "workers and scheduler need Dask; install this package with its cluster extra"
        ) from error
    with ExitStack() as stack:
        # The client logs each failed attempt to reconnect, with a traceback.
        log = logging.getLogger("distributed")
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL + 1)
        address = scheduler
        if workers is not None:
            threads = max(1, torch.get_num_threads() // workers)
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=None,
                silence_logs=logging.ERROR,
            )
            address = stack.enter_context(cluster)
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot reach the scheduler at {scheduler}: {reason(error)}"
            ) from error
        stack.callback(client.close)
        try:
            if workers is not None:
                client.run(torch.set_num_threads, threads)
            yield client
        except distributed.KilledWorker as error:
            raise InputError(
                "one chunk killed every worker that tried it, as running out of memory does. "
                "Finished chunks are saved, so go on with fewer workers; a smaller system or "
                "chunk_windows needs another folder"
            ) from error
        except Exception as error:
            lost = CancelledError, ConnectionError, TimeoutError, distributed.comm.CommClosedError
            if client.status == "running" and not isinstance(error, lost):
                raise
            raise InputError(
                f"lost the scheduler at {scheduler or 'this machine'}. Finished chunks are saved; "
                "the same command goes on from there"
            ) from error
