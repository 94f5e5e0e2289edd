"""Choosing the precision from the data, and keeping faster, coarser arithmetic out."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from enum import IntEnum
from typing import cast

import torch
from torch import Tensor, nn

from gfra_torch.core.errors import require
from gfra_torch.core.limits import MAX_LOUD_SNR_DB, MAX_SINGLE_SNR_DB, MAX_SNR_DB
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import power
from gfra_torch.core.windowed import distinct


class Tier(IntEnum):
    """A window's arithmetic. A loud one has the square-root form in single precision."""

    SINGLE = 0
    LOUD = 1
    DOUBLE = 2

    @property
    def dtype(self) -> torch.dtype:
        """Of the samples."""
        return torch.complex128 if self is Tier.DOUBLE else torch.complex64


def needs_double(observation: Observation, square_root: bool = False) -> Tensor:
    """[batch], bool: the windows that single precision would get wrong."""
    return precision_tiers(observation, square_root)[0] == Tier.DOUBLE


def precision_tiers(observation: Observation, square_root: bool) -> tuple[Tensor, list[int]]:
    """Each window's `Tier`, and how many windows each tier has. A GPU is waited for once.

    Args:
        square_root: Whether that form of the kernel may be used.
    """
    samples = observation.received.detach()
    # An AP's energy is the sum over its senders, and so lies above the ρ that the limits are for.
    peak = power(samples).mean(-1).sum(-1).amax(-1) / 4
    if observation.snr is not None:
        peak = torch.maximum(peak, distinct(observation.snr.detach()).amax((1, 2)))
    peak_db = 10 * peak.log10()
    coarse = samples.dtype == torch.complex128 or _rounds_products(samples.device)
    limit = MAX_LOUD_SNR_DB if square_root else MAX_SINGLE_SNR_DB
    tiers = (peak_db > MAX_SINGLE_SNR_DB).long() + (peak_db > limit)
    tiers = tiers.clamp_min(Tier.DOUBLE if coarse else Tier.SINGLE)
    counts = [(tiers == tier).sum().double() for tier in Tier]
    highest, *counted = torch.stack([peak_db.max().double(), *counts]).tolist()
    require(
        highest <= MAX_SNR_DB,
        f"received or gains reach {highest:.0f} dB over noise_power, but results are "
        f"only reliable up to {MAX_SNR_DB:.0f} dB; check the units of all three",
    )
    return tiers, list(map(int, counted))


@contextmanager
def weights_in(dtype: torch.dtype, modules: Iterable[nn.Module]) -> Iterator[None]:
    """Let these modules' own weights be of this precision for a while. Gradients pass through."""
    swapped: list[tuple[dict[str, Tensor], str, Tensor, Tensor]] = []
    for module in modules:
        for store in (module._parameters, module._buffers):
            for name, own in store.items():
                if own is not None and (own.is_floating_point() or own.is_complex()):
                    new = own.to(dtype.to_complex() if own.is_complex() else dtype.to_real())
                    if new is not own:
                        swapped.append((cast(dict[str, Tensor], store), name, own, new))
    try:
        for weights, name, _, new in swapped:
            weights[name] = new
        yield
    finally:
        for weights, name, own, _ in swapped:
            now = weights[name]
            weights[name] = own
            # A buffer may have moved on, as running statistics do.
            if not isinstance(own, nn.Parameter) and not torch.equal(now, own.to(now)):
                weights[name] = now.detach().to(own)


def _rounds_products(device: torch.device) -> bool:
    """Whether the process has let float32 products run as TF32 or bfloat16.

    That switch is global, and holds during the backward pass too. Double precision is out of its
    reach, so the library moves there and leaves the user's setting alone.
    """
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision not in ("none", "ieee")


@contextmanager
def without_autocast(device: torch.device) -> Iterator[None]:
    """Switch off 16-bit autocast, under which C would lose its noise floor."""
    known = torch.amp.is_autocast_available(device.type)
    with torch.autocast(device.type, enabled=False) if known else nullcontext():
        yield
