"""Cutting a batch into chunks of one precision that fit the work space."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.data.observation import Observation
from gfra_torch.kernel.backend import Backend, BackendChoice
from gfra_torch.kernel.dictionary import Dictionary
from gfra_torch.kernel.precision import precision_groups
from gfra_torch.kernel.windows import Windows


class Chunk(NamedTuple):
    """Some windows' places in the batch, and the precision that they need."""

    places: Tensor
    dtype: torch.dtype


def chunks(
    observation: Observation, most_bytes: float, numbers: int, threads: int
) -> Iterator[Chunk]:
    """Windows of `numbers` reals each, grouped by precision, and shared evenly among threads."""
    double, count = precision_groups(observation)
    order = double.byte().argsort(stable=True)
    singles = len(observation) - count
    for dtype, group in ((torch.complex64, order[:singles]), (torch.complex128, order[singles:])):
        size = max(1, int(most_bytes) // (numbers * dtype.to_real().itemsize * threads))
        pieces = min(len(group), -(-len(group) // (size * threads)) * threads)
        if pieces:
            yield from (Chunk(index, dtype) for index in group.tensor_split(pieces))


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
    windows.activity_probability = part(observation.activity_probability)
    windows.known_offset = part(observation.known_offset)
    if (links := part(observation.links)) is not None:
        windows.keep_links(links, width)
    extra = part(observation.extra_noise, real)
    return windows if extra is None else windows.in_noise(1 + extra)


def all_windows(observation: Observation, dtype: torch.dtype, backend: Backend = "auto") -> Windows:
    """`windows_of` the whole batch."""
    whole = Chunk(torch.arange(len(observation), device=observation.device), dtype)
    windows = windows_of(observation, whole, None, None)
    windows.backend = BackendChoice(backend)
    return windows
