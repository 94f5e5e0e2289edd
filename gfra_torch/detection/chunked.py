"""How a receiver's work runs: in chunks of windows, each with its precision and its back end."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TypeVar

from torch import Tensor, nn

from gfra_torch.core.base_module import BaseModule, has_own_code, parts_of, weights_of
from gfra_torch.core.errors import require
from gfra_torch.core.limits import require_memory, require_work_space
from gfra_torch.core.observation import Observation, is_directed
from gfra_torch.core.tensors import are_plain
from gfra_torch.detection.posterior.gamp import GampKernel
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.posterior.spatial import numbers_in_space
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.backend import Operation, Task
from gfra_torch.ops.choice import choose, resolved
from gfra_torch.runtime.execution import (
    BackendName,
    Chunk,
    Compiler,
    Request,
    Runtime,
    Work,
    require_backend,
)
from gfra_torch.runtime.precision import Tier

T = TypeVar("T")
R = TypeVar("R", bound=nn.Module)


class ChunkedModule(BaseModule):
    """The part of a `Receiver` that has no mathematics. A subclass says how large its work is."""

    #: Whether it reads a spatial covariance. If not, it says so when it is given one.
    uses_covariance = False
    _backend: BackendName = "auto"

    def __init__(self) -> None:
        super().__init__()
        self.work_bytes: int | None = None

    def use_backend(self: R, backend: BackendName) -> R:
        """Ask for "torch", "compiled" or "triton", or leave it to "auto". An estimate says which
        ran."""
        require_backend(backend)
        return configured(self, backend)

    def wanted_backend(self) -> BackendName:
        """What `use_backend` asked for."""
        return self._backend

    @cached_property
    def _compiler(self) -> Compiler:
        return Compiler()

    def _on_chunks(
        self, job: Callable[[Windows], T], observation: Observation, support: Tensor | None = None
    ) -> tuple[Runtime, list[T]]:
        """`job` of each chunk of windows, in the precision and with the back end that suit it."""
        width, numbers = self._sizes(observation)
        parts = parts_of(self)
        given = [v for v in vars(observation).values() if isinstance(v, Tensor)]
        is_plain = are_plain(*given, observation.codebook.matrix, *weights_of(parts))
        # The square-root form is PyTorch's. The other back ends are faster in double precision.
        in_pytorch = resolved(self._backend, observation.device) == "torch"
        square_root = in_pytorch and not is_plain and self._takes_square_root()
        work = Work(numbers, self._usual_rounds(), is_plain, has_own_code(parts), square_root)
        runtime = Runtime.resolve(self._request(), observation, work)
        task = self._task(observation, parts)._replace(may_compile=runtime.may_compile)

        def on(chunk: Chunk) -> T:
            dtype, is_loud = chunk.tier.dtype, chunk.tier is Tier.LOUD
            backend = choose(self._backend, task._replace(dtype=dtype, needs_square_root=is_loud))
            windows = Windows.of(observation, chunk, backend, support, width)
            return runtime.in_precision(dtype, self, partial(job, windows))

        with runtime.entered():
            return runtime, runtime.run(on)

    def _request(self) -> Request:
        return Request(self._backend, self.work_bytes, self._compiler)

    def _space(self, observation: Observation) -> int:
        return self._request().space(observation.device)

    def _task(self, observation: Observation, parts: Sequence[nn.Module]) -> Task:
        """What a back end has to know of this receiver's work. Its kernels say what it repeats."""
        operation: Operation | None = None
        why_not = f"{type(self).__name__} holds no Kernel, and so has no compiled form"
        for part in parts:
            if isinstance(part, GampKernel):
                operation = operation or "gamp"
            elif isinstance(part, Kernel) and part.form == "auto":
                operation = "posterior"
            elif isinstance(part, Kernel):
                why_not = f"the kernel's form is {part.form}"
        received = observation.received
        _, num_aps, length, num_antennas = received.shape
        return Task(
            operation,
            received.device,
            received.dtype,
            num_aps,
            length,
            num_antennas,
            observation.codebook.num_columns,
            has_links=observation.links is not None,
            why_not=why_not,
        )

    def _takes_square_root(self) -> bool:
        """Whether windows of high SNR may stay in single precision, as the exact kernel can."""
        kernels = [part for part in self.children() if isinstance(part, Kernel)]
        return [kernel.form for kernel in kernels] == ["auto"]

    def _usual_rounds(self) -> int:
        """About how often a call runs the kernel."""
        return 15

    def _modes_per_column(self) -> int:
        """Waveforms for each column that the estimate keeps beside its single tap."""
        return 0

    def _sizes(self, observation: Observation) -> tuple[int, int]:
        """Columns at each AP, and the real numbers that the work on one window takes."""
        batch, num_aps, length, num_antennas = observation.received.shape
        codebook = observation.codebook
        links = observation.links
        modes = self._modes_per_column()
        width = (
            codebook.num_columns
            if links is None
            else int(codebook.num_offsets[links].sum(-1).max())
        )
        row_bytes = batch * num_aps * num_antennas * observation.received.element_size()
        require_memory(
            f"the estimate of {batch} windows",
            row_bytes * (2 * width * (1 + modes) + min(width, codebook.num_ues)),
            "pass fewer windows at a time",
            self._space(observation),
        )
        numbers = num_aps * (width * max(1, modes) * (24 + 12 * num_antennas) + 12 * length**2)
        if is_directed(observation) and self.uses_covariance:
            numbers = num_antennas * numbers // 2 + num_aps * numbers_in_space(
                width, length, num_antennas, modes
            )
        steps = (part for part in parts_of(self) if isinstance(part, BaseModule))
        require_memory(
            "the work on one window",
            8 * numbers,
            "use fewer APs, antennas, UEs, offsets or symbols, or raise work_mib"
            + ", or set a lower links_per_ap" * all(step.takes_links for step in steps),
            self._space(observation),
        )
        return width, numbers


def request_of(module: nn.Module) -> Request:
    """How a receiver, or the first one within a module, is asked to run."""
    first = next((part for part in parts_of(module) if isinstance(part, ChunkedModule)), None)
    return Request() if first is None else first._request()


def configured(
    module: R,
    backend: BackendName | None = None,
    work_mib: float | None = None,
    compiler: Compiler | None = None,
) -> R:
    """Say how every receiver in a module is to run. None changes nothing."""
    require_backend("auto" if backend is None else backend)
    require_work_space(work_mib)
    receivers = [part for part in module.modules() if isinstance(part, ChunkedModule)]
    require(
        receivers or backend in (None, "auto", "torch"),
        f"backend {backend} cannot run: {type(module).__name__} holds no Receiver",
    )
    for part in receivers:
        if backend is not None:
            part._backend = backend
        if work_mib is not None:
            part.work_bytes = round(work_mib * 2**20)
        if compiler is not None:
            part._compiler = compiler
    return module
