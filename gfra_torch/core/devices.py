"""Choosing a device, and keeping other libraries from starting CUDA or drawing random numbers."""

import importlib
import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType

import numpy as np
import torch

from gfra_torch.core.errors import InputError, reason

# Sionna's generators belong to the whole process, so threads take turns at them.
_TURN = threading.RLock()


def usable_device(name: str | torch.device) -> torch.device:
    """The named device, once it has proved that it can hold double-precision complex numbers."""
    try:
        device = torch.device(name)
        if torch.ones(1, dtype=torch.complex128, device=device).is_meta:
            raise RuntimeError("it holds no data")
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        why = reason(error).split(". ")[0]
        others = "cpu" if str(name) == "cuda" else "cpu or cuda"
        raise InputError(f"device '{name}' cannot be used ({why}); try {others}") from error
    return device


@contextmanager
def cuda_left_alone(device: torch.device | str = "cpu") -> Iterator[None]:
    """For work on this device by code that starts CUDA wherever it finds it available.

    Sionna, Lightning and PyTorch's optimisers all do. That takes seconds and some of a GPU's
    memory, and fails where the GPU is someone else's. So until the process has started CUDA itself,
    they are told that there is none.
    """
    if torch.device(device).type == "cuda" or torch.cuda.is_initialized():
        yield
        return
    truly_available = torch.cuda.is_available
    hidden_from = {threading.get_ident()}

    def is_available() -> bool:
        return threading.get_ident() not in hidden_from and truly_available()

    torch.cuda.is_available = is_available
    try:
        yield
    finally:
        hidden_from.clear()  # for a module that has imported the stand-in by name
        if torch.cuda.is_available is is_available:
            torch.cuda.is_available = truly_available


def random_state_kept() -> AbstractContextManager[None]:
    """Put PyTorch's global generators back afterwards: the CPU's, and CUDA's if it has started."""
    started = torch.cuda.device_count() if torch.cuda.is_initialized() else 0
    return torch.random.fork_rng(range(started), device_type="cuda")


@contextmanager
def seeded(key: Sequence[int], device: torch.device) -> Iterator[None]:
    """For a user's code that may draw from PyTorch's global generators: seed those of the CPU and
    of the device by a key, and put them back afterwards."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


@contextmanager
def sionna_module(name: str, need: str, extra: str) -> Iterator[ModuleType]:
    """One of its modules. Importing it reseeds the global generators, so those are put back.

    Args:
        need, extra: For the error where it is missing: who needs it, and which extra brings it.
    """
    with _TURN, cuda_left_alone(), random_state_kept(), torch.inference_mode(False):
        states = random.getstate(), np.random.get_state()
        try:
            try:
                module = importlib.import_module(name)
            except ImportError as error:
                raise InputError(
                    f"{need}: install this package with its {extra} extra, as in pip install "
                    f"'.[{extra}]' (Python 3.11 or later)"
                ) from error
            yield module
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


@contextmanager
def seeded_sionna(seed: int, need: str) -> Iterator[ModuleType]:
    """`sionna.phy`, for channels that are drawn on the CPU from this seed."""
    with sionna_module("sionna.phy", need, "channels") as phy:
        generator = phy.config.torch_rng("cpu")
        state = generator.get_state()
        generator.manual_seed(seed)
        torch.default_generator.manual_seed(seed)
        try:
            yield phy
        finally:
            generator.set_state(state)
