"""How a call runs: its precision, threads and chunks. `ops/choice.py` has the back ends.

Whether work is worth compiling for.

Compiling takes most of a minute. Until the work that was asked for would take PyTorch several
seconds, code that is not in the cache is done without.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal, NamedTuple, TypeVar, get_args

import torch
from torch import Tensor, nn

from gfra_torch.core.errors import require_choice
from gfra_torch.core.limits import work_space
from gfra_torch.core.observation import Observation
from gfra_torch.runtime.precision import Tier, precision_tiers, with_weights_in, without_autocast
from gfra_torch.runtime.threads import one_thread, shared

# Work is counted in the real numbers that pass through PyTorch: about 10⁹ a second.
_WORTH_COMPILING = 5e9
_LEAST_OF_A_ROUND = 1e6

T = TypeVar("T")
BackendName = Literal["auto", "compiled", "torch", "triton"]

# A lone window of more numbers than this gains from PyTorch's own threads.
_LARGE = 10**7


@dataclass
class Compiler:
    """All the work that one receiver, sweep or command has been asked for so far."""

    work: float = 0.0

    @classmethod
    def for_long_work(cls) -> "Compiler":
        """One that compiles whatever is needed, so that no result depends on what was cached."""
        return cls(math.inf)

    def is_worth_it(self, numbers: int, num_rounds: int = 1) -> bool:
        """Count rounds on this many numbers each, and say if all work so far is worth the wait."""
        self.work += max(numbers, _LEAST_OF_A_ROUND) * num_rounds
        return self.work >= _WORTH_COMPILING


def require_backend(backend: object) -> None:
    """Require a back end's name."""
    require_choice("backend", backend, get_args(BackendName))


@dataclass(frozen=True)
class Request:
    """How a user wants work to run, with the compiler that keeps count for them.

    Attributes:
        work_bytes: The work space; None for the device's.
    """

    backend: BackendName = "auto"
    work_bytes: int | None = None
    compiler: Compiler = field(default_factory=Compiler)

    def for_helpers(self, device: torch.device | str = "cpu") -> "Request":
        """For the receivers that check or calibrate the user's: they compile only where it may.

        Args:
            device: Where that one works. What stays on the host beside it is not worth compiling.
        """
        may_compile = self.backend in ("auto", "compiled") and torch.device(device).type == "cpu"
        return replace(self, backend="auto" if may_compile else "torch")

    def space(self, device: torch.device) -> int:
        """The work space in bytes."""
        return work_space(device) if self.work_bytes is None else int(self.work_bytes)


class Work(NamedTuple):
    """What a module says of its work on an observation.

    Attributes:
        numbers, num_rounds: About the real numbers that one window takes, and the passes over them.
        is_plain: No derivative runs through it, and it is on the CPU.
        has_own_code: A user's class or hook runs in it, which might not expect threads.
        takes_square_root: A loud window may stay in single precision, in the square-root form.
    """

    numbers: int
    num_rounds: int
    is_plain: bool
    has_own_code: bool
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
        may_compile: The work so far is worth waiting for a compiler.
        threads: Of our own, which take whole chunks. With None, PyTorch uses its own instead.
    """

    request: Request
    device: torch.device
    may_compile: bool
    threads: int | None
    chunks: tuple[Chunk, ...]

    @classmethod
    def resolve(cls, request: Request, observation: Observation, work: Work) -> "Runtime":
        """Group the windows by precision, and share each group evenly among the threads."""
        count = len(observation)
        is_divisible = count > 1 or work.numbers < _LARGE
        is_shared = work.is_plain and is_divisible and not work.has_own_code
        threads = torch.get_num_threads() if is_shared else 1
        tiers = precision_tiers(observation, work.takes_square_root, work.is_plain)
        chunks = []
        for tier in sorted(set(tiers)):
            places = [place for place, own in enumerate(tiers) if own is tier]
            window_bytes = work.numbers * tier.dtype.to_real().itemsize
            size = max(1, request.space(observation.device) // (window_bytes * threads))
            pieces = min(len(places), -(-len(places) // (size * threads)) * threads)
            each, longer = divmod(len(places), pieces)
            ends = [each * piece + min(piece, longer) for piece in range(pieces + 1)]
            chunks += [
                Chunk(places[first:end], tier, work.has_own_code) for first, end in pairwise(ends)
            ]
        if Tier.DOUBLE in tiers and observation.received.dtype != torch.complex128:
            logging.getLogger("gfra_torch").info(
                "%d of %d windows run in double precision", tiers.count(Tier.DOUBLE), count
            )
        may_compile = request.compiler.is_worth_it(count * work.numbers, work.num_rounds)
        return cls(
            request, observation.device, may_compile, threads if is_shared else None, tuple(chunks)
        )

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
