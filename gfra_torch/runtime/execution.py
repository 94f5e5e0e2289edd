"""The one place that decides how a call runs: back end, precision, threads and chunks."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from gfra_torch.core.limits import WORK_BYTES
from gfra_torch.core.observation import Observation
from gfra_torch.runtime.backend import Backend, BackendChoice
from gfra_torch.runtime.compiler import Compiler
from gfra_torch.runtime.precision import Tier, precision_tiers, with_weights_in, without_autocast
from gfra_torch.runtime.threads import one_thread, shared

T = TypeVar("T")

# A lone window of more numbers than this gains from PyTorch's own threads.
_LARGE = 10**7


@dataclass(frozen=True)
class Request:
    """How a user wants work to run, with the compiler that keeps count for them."""

    backend: Backend = "auto"
    work_bytes: int = WORK_BYTES
    compiler: Compiler = field(default_factory=Compiler)

    def for_helpers(self, device: torch.device | str = "cpu") -> "Request":
        """For the receivers that check or calibrate the user's: they compile only where it may.

        Args:
            device: Where that one works. What stays on the host beside it is not worth compiling.
        """
        may_compile = self.backend != "torch" and torch.device(device).type == "cpu"
        return replace(self, backend="auto" if may_compile else "torch")

    def backend_for(self, numbers: int) -> BackendChoice:
        """For one pass of the kernel over this many numbers, outside any receiver."""
        return BackendChoice(self.backend, self.compiler.is_worth_it(numbers, 1), self.compiler)


class Work(NamedTuple):
    """What a module says of its work on an observation.

    Attributes:
        numbers, num_rounds: About the real numbers that one window takes, and the passes over them.
        is_plain: No derivative runs through it, and it is on the CPU.
        is_builtin: It has no step of a user's, which might not expect threads.
        takes_square_root: Its kernel can keep a loud window in single precision.
    """

    numbers: int
    num_rounds: int
    is_plain: bool
    is_builtin: bool
    takes_square_root: bool = False


class Chunk(NamedTuple):
    """Some windows' places in the batch, and their arithmetic."""

    places: Sequence[int]
    tier: Tier
    copies: bool = True

    def of(self, values: Tensor) -> Tensor:
        """These windows of [batch, ...]. A user's step gets a copy, which it is free to change."""
        if len(self.places) == len(values):
            return (
                values.clone(memory_format=torch.contiguous_format)
                if self.copies
                else values.contiguous()
            )
        return values[torch.tensor(self.places, device="cpu")]


@dataclass(frozen=True)
class Runtime:
    """How one call runs.

    Attributes:
        waits: For loops that are not compiled yet.
        threads: Of our own, which take whole chunks. With None, PyTorch uses its own instead.
    """

    request: Request
    device: torch.device
    waits: bool
    threads: int | None
    chunks: tuple[Chunk, ...]

    @classmethod
    def resolve(cls, request: Request, observation: Observation, work: Work) -> "Runtime":
        """Group the windows by precision, and share each group evenly among the threads."""
        count = len(observation)
        is_shared = work.is_builtin and work.is_plain and (count > 1 or work.numbers < _LARGE)
        threads = torch.get_num_threads() if is_shared else 1
        in_torch = not work.is_plain and request.backend != "compiled"
        tiers = precision_tiers(observation, in_torch and work.takes_square_root, work.is_plain)
        chunks = []
        for tier in sorted(set(tiers)):
            places = [place for place, own in enumerate(tiers) if own is tier]
            window_bytes = work.numbers * tier.dtype.to_real().itemsize
            size = max(1, int(request.work_bytes) // (window_bytes * threads))
            pieces = min(len(places), -(-len(places) // (size * threads)) * threads)
            each, longer = divmod(len(places), pieces)
            ends = [each * piece + min(piece, longer) for piece in range(pieces + 1)]
            chunks += [
                Chunk(places[first:end], tier, not work.is_builtin) for first, end in pairwise(ends)
            ]
        if Tier.DOUBLE in tiers and observation.received.dtype != torch.complex128:
            logging.getLogger("gfra_torch").info(
                "%d of %d windows run in double precision", tiers.count(Tier.DOUBLE), count
            )
        waits = not work.is_plain or request.compiler.is_worth_it(
            count * work.numbers, work.num_rounds
        )
        return cls(
            request, observation.device, waits, threads if is_shared else None, tuple(chunks)
        )

    def backend(self) -> BackendChoice:
        """For one chunk."""
        return BackendChoice(self.request.backend, self.waits, self.request.compiler)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """For all of the call. PyTorch's threads would only get in the way of ours."""
        with without_autocast(self.device), one_thread() if self.threads else nullcontext():
            yield

    def in_precision(self, dtype: torch.dtype, module: nn.Module, work: Callable[[], T]) -> T:
        """Work with a module's weights in this precision. Those that threads share need no help."""
        return work() if self.threads else with_weights_in(dtype, module, work)

    def run(self, job: Callable[[Chunk], T]) -> list[T]:
        """`job` of each chunk, in their order."""
        if self.threads is None:
            return [job(chunk) for chunk in self.chunks]
        return shared(job, self.chunks, self.threads)
