"""The back ends side by side: their times on a device, and their operations in a round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import Untyped
from gfra_torch.detection.windows import Windows
from gfra_torch.experiments.bench.timing import median_seconds, timed_receiver
from gfra_torch.ops.backend import Task
from gfra_torch.ops.dictionary import Dictionary
from gfra_torch.ops.pytorch.backend import PyTorch
from gfra_torch.ops.triton.backend import Triton
from gfra_torch.runtime.execution import BackendName
from gfra_torch.simulation.scenario import Scenario

#: The depth at which a round is timed, with no window stopping early.
_ROUNDS = 10
_ALLOCATIONS = (
    torch.ops.aten.empty,
    torch.ops.aten.empty_like,
    torch.ops.aten.new_empty,
    torch.ops.aten.new_empty_strided,
    torch.ops.aten._unsafe_view,
)


class Times(NamedTuple):
    """Of one receiver on one back end."""

    windows_per_second: float
    floors_a_round: float
    one_window_ms: float


def contenders(device: torch.device) -> list[tuple[torch.device, BackendName]]:
    """The back ends that can run on a device, and then the CPU's."""
    cpu = torch.device("cpu")
    found: list[tuple[torch.device, BackendName]] = [(device, "torch")]
    if device.type == "cuda" and has_triton(device):
        found.append((device, "triton"))
    return [*found, (cpu, "compiled")]


def has_triton(device: torch.device) -> bool:
    """Whether Triton's kernels can run there."""
    return Triton().unavailable(Task("posterior", device, torch.complex64)) is None


@torch.no_grad()
def floor_seconds(observation: Observation, repeats: int) -> float:
    """The kernel's two real products for all these windows, on their device."""
    table = Dictionary(observation.codebook, torch.complex64).table
    variance = table.new_ones(*observation.received.shape[:2], len(table))

    def products() -> float:
        for _ in range(_ROUNDS - 1):
            variance @ table @ table.T
        return float((variance @ table @ table.T)[0, 0, 0])  # waits for a GPU to finish

    return median_seconds({"floor": products}, repeats)["floor"] / _ROUNDS


@torch.no_grad()
def receiver_times(
    name: str, backend: BackendName, observation: Observation, floor: float, repeats: int
) -> Times:
    """A round's time is the difference between two depths, so what runs once does not count."""

    def job(windows: Observation, **options: object) -> Callable[[], object]:
        module = timed_receiver(name, backend=backend, **options).to(windows.device)
        return lambda: module(windows).score.cpu()

    jobs = {
        "batch": job(observation),
        "one": job(observation[:1]),
        "shallow": job(observation, num_iterations=_ROUNDS, tolerance=0),
        "deep": job(observation, num_iterations=2 * _ROUNDS, tolerance=0),
    }
    seconds = median_seconds(jobs, repeats)
    one_round = (seconds["deep"] - seconds["shallow"]) / _ROUNDS
    return Times(len(observation) / seconds["batch"], one_round / floor, 1e3 * seconds["one"])


def operations_a_round(name: str, device: torch.device) -> dict[str, tuple[float, float]]:
    """The operations that each back end launches in a round, without and with a gradient.

    Views and allocations launch nothing, and do not count. The number does not depend on the
    system's size, so a tiny one serves, which Triton's interpreter can run too.
    """
    sizes = {"num_aps": 1, "num_ues": 3, "num_active": 1, "window_length": 2, "pilot_length": 2}
    observation = Scenario().replace(**sizes).sample(1, device=device).observation
    counter = _Counter()
    backends = {"torch": PyTorch()}
    if has_triton(device):
        backends["triton"] = _CountedTriton(counter=counter)

    def count(backend: PyTorch, num_rounds: int, trains: bool) -> int:
        module: nn.Module = timed_receiver(name, num_iterations=num_rounds, tolerance=0)
        infer: Untyped = module.to(device).requires_grad_(trains).infer
        windows = Windows.of(observation, backend=backend)
        infer(windows)  # builds what the pilots keep
        counter.count = 0
        with counter:
            statistic = infer(windows)[0]
            if trains:
                statistic.sum().backward()
        return counter.count

    def each_round(backend: PyTorch, trains: bool) -> float:
        at = partial(count, backend, trains=trains)
        return (at(2 * _ROUNDS) - at(_ROUNDS)) / _ROUNDS

    return {key: (each_round(b, False), each_round(b, True)) for key, b in backends.items()}


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(
        self, op: Untyped, types: object, args: Untyped = (), kwargs: Untyped = None
    ) -> object:
        self.count += not (op.is_view or op.overloadpacket in _ALLOCATIONS)
        return op(*args, **(kwargs or {}))


@dataclass(frozen=True, kw_only=True)
class _CountedTriton(Triton):
    counter: _Counter

    def launch(
        self, kernel: Untyped, count: int, tensors: Sequence[Tensor], *numbers: float, **sizes: int
    ) -> None:
        self.counter.count += 1
        with _disable_current_modes():  # the interpreter copies its tensors
            super().launch(kernel, count, tensors, *numbers, **sizes)
