"""What really happened in simulated windows."""

from dataclasses import dataclass

from torch import Tensor

from gfra_torch.core.observation import Observation
from gfra_torch.core.windowed import Windowed


@dataclass(frozen=True, repr=False)
class Arrivals(Windowed):
    """How the pilots reached the APs where they have delays. Times are in symbols.

    Attributes:
        delays, shares: [batch, ap, ue, path]: each path's delay after the UE's offset, and its
            share of the link's mean power. Silent UEs have them too.
        senders: [batch, ap, sender], places on the UE axis, filled up with silent UEs.
        taps: [batch, ap, sender, lag, antenna], normalised, for lags from 1 − W to W − 1. Only a
            single carrier has them.
        waveforms: [batch, ap, sender, symbol, antenna], each pilot without noise, in units of the
            true noise.
        roll_off: Of the raised-cosine pulse.
        amplitudes: [batch, ap, sender, path, antenna], normalised.
    """

    delays: Tensor
    shares: Tensor
    senders: Tensor
    taps: Tensor
    waveforms: Tensor
    roll_off: float
    amplitudes: Tensor


@dataclass(frozen=True, repr=False)
class Truth(Windowed):
    """What really happened. Only metrics, losses, genies and bounds read it.

    Attributes:
        active: [batch, ue], bool.
        offset: [batch, ue]; −1 where silent.
        channels: [batch, ap, ue, antenna], h; 0 where silent. With delays, the one tap at the
            offset that fits the waveform best.
        snr: [batch, ap, ue], the true ρ, of which the observation may hold a flawed copy.
        noise_ratio: The true noise power over the one that the receiver was given.
        activity_rate: The probability that a UE is active.
        timing: [batch, ue], the offset plus the UE's timing error, in symbols; −1 where silent.
        carrier: [batch, ue], the carrier offset in cycles a symbol.
        arrivals: Paths and waveforms, or None without delays.
        payload: [batch, ue, bit], bool, or None without packets.

    Example:
        >>> import gfra_torch as gfra
        >>> truth = gfra.Scenario(num_active=20).sample(2).truth
        >>> truth.active.sum(1).tolist(), truth.offset[~truth.active].unique().tolist()
        ([20, 20], [-1])
    """

    active: Tensor
    offset: Tensor
    channels: Tensor
    snr: Tensor
    noise_ratio: float
    activity_rate: float
    timing: Tensor | None = None
    carrier: Tensor | None = None
    arrivals: Arrivals | None = None
    payload: Tensor | None = None


@dataclass(frozen=True, repr=False)
class Batch(Windowed):
    """Simulated windows with their truth.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario().sample(4)
        >>> len(batch[1:3].observation), batch.double().observation.received.dtype
        (2, torch.complex128)
    """

    observation: Observation
    truth: Truth
