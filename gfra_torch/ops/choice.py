"""The one place that chooses a back end."""

import logging

import torch

from gfra_torch.core.errors import InputError
from gfra_torch.ops.backend import Task
from gfra_torch.ops.numba.backend import Numba, NumbaRounds
from gfra_torch.ops.pytorch.backend import PyTorch
from gfra_torch.ops.pytorch.forms import suits_active_set
from gfra_torch.ops.triton.backend import Triton
from gfra_torch.runtime.execution import BackendName

#: For each name, the back ends to try in turn. PyTorch takes what none of them can.
_BY_NAME: dict[str, tuple[PyTorch, ...]] = {
    "torch": (),
    "compiled": (NumbaRounds(), Numba()),
    "triton": (Triton(),),
}
#: What "auto" means on each kind of device; elsewhere it means "torch". Triton is to be CUDA's once
#: `make test-gpu` has passed on a real GPU.
_USUAL = {"cpu": "compiled"}


def choose(wanted: BackendName, task: Task) -> PyTorch:
    """The first back end that can run a task.

    One that was asked for by name is refused where it can run nothing at all. "compiled" is also
    refused for a single task that it cannot run.
    """
    name = resolved(wanted, task.device)
    task = task._replace(is_demanded=wanted != "auto")
    unavailable = obstacle = None
    for backend in _BY_NAME[name]:
        unavailable = backend.unavailable(task)
        if (obstacle := unavailable or backend.obstacle(task)) is None:
            return backend
    if obstacle is not None:
        if wanted == "compiled" or (unavailable and task.is_demanded):
            raise InputError(f"backend {name} cannot run: {obstacle}; use backend auto or torch")
        logging.getLogger("gfra_torch").debug("PyTorch runs in place of %s: %s", name, obstacle)
    if task.needs_square_root:
        return PyTorch("square root")
    return PyTorch("active set" if suits_active_set(task) else "auto")


def resolved(wanted: BackendName, device: torch.device) -> str:
    """The name that is tried first on this device."""
    return _USUAL.get(device.type, "torch") if wanted == "auto" else wanted
