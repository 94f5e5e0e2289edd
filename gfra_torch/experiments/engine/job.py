"""What the engine asks of anything that it runs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

from gfra_torch.core.devices import usable_device
from gfra_torch.detection.chunked import configured
from gfra_torch.experiments.engine.ledger import C
from gfra_torch.experiments.engine.sweep_identity import Identity, PointIdentity, ReceiverIdentity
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
