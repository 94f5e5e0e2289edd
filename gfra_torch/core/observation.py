"""All that a receiver may see."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from gfra_torch.core import checks
from gfra_torch.core.checks import checked_covariance, require_trace
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.errors import InputError, require
from gfra_torch.core.links import best_link, unlinked_noise
from gfra_torch.core.options import NumUes, checked
from gfra_torch.core.tensors import Numbers, along, numeric, require_finite
from gfra_torch.core.waveforms.stated import grid_of
from gfra_torch.core.waveforms.waveform import PacketWaveform, Waveform
from gfra_torch.core.windowed import Windowed, distinct

#: As `PacketFormat.decode`.
Decode = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]

#: The settings of a scenario that an observation shows, and that a network is trained for.
SIZES = ("num_aps", "num_antennas", "num_ues", "window_length")


class BlockFormat(Protocol):
    """The part of `PacketFormat` that an `Observation` carries along."""

    @property
    def payload_bits(self) -> int: ...

    @property
    def num_symbols(self) -> int: ...

    @property
    def bits_per_symbol(self) -> int: ...

    @property
    def block_length(self) -> int: ...

    @property
    def prefix_length(self) -> int: ...

    @property
    def relative_power(self) -> float: ...

    @property
    def code_name(self) -> str: ...

    def decoder(self, compiled: bool) -> Decode: ...

    def require_suits(self, waveform: Waveform) -> PacketWaveform: ...

    def prepare(self, device: torch.device) -> None: ...


@dataclass(frozen=True, repr=False)
class Observation(Windowed):
    """All that a receiver may see, normalised to noise power 1. See `from_arrays` for raw data.

    Attributes:
        received: [batch, ap, symbol, antenna], complex: Z.
        codebook: The pilots, which all windows of the batch share.
        snr: [batch, ap, ue], ρ: a pilot's mean received energy per antenna. None if unknown.
        noise_power: [ap], what the samples were normalised by; it restores the channels' unit.
        links: [batch, ap, link], the UEs that each AP keeps; None for all. With it, the UE axis of
            `snr`, and of the truth's and the estimate's channels, runs over these links.
        extra_noise: [batch, ap], further noise over the 1: unlinked UEs, or a quantiser's error.
        activity_probability: [batch, ue], each UE's own prior; NaN where it is not known.
        known_offset: [batch, ue]; −1 where it is not known.
        received_data: [batch, ap, block, antenna], the packets' block, which follows the window.
        packet_format: The `PacketFormat` of that block.
        spatial_covariance: [batch, ap, ue, antenna, antenna], R = E[h·hᴴ] over the link's gain, of
            trace Nr; None where the antennas fade independently. Windows that have the same one
            share its memory.
        earlier_log_odds: [batch, ue, coded bit], from a packet that failed and that the UE may be
            sending again; 0 where there is none. A `Tracker` fills it in.

    Example:
        >>> import numpy as np
        >>> import gfra_torch as gfra
        >>> pilots = np.fft.fft(np.eye(8))  # [ue, symbol]
        >>> received = pilots[5].reshape(1, 8, 1)  # [ap, symbol, antenna]
        >>> observation = gfra.Observation.from_arrays(received, pilots, 0.01, np.ones((1, 8)))
        >>> gfra.receiver("evidence")(observation).active[0].nonzero().tolist()
        [[5]]
    """

    received: Tensor
    codebook: Codebook
    snr: Tensor | None
    noise_power: Tensor
    links: Tensor | None = None
    extra_noise: Tensor | None = None
    activity_probability: Tensor | None = None
    known_offset: Tensor | None = None
    received_data: Tensor | None = None
    packet_format: BlockFormat | None = None
    spatial_covariance: Tensor | None = None
    earlier_log_odds: Tensor | None = None

    _shared = _exact = ("noise_power",)
    _large = ("spatial_covariance",)

    def __post_init__(self) -> None:
        shape = list(self.received.shape)
        length = self.codebook.window_length
        require(
            len(shape) == 4 and shape[2] == length and all(shape),
            f"received must have shape [windows, APs, {length}, antennas], none of them empty, "
            f"got {shape}",
        )
        require(
            self.received.dtype in (torch.complex64, torch.complex128),
            f"received must be complex64 or complex128, got {self.received.dtype}",
        )
        require(self.noise_power.shape == (shape[1],), f"noise_power must have shape [{shape[1]}]")
        require(self.links is None or self.snr is not None, "links need their gains")
        num_ues = self.codebook.num_ues
        per_link = [*shape[:2], num_ues if self.links is None else self.links.shape[-1]]
        per_ue = [shape[0], num_ues]
        block: list[int] = []
        num_bits = 0
        if self.received_data is not None:
            if self.packet_format is None:
                raise InputError("received_data needs its payload_bits and num_symbols")
            self.packet_format.require_suits(self.codebook.sent_on())
            block = [*shape[:2], self.packet_format.block_length, shape[3]]
            num_bits = self.packet_format.num_symbols * self.packet_format.bits_per_symbol
        arrays = {
            "received": (self.received, shape),
            "received_data": (self.received_data, block),
            "snr": (self.snr, per_link),
            "extra_noise": (self.extra_noise, shape[:2]),
            "links": (self.links, per_link),
            "activity_probability": (self.activity_probability, per_ue),
            "known_offset": (self.known_offset, per_ue),
            "spatial_covariance": (self.spatial_covariance, [*per_link, shape[3], shape[3]]),
            "earlier_log_odds": (self.earlier_log_odds, [*per_ue, num_bits]),
        }
        for name, (values, wanted) in arrays.items():
            if values is not None:
                got = list(values.shape)
                require(got == wanted, f"{name} must have shape {wanted}, got {got}")
        # Every slice and copy comes here, and on an accelerator each check would be a wait.
        if self.received.is_cpu:
            self._require_values()

    def _require_values(self) -> None:
        powers = {"snr": self.snr, "extra_noise": self.extra_noise}
        samples = {"received": self.received, "received_data": self.received_data}
        for name, values in (samples | powers).items():
            if values is not None:
                require_finite(name, distinct(values))
                require(
                    values.is_complex() or distinct(values).min() >= 0,
                    f"{name} must be linear, not in dB, and so at least 0",
                )
        if self.spatial_covariance is not None:
            require_trace(self.spatial_covariance)

    @classmethod
    def from_arrays(
        cls,
        received: Numbers,
        pilots: Numbers,
        noise_power: Numbers,
        gains: Numbers | None = None,
        gains_db: Numbers | None = None,
        pilot_lengths: Numbers | None = None,
        offset_bits: bool = False,
        *,
        links: Numbers | None = None,
        extra_noise_power: Numbers | None = None,
        activity_probability: Numbers | None = None,
        known_offset: Numbers | None = None,
        received_data: Numbers | None = None,
        packet_format: BlockFormat | None = None,
        num_subcarriers: int | None = None,
        subcarrier_spacing_hz: float | None = None,
        waveform: Waveform | None = None,
        spatial_covariance: Numbers | None = None,
    ) -> "Observation":
        """Check and normalise arrays or tensors in the user's own units.

        Args:
            received: [batch, ap, symbol, antenna] or [ap, symbol, antenna]. It sets the device
                and the precision.
            pilots: [ue, symbol], as sent.
            noise_power: Scalar or [ap], per sample, in the unit of |received|².
            gains: [batch, ap, ue] or [ap, ue]: mean |h|², transmit power included; 0 is no link.
            gains_db: The same in dB; NaN or −inf is no link. With neither, take `unknown-gains`.
            pilot_lengths: [ue]. By default, up to each pilot's last non-zero.
            offset_bits: See `Codebook`.
            links: [batch, ap, link] or [ap, link], UEs from 0. The gains are then of this shape.
            extra_noise_power: [batch, ap] or [ap], beside `noise_power` and in its unit.
            activity_probability, known_offset: [ue] or [batch, ue].
            received_data, packet_format: The block of packets, in the unit of `received`.
            num_subcarriers, subcarrier_spacing_hz: Of an OFDM grid. Samples and pilots then run
                through the subcarriers of one OFDM symbol, then the next.
            waveform: In place of those two: an `Ofdm` with another prefix, or your own.
            spatial_covariance: [ap, ue, antenna, antenna], or with the batch first: E[h·hᴴ] over
                the link's gain, so that its trace is the number of antennas.
        """
        grid = grid_of(num_subcarriers, subcarrier_spacing_hz)
        require(grid is None or waveform is None, "give num_subcarriers or waveform, not both")
        samples = numeric("received", received)
        require(
            samples.ndim in (3, 4) and samples.numel(),
            "received must have shape [windows, APs, symbols, antennas] or "
            f"[APs, symbols, antennas], none of them empty, got {list(samples.shape)}",
        )
        require_finite("received", samples)
        samples = samples if samples.ndim == 4 else samples[None]
        dtype = torch.promote_types(samples.dtype, torch.complex64)
        device = samples.device
        batch, num_aps, length, _ = samples.shape
        pilots = numeric("pilots", pilots, device)
        by_ue = None if links is not None else gains if gains_db is None else gains_db
        checks.require_pilots_in_rows(pilots, length, by_ue)
        codebook = Codebook(pilots, length, pilot_lengths, offset_bits, grid or waveform)
        noise = checks.checked_noise(numeric("noise_power", noise_power, device), num_aps)
        shape = batch, num_aps, codebook.num_ues
        energy = codebook.pilot_energy
        unit = noise.sqrt()[:, None, None]
        snr = linear = None
        more: dict[str, Tensor] = {}
        if links is not None:
            more["links"] = checks.checked_links(links, shape, device)
            shape = batch, num_aps, more["links"].shape[-1]
            energy = energy[distinct(more["links"])]
        if gains is not None or gains_db is not None:
            linear = checks.checked_gains(gains, gains_db, shape, device)
            snr = (linear * energy / noise[:, None]).to(dtype.to_real()).expand(shape)
        if spatial_covariance is not None:
            covariance = checked_covariance(spatial_covariance, shape, samples, linear)
            more["spatial_covariance"] = covariance.to(dtype).expand(*shape, -1, -1)
        if extra_noise_power is not None:
            extra = numeric("extra_noise_power", extra_noise_power, device)
            require(
                extra.shape in (shape[:2], shape[1:2]) and not extra.is_complex(),
                "extra_noise_power must be real, of shape [windows, APs] or [APs], got "
                f"{list(extra.shape)}",
            )
            more["extra_noise"] = (extra / noise).to(dtype.to_real()).expand(shape[:2])
        if activity_probability is not None:
            more["activity_probability"] = checks.checked_probability(
                activity_probability, batch, codebook
            )
        if known_offset is not None:
            more["known_offset"] = checks.checked_offsets(known_offset, batch, codebook)
        if received_data is not None:
            block = numeric("received_data", received_data, device)
            require(
                block.ndim in (3, 4) and block.shape[-3] == num_aps,
                f"received_data must have shape [windows, {num_aps}, block, antennas], got "
                f"{list(block.shape)}",
            )
            more["received_data"] = ((block if block.ndim == 4 else block[None]) / unit).to(dtype)
        made = cls(
            (samples / unit).to(dtype), codebook, snr, noise, packet_format=packet_format, **more
        )
        if not samples.is_cpu:
            made._require_values()
        return made

    def with_noise(self, noise_power: Tensor) -> "Observation":
        """The same samples and gains, normalised by another noise power [ap]."""
        noise = numeric("noise_power", noise_power, self.received.device)
        noise = checks.checked_noise(noise, len(self.noise_power))
        scale = (self.noise_power / noise).to(self.received.dtype.to_real())
        root = scale.sqrt()[:, None, None]

        def scaled(values: Tensor | None, factor: Tensor) -> Tensor | None:
            return None if values is None else (distinct(values) * factor).expand_as(values)

        return dataclasses.replace(
            self,
            noise_power=noise,
            received=(distinct(self.received) * root).expand_as(self.received),
            received_data=scaled(self.received_data, root),
            snr=scaled(self.snr, scale[:, None]),
            extra_noise=scaled(self.extra_noise, scale),
        )

    def with_more_noise(self, extra: Tensor) -> "Observation":
        """The same, with `extra` [batch, ap] added to the extra noise."""
        own = self.extra_noise
        return dataclasses.replace(self, extra_noise=extra if own is None else own + extra)

    def without_gains(self) -> "Observation":
        """The same samples for a receiver that models every UE and knows no gain.

        The spatial covariance goes too, and so does extra noise that stands for UEs with no link.
        """
        unlinked = self.links is not None and self.links.shape[-1] < self.codebook.num_ues
        extra = None if unlinked else self.extra_noise
        return dataclasses.replace(
            self, snr=None, links=None, extra_noise=extra, spatial_covariance=None
        )

    @checked
    def strongest(self, links_per_ap: NumUes) -> "Observation":
        """The same samples, with each AP keeping this many UEs and counting the rest as noise."""
        if self.snr is None:
            raise InputError(
                "links_per_ap needs gains to find the strongest UEs, unlike unknown-gains"
            )
        snr = distinct(self.snr)
        shape = (*self.snr.shape[:2], -1)
        kept, slots = snr.topk(min(links_per_ap, snr.shape[-1]))
        rest = snr.scatter(2, slots, 0).sum(-1)
        extra = unlinked_noise(self.received, kept.sum(-1), rest)
        links = slots.expand(shape)
        links = links if self.links is None else self.links.gather(2, links)
        covariance = on_slots(self.spatial_covariance, slots.expand(shape))
        fewer = dataclasses.replace(
            self, snr=kept.expand(shape), links=links, spatial_covariance=covariance
        )
        return fewer.with_more_noise(extra)

    def in_single_precision(self) -> "Observation":
        """The same in complex64. Receivers still raise the precision where a window needs it."""
        return self.float()

    @property
    def channel_unit(self) -> Tensor:
        """[ap, ue, 1]: the channel h that a normalised coefficient of 1 stands for.

        With `links` it is [batch, ap, link, 1].
        """
        energy = self.codebook.pilot_energy
        unit = self.noise_power[:, None] / (energy if self.links is None else energy[self.links])
        return unit.sqrt()[..., None].to(self.received.dtype.to_real())


def require_observation(given: object) -> None:
    """Require an `Observation`, and not the batch or the array that it comes from."""
    require(
        isinstance(given, Observation),
        f"a receiver takes an Observation, such as batch.observation, got {type(given).__name__}",
    )


def sizes_of(observation: Observation) -> dict[str, int]:
    """Each of `SIZES`."""
    _, num_aps, length, num_antennas = observation.received.shape
    values = num_aps, num_antennas, observation.codebook.num_ues, length
    return dict(zip(SIZES, values, strict=True))


def on_slots(covariance: Tensor | None, slots: Tensor) -> Tensor | None:
    """Each AP's covariances at `slots` [batch, ap, link], still shared where both of them are."""
    if covariance is None:
        return None
    count = len(distinct(covariance)) if (slots == slots[:1]).all() else len(slots)
    return along(covariance[:count], slots[:count]).expand(len(slots), -1, -1, -1, -1)


def is_directed(observation: Observation) -> bool:
    """Whether it has a spatial covariance, and antennas for that to say anything about."""
    return observation.spatial_covariance is not None and observation.received.shape[3] > 1


def has_link(snr: Tensor, observation: Observation) -> Tensor:
    """[batch, ue], bool: the UEs that have a link, under gains shaped like the observation's."""
    return best_link(snr.detach(), observation.links, observation.codebook.num_ues) > 0


def spread_windows(observation: Observation, most: int) -> Observation:
    """At most this many of the windows, evenly spaced."""
    return observation[:: math.ceil(len(observation) / most)]
