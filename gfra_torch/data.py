"""What passes between the stages: the observation, the truth behind it, and the estimate."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from gfra_torch.codebook import Codebook
from gfra_torch.errors import require
from gfra_torch.tensors import from_db, numeric, require_finite


class _Movable:
    def to(self, device: torch.device | str) -> Self:
        """The same data on a device."""
        moved = {k: v.to(device) for k, v in vars(self).items() if hasattr(v, "to")}
        return dataclasses.replace(self, **moved)  # type: ignore[type-var]


@dataclass(frozen=True)
class Observation(_Movable):
    """All that a receiver may see, normalised to noise power 1. See `from_arrays` for raw data.

    Attributes:
        received: [batch, ap, symbol, antenna], complex: Z.
        codebook: The pilots, which all windows of the batch share.
        snr: [batch, ap, ue], ρ: a pilot's mean received energy per antenna. None if unknown.
        noise_power: [ap], what the samples were normalised by; it restores the channels' unit.
    """

    received: Tensor
    codebook: Codebook
    snr: Tensor | None
    noise_power: Tensor

    def __post_init__(self) -> None:
        shape, length = list(self.received.shape), self.codebook.window_length
        require(
            len(shape) == 4 and shape[2] == length and all(shape),
            f"received must have shape [windows, APs, {length}, antennas], none of them empty, "
            f"got {shape}",
        )
        require(
            self.received.dtype in (torch.complex64, torch.complex128),
            f"received must be complex64 or complex128, got {self.received.dtype}",
        )
        require_finite("received", self.received)
        require(self.noise_power.shape == (shape[1],), f"noise_power must have shape [{shape[1]}]")
        if self.snr is not None:
            wanted = [*shape[:2], self.codebook.num_ues]
            got = list(self.snr.shape)
            require(got == wanted, f"snr must have shape {wanted}, got {got}")
            require_finite("snr", _distinct(self.snr))
            require(
                (_distinct(self.snr) >= 0).all(), "snr must be linear, not in dB, and so at least 0"
            )

    @classmethod
    def from_arrays(
        cls,
        received: Any,
        pilots: Any,
        noise_power: Any,
        gains: Any = None,
        gains_db: Any = None,
        pilot_lengths: Any = None,
        offset_bits: bool = False,
    ) -> "Observation":
        """Check and normalise arrays or tensors in the user's own units.

        Args:
            received: [batch, ap, symbol, antenna] or [ap, symbol, antenna]. It sets the device
                and the precision.
            pilots: [ue, symbol], as sent.
            noise_power: Scalar or [ap], per sample, in the unit of |received|².
            gains: [batch, ap, ue] or [ap, ue]: mean |h|², transmit power included; 0 is no link.
            gains_db: The same in dB; NaN or −inf is no link. With neither, `vb` runs blind.
            pilot_lengths: [ue]. By default, up to each pilot's last non-zero.
            offset_bits: See `Codebook`.
        """
        samples = numeric("received", received)
        require(
            samples.ndim in (3, 4) and samples.numel(),
            "received must have shape [windows, APs, symbols, antennas] or "
            f"[APs, symbols, antennas], none of them empty, got {list(samples.shape)}",
        )
        require_finite("received", samples)
        samples = samples if samples.ndim == 4 else samples[None]
        dtype, device = torch.promote_types(samples.dtype, torch.complex64), samples.device
        batch, num_aps, length, _ = samples.shape
        codebook = Codebook(numeric("pilots", pilots, device), length, pilot_lengths, offset_bits)
        noise = _checked_noise(numeric("noise_power", noise_power, device), num_aps)
        snr = None
        if gains is not None or gains_db is not None:
            shape = (batch, num_aps, codebook.num_ues)
            linear = _checked_gains(gains, gains_db, shape, device)
            snr = (linear * codebook.pilot_energy / noise[:, None]).to(dtype.to_real())
            snr = snr.expand(shape)
        return cls((samples / noise.sqrt()[:, None, None]).to(dtype), codebook, snr, noise)

    def __len__(self) -> int:
        return len(self.received)

    def __getitem__(self, windows: slice | Tensor) -> "Observation":
        """Some of the windows."""
        snr = None if self.snr is None else self.snr[windows]
        return dataclasses.replace(self, received=self.received[windows], snr=snr)

    def with_noise(self, noise_power: Tensor) -> "Observation":
        """The same samples and gains, normalised by another noise power [ap]."""
        scale = (self.noise_power / noise_power)[:, None].to(self.received.dtype.to_real())
        snr = None if self.snr is None else (_distinct(self.snr) * scale).expand_as(self.snr)
        return Observation(self.received * scale.sqrt()[..., None], self.codebook, snr, noise_power)

    def in_single_precision(self) -> "Observation":
        """The same in complex64. Receivers still raise the precision where a window needs it."""
        snr = None if self.snr is None else _distinct(self.snr).float().expand_as(self.snr)
        return dataclasses.replace(self, received=self.received.to(torch.complex64), snr=snr)

    @property
    def channel_unit(self) -> Tensor:
        """[ap, ue, 1]: the channel h that a normalised coefficient of 1 stands for."""
        unit = (self.noise_power[:, None] / self.codebook.pilot_energy).sqrt()
        return unit[..., None].to(self.received.dtype.to_real())


@dataclass(frozen=True)
class Truth(_Movable):
    """What really happened. Only metrics, losses, genies and bounds read it.

    Attributes:
        active: [batch, ue], bool.
        offset: [batch, ue]; −1 where silent.
        channels: [batch, ap, ue, antenna], h; 0 where silent.
        snr: [batch, ap, ue], the true ρ, of which the observation may hold a flawed copy.
        noise_ratio: The true noise power over the one that the receiver was given.
        activity_rate: The probability that a UE is active.
    """

    active: Tensor
    offset: Tensor
    channels: Tensor
    snr: Tensor
    noise_ratio: float
    activity_rate: float


@dataclass(frozen=True)
class Batch(_Movable):
    """Simulated windows with their truth."""

    observation: Observation
    truth: Truth

    def __getitem__(self, windows: slice | Tensor) -> "Batch":
        """Some of the windows."""
        parts: Any = {k: v[windows] for k, v in vars(self.truth).items() if torch.is_tensor(v)}
        return Batch(self.observation[windows], dataclasses.replace(self.truth, **parts))


@dataclass(frozen=True)
class Estimate(_Movable):
    """A receiver's answer.

    Attributes:
        active: [batch, ue], bool: the score exceeds the threshold.
        offset: [batch, ue], symbols before the pilot; −1 where not active.
        score: [batch, ue]; −1e30 for a UE with no link to any AP.
        channels: [batch, ap, ue, antenna], h in the recording's units; 0 where not active.
        mean: [batch, ap, column, antenna], the normalised posterior mean of every row of G.
        column_score: [batch, column], the score of each (UE, offset).
    """

    active: Tensor
    offset: Tensor
    score: Tensor
    channels: Tensor
    mean: Tensor
    column_score: Tensor


def spread_windows(observation: Observation, most: int) -> Observation:
    """At most this many of the windows, evenly spaced."""
    return observation[:: math.ceil(len(observation) / most)]


def _distinct(snr: Tensor) -> Tensor:
    """One copy of gains that all windows share: a long recording has no room for one each."""
    return snr if snr.stride(0) else snr[:1]


def _checked_noise(noise: Tensor, num_aps: int) -> Tensor:
    require(
        noise.shape in ((), (1,), (num_aps,)),
        f"noise_power must be a scalar or have shape [{num_aps}], one for each AP, "
        f"got {list(noise.shape)}",
    )
    require(
        not noise.is_complex() and (noise.isfinite() & (noise > 0)).all(),
        "noise_power must be real, finite and above 0: a linear power, not dB or dBm",
    )
    return noise.double().expand(num_aps)


def _checked_gains(
    gains: Any, gains_db: Any, shape: tuple[int, int, int], device: torch.device
) -> Tensor:
    require(gains is None or gains_db is None, "give gains or gains_db, not both")
    name = "gains" if gains_db is None else "gains_db"
    values = numeric(name, gains if gains_db is None else gains_db, device)
    require(
        values.shape in (shape, shape[1:], (1, *shape[1:])),
        f"{name} must have shape [windows, APs, UEs] = {list(shape)} or [APs, UEs] = "
        f"{list(shape[1:])} to match received and pilots, got {list(values.shape)}",
    )
    require(not values.is_complex(), f"{name} must be real: mean |h|², not the channel h")
    linear = values.double() if gains_db is None else from_db(values.double())
    require(
        not (linear < 0).any(),
        "gains must be linear and at least 0, but has negative values; if they are in dB, "
        "name the array gains_db",
    )
    require_finite(name if gains_db is not None else "gains (0 marks a missing link)", linear)
    return linear
