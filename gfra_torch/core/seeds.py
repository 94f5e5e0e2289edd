"""Random generators derived from (seed, split, index, stream), so that no two draws repeat."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import torch

from gfra_torch.core.errors import require_choice
from gfra_torch.core.options import Whole, require_limits

HOST = torch.device("cpu")
#: Windows are drawn on the CPU, or on the device that they are for.
Where = Literal["host", "device"]
Split = Literal["test", "train", "validation", "calibration"]
# A stream's place in this list is part of its seed, so new ones go at the end.
Stream = Literal[
    "pilots",
    "gains",
    "activity",
    "fading",
    "noise",
    "flaws",
    "settings",
    "air",
    "carrier",
    "payload",
    "far",
    "faults",
    "drops",
    "phases",
    "protocol",
    "pool",
    "radio",
]


@dataclass(frozen=True)
class Draw:
    """The address of one batch of random numbers.

    Each quantity has a stream of its own. Changing one setting therefore leaves the other
    quantities as they were, and the points of a sweep differ only by what is swept.
    """

    seed: Whole
    split: Split = "test"
    index: Whole = 0
    #: Of consecutive slots that are drawn one by one.
    slot: int | None = None
    #: Where the numbers are drawn. Each kind of device has a stream of its own.
    device: torch.device = HOST

    def __post_init__(self) -> None:
        require_limits(self)
        require_choice("split", self.split, get_args(Split))

    def generator(self, stream: Stream) -> torch.Generator:
        """PyTorch's, on the device."""
        seed = int(self._sequence(stream).generate_state(1)[0])
        return torch.Generator(self.device).manual_seed(seed)

    def numpy(self, stream: Stream) -> np.random.Generator:
        """The same for NumPy."""
        return np.random.default_rng(self._sequence(stream))

    @property
    def lasting(self) -> "Draw":
        """The address of what stays from slot to slot."""
        return replace(self, slot=None)

    @property
    def on_host(self) -> "Draw":
        """The address of what must be the same on every device."""
        return replace(self, device=HOST)

    def _sequence(self, stream: Stream) -> np.random.SeedSequence:
        key = get_args(Split).index(self.split), self.index, get_args(Stream).index(stream)
        slot = () if self.slot is None else (self.slot,)
        return np.random.SeedSequence(self.seed, spawn_key=(*key, *slot))


def uniform(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """Uniform on [0, 1), in double precision."""
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)


def normal(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """N(0, 1). Drawn in single precision, which PyTorch vectorises, and returned in double."""
    return torch.randn(
        shape, generator=generator, dtype=torch.float32, device=generator.device
    ).double()


def complex_normal(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """CN(0, 1), in double precision."""
    return torch.view_as_complex(normal(generator, *shape, 2)) * 0.5**0.5
