"""Choosing the precision from the data, and keeping faster, coarser arithmetic out."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from enum import IntEnum
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.parameter import is_lazy

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import require, warn
from gfra_torch.core.limits import (
    MAX_DIRECTED_SNR_DB,
    MAX_LOUD_SNR_DB,
    MAX_SINGLE_SNR_DB,
    MAX_SNR_DB,
)
from gfra_torch.core.observation import Observation, is_directed
from gfra_torch.core.tensors import power
from gfra_torch.core.windowed import distinct

T = TypeVar("T")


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
    tiers = precision_tiers(observation, square_root)
    return torch.tensor([tier is Tier.DOUBLE for tier in tiers], device="cpu")


def precision_tiers(
    observation: Observation, square_root: bool, is_plain: bool = False
) -> list[Tier]:
    """Each window's arithmetic. A GPU is waited for once.

    Args:
        square_root: Whether that form of the kernel may be used.
        is_plain: As `are_plain` says of its tensors.
    """
    samples = observation.received
    # An AP's energy is the sum over its senders, and so lies above the ρ that the limits are for.
    share = 1 / (4 * samples.shape[3])
    snr = None if observation.snr is None else distinct(observation.snr)
    if is_plain:  # NumPy takes a fraction of the time to start on each step
        values = samples.numpy(force=True).reshape(*samples.shape[:2], 1, -1)
        with np.errstate(all="ignore"):  # what overflows is refused below
            peak = share * (values @ values.conj().swapaxes(2, 3)).real.max((1, 2, 3))
        peak = peak if snr is None else np.maximum(peak, snr.numpy(force=True).max((1, 2)))
    else:
        peak = share * power(samples.detach()).sum((2, 3)).amax(1)
        peak = peak if snr is None else peak.maximum(snr.detach().amax((1, 2)))
    peaks_db = [10 * math.log10(level + 1e-30) for level in peak.tolist()]
    require(
        max(peaks_db) <= MAX_SNR_DB,
        f"received or gains reach {max(peaks_db):.0f} dB over noise_power, but results are "
        f"only reliable up to {MAX_SNR_DB:.0f} dB; check the units of all three",
    )
    if samples.dtype == torch.complex128:
        return [Tier.DOUBLE] * len(peaks_db)
    if _rounds_products(samples.device):
        warn(
            "float32 matrix products are set to round to TF32 or bfloat16, which would lose the "
            "noise floor, so receivers work in double precision, more slowly; "
            "torch.set_float32_matmul_precision('highest') avoids that"
        )
        return [Tier.DOUBLE] * len(peaks_db)
    if is_directed(observation):  # a beam has all antennas' energy, and C has no square-root form
        loudest = MAX_DIRECTED_SNR_DB - 10 * math.log10(samples.shape[3])
        return [Tier.DOUBLE if level > loudest else Tier.SINGLE for level in peaks_db]
    limit = MAX_LOUD_SNR_DB if square_root else MAX_SINGLE_SNR_DB
    return [Tier((level > MAX_SINGLE_SNR_DB) + (level > limit)) for level in peaks_db]


def with_weights_in(dtype: torch.dtype, module: nn.Module, work: Callable[[], T]) -> T:
    """Do some work while the module's weights are of this precision. Gradients pass through."""
    own = {
        f"module.{name}": weight
        for prefix, part in module.named_modules()
        if not isinstance(part, BaseModule) or not part._holds_scalars
        for name, weight in (
            *part.named_parameters(prefix, False),
            *part.named_buffers(prefix, False),
        )
        if (weight.is_floating_point() or weight.is_complex())
        and weight.dtype.to_real() != dtype.to_real()
    }
    if not own:
        return work()
    if lazy := [weight for weight in own.values() if is_lazy(weight)]:
        _materialise(lazy, dtype, module, work)
        own = {name: weight for name, weight in own.items() if not is_lazy(weight)}
    cast = {
        name: weight.to(dtype.to_complex() if weight.is_complex() else dtype.to_real())
        for name, weight in own.items()
    }
    found: T = functional_call(_Calling(module), cast, (work,), tie_weights=False)
    for name, weight in own.items():  # a buffer may have moved on, as running statistics do
        if not isinstance(weight, nn.Parameter) and not torch.equal(
            cast[name], weight.to(cast[name])
        ):
            owner, _, key = name.rpartition(".")
            setattr(_Calling(module).get_submodule(owner), key, cast[name].detach().to(weight))
    return found


def _materialise(
    lazy: Sequence[Tensor], dtype: torch.dtype, module: nn.Module, work: Callable[[], object]
) -> None:
    """A lazy layer makes its weights where they are, so they cannot be cast copies that time."""
    kinds = [weight.dtype for weight in lazy]
    for weight in lazy:
        weight.data = weight.data.to(
            dtype.to_complex() if weight.dtype.is_complex else dtype.to_real()
        )
    try:
        with torch.no_grad():
            with_weights_in(dtype, module, work)
    finally:
        for weight, kind in zip(lazy, kinds, strict=True):
            weight.data = weight.data.to(kind)


class _Calling(nn.Module):
    """`functional_call` calls a module, and this one calls whatever it is given."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, work: Callable[[], T]) -> T:
        return work()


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
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    with torch.autocast(device.type, enabled=False) if is_on else nullcontext():
        yield
