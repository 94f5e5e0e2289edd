"""Choosing the precision from the data, and keeping faster, coarser arithmetic out."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import cast

import torch
from torch import Tensor, nn

from gfra_torch.data.observation import Observation
from gfra_torch.data.windowed import distinct
from gfra_torch.errors import require
from gfra_torch.limits import MAX_SINGLE_SNR_DB, MAX_SNR_DB
from gfra_torch.tensors import power


def needs_double(observation: Observation) -> Tensor:
    """[batch], bool: the windows that single precision would get wrong."""
    return precision_groups(observation)[0]


def precision_groups(observation: Observation) -> tuple[Tensor, int]:
    """`needs_double`, and how many windows do. A GPU is waited for once."""
    samples = observation.received.detach()
    # An AP's energy is the sum over its senders, and so lies above the ρ that the limits are for.
    peak = power(samples).mean(-1).sum(-1).amax(-1) / 4
    if observation.snr is not None:
        peak = torch.maximum(peak, distinct(observation.snr.detach()).amax((1, 2)))
    peak_db = 10 * peak.log10()
    coarse = samples.dtype == torch.complex128 or _rounds_products(samples.device)
    double = (peak_db > MAX_SINGLE_SNR_DB) | coarse
    highest, count = torch.stack([peak_db.max().double(), double.sum().double()]).tolist()
    require(
        highest <= MAX_SNR_DB,
        f"received or gains reach {highest:.0f} dB over noise_power, but results are "
        f"only reliable up to {MAX_SNR_DB:.0f} dB; check the units of all three",
    )
    return double, int(count)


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
