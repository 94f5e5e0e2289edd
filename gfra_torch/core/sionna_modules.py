"""Using Sionna without touching the process's random state."""

import importlib
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import numpy as np
import torch

from gfra_torch.core.devices import cuda_left_alone, random_state_kept
from gfra_torch.core.errors import InputError

# Sionna's generators belong to the whole process, so threads take turns at them.
_TURN = threading.RLock()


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
