"""Sharing work among threads that sleep while they wait.

PyTorch's own threads spin at the end of every operation. When another process holds a core, each
of those waits costs a time slice, and two threads are several times slower than one.
"""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import copy_context
from functools import partial
from typing import TypeVar

import torch
from torch import nn

from gfra_torch.core.base_module import has_own_code, parts_of

T = TypeVar("T")
R = TypeVar("R")

# A forked child has none of its parent's OpenMP threads, and would wait for them for ever.
# PyTorch's data-loader workers do the same.
if sys.platform != "win32":
    os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))


@contextmanager
def on_threads(count: int) -> Iterator[None]:
    """Run PyTorch on this many threads, for the time being."""
    threads = torch.get_num_threads()
    if threads == count:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def one_thread() -> AbstractContextManager[None]:
    """Run PyTorch on the calling thread alone."""
    return on_threads(1)


def shared(job: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """`job` of each item, in order, for work that needs no gradients. The threads end with the
    call, so a fork finds none."""

    def alone(item: T) -> R:
        with torch.no_grad(), one_thread():
            return job(item)

    if min(threads, len(items)) == 1:
        return [job(item) for item in items]
    pool = ThreadPoolExecutor(min(threads, len(items)))
    try:
        with one_thread():
            running = [pool.submit(copy_context().run, alone, item) for item in items]
            return [each.result() for each in running]
    finally:
        pool.shutdown(cancel_futures=True)


def thread_count(device: torch.device, *modules: nn.Module) -> int:
    """Threads for work on these modules. A user's own may not expect to be shared."""
    is_shared = device.type == "cpu" and not has_own_code(parts_of(*modules))
    return torch.get_num_threads() if is_shared else 1
