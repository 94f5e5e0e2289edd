"""Choosing the precision from the data, and keeping faster, coarser arithmetic out."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

from gfra_torch.data import Observation
from gfra_torch.errors import require
from gfra_torch.limits import MAX_SINGLE_SNR_DB, MAX_SNR_DB
from gfra_torch.tensors import power


def needs_double(observation: Observation) -> Tensor:
    """[batch], bool: the windows that single precision would get wrong."""
    samples = observation.received.detach()
    # An AP's energy is the sum over its senders, and so lies above the ρ that the limits are for.
    peak = power(samples).mean(-1).sum(-1).amax(-1) / 4
    if observation.snr is not None:
        peak = torch.maximum(peak, observation.snr.detach().amax(2).amax(1))
    peak_db = 10 * peak.log10()
    require(
        peak_db.max() <= MAX_SNR_DB,
        f"received or gains reach {float(peak_db.max()):.0f} dB over noise_power, but results are "
        f"only reliable up to {MAX_SNR_DB:.0f} dB; check the units of all three",
    )
    coarse = samples.dtype == torch.complex128 or _rounds_products(samples.device)
    return (peak_db > MAX_SINGLE_SNR_DB) | coarse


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
