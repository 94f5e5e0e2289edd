"""Cutting a batch into chunks of one precision that fit the work space."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.observation import Observation
from gfra_torch.detection.posterior.dictionary import Dictionary
from gfra_torch.detection.windows import Windows
from gfra_torch.runtime.backend import Backend, BackendChoice
from gfra_torch.runtime.compiler import is_worth_compiling
from gfra_torch.runtime.precision import Tier, precision_tiers


class Chunk(NamedTuple):
    """Some windows' places in the batch, and the precision that they need."""

    places: Tensor
    tier: Tier

    @property
    def dtype(self) -> torch.dtype:
        """Of the samples."""
        return self.tier.dtype


def chunks(
    observation: Observation, most_bytes: float, numbers: int, threads: int, square_root: bool
) -> Iterator[Chunk]:
    """Windows of `numbers` reals each, grouped by precision, and shared evenly among threads."""
    tiers, counts = precision_tiers(observation, square_root)
    for tier, group in zip(Tier, tiers.argsort(stable=True).split(counts), strict=True):
        size = max(1, int(most_bytes) // (numbers * tier.dtype.to_real().itemsize * threads))
        pieces = min(len(group), -(-len(group) // (size * threads)) * threads)
        if pieces:
            yield from (Chunk(index, tier) for index in group.tensor_split(pieces))


def windows_of(
    observation: Observation, chunk: Chunk, support: Tensor | None, width: int | None
) -> Windows:
    """A chunk's windows, normalised by all their noise. `width` is that of local columns."""

    def part(values: Tensor | None, dtype: torch.dtype | None = None) -> Tensor | None:
        return None if values is None else values[chunk.places].to(dtype or values.dtype)

    real = chunk.dtype.to_real()
    dictionary = Dictionary.of(observation.codebook, chunk.dtype)
    received = observation.received[chunk.places].to(chunk.dtype)
    windows = Windows(received, dictionary, part(observation.snr, real), part(support))
    windows.loud = chunk.tier is Tier.LOUD
    windows.activity_probability = part(observation.activity_probability)
    windows.known_offset = part(observation.known_offset)
    if (links := part(observation.links)) is not None:
        windows.keep_links(links, width)
    extra = part(observation.extra_noise, real)
    return windows if extra is None else windows.in_noise(1 + extra)


def all_windows(observation: Observation, dtype: torch.dtype, backend: Backend = "auto") -> Windows:
    """`windows_of` the whole batch."""
    tier = Tier.DOUBLE if dtype == torch.complex128 else Tier.SINGLE
    whole = Chunk(torch.arange(len(observation), device=observation.device), tier)
    windows = windows_of(observation, whole, None, None)
    windows.backend = BackendChoice(backend, is_worth_compiling(windows.received.numel(), 1))
    return windows
