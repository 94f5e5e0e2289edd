"""What really happened in some windows, and holding that against the windows."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from gfra_torch.core.errors import require
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import Numbers, along, numeric, require_finite
from gfra_torch.core.windowed import Windowed


@dataclass(frozen=True, repr=False)
class Arrivals(Windowed):
    """How the pilots reached the APs, where delays, carrier offsets or motion make a link more than
    one coefficient. Times are in symbols.

    Attributes:
        delays, shares: [batch, ap, ue, path]: each path's delay after the UE's offset, and its
            share of the link's mean power. Silent UEs have them too.
        senders: [batch, ap, sender], places on the UE axis, filled up with silent UEs.
        taps: [batch, ap, sender, lag, antenna], normalised, for lags from 1 − W to W − 1. Only a
            single carrier with delays has them, unless a user's fading changes within the window.
        waveforms: [batch, ap, sender, symbol, antenna], each pilot without noise, in units of the
            true noise.
        roll_off: Of the raised-cosine pulse.
        amplitudes: [batch, ap, sender, path, antenna], normalised.
        highest_doppler: Of Clarke's spectrum, in cycles a symbol; 0 where nothing moves.
    """

    delays: Tensor
    shares: Tensor
    senders: Tensor
    taps: Tensor
    waveforms: Tensor
    roll_off: float
    amplitudes: Tensor
    highest_doppler: float = 0.0


@dataclass(frozen=True, repr=False)
class Picks(Windowed):
    """What each UE sent, where UEs pick their pilots from a pool.

    Attributes:
        pilot: [batch, ue]; −1 where silent.
        payload: [batch, ue, bit], or None without packets.
    """

    pilot: Tensor
    payload: Tensor | None


@dataclass(frozen=True, repr=False)
class Truth(Windowed):
    """What really happened. Only metrics, losses, genies and bounds read it.

    For your own data, see `from_arrays`.

    Attributes:
        active: [batch, ue], bool.
        offset: [batch, ue]; −1 where silent, or where it is not known.
        channels: [batch, ap, ue, antenna], h; 0 where silent. With delays, the one tap at the
            offset that fits the waveform best. Empty where they are not known, as `snr` is.
        snr: [batch, ap, ue], the true ρ, of which the observation may hold a flawed copy.
        noise_ratio: The true noise power over the one that the receiver was given.
        activity_rate: The probability that a UE is active.
        timing: [batch, ue], the offset plus the UE's timing error, in symbols; −1 where silent.
        carrier: [batch, ue], the carrier offset in cycles a symbol.
        arrivals: Paths and waveforms, or None where each link is one coefficient.
        payload: [batch, ue, bit], bool, or None without packets.
        spatial_covariance: The true one, as in the `Observation`, which may hold a flawed copy or
            none. None where the simulator has no model of directions.
        picks: With a `pilot_pool`, the UE axis above runs over its pilots, and this has the UEs.
        own_stages: The simulator's stages that were a user's own, such as fading; None if none was.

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
    spatial_covariance: Tensor | None = None
    picks: Picks | None = None
    own_stages: tuple[str, ...] | None = None

    _large = ("spatial_covariance",)

    @classmethod
    def from_arrays(
        cls,
        active: Numbers,
        offset: Numbers | None = None,
        channels: Numbers | None = None,
        payload: Numbers | None = None,
    ) -> "Truth":
        """What you know of your own windows, for `measure` and for experiments on recordings.

        For one window, all may lack their first axis. What they say of silent UEs is not read.

        Args:
            active: [batch, ue], 1 or true for each UE that sent.
            offset: [batch, ue], the symbols before each pilot, from 0.
            channels: [batch, ap, ue, antenna], h in the recording's units: what multiplies the
                pilot as it was sent.
            payload: [batch, ue, bit], the bits of each packet.

        Example:
            >>> import gfra_torch as gfra
            >>> gfra.Truth.from_arrays(active=[0, 1, 1], offset=[0, 0, 2]).offset.tolist()
            [[-1, 0, 2]]
        """
        flags = numeric("active", active).detach()
        require(
            flags.ndim in (1, 2) and flags.numel(),
            f"active must have shape [windows, UEs] or [UEs], got {list(flags.shape)}",
        )
        require(
            ((flags == 0) | (flags == 1)).all(),
            "active must be 0 or 1 for each UE, and not a list of the senders' numbers",
        )
        sent = torch.atleast_2d(flags == 1)
        none = torch.zeros(len(sent), 0, 0, device=sent.device)
        return cls(
            active=sent,
            offset=_offsets(offset, sent),
            channels=_channels(channels, sent),
            snr=none,
            noise_ratio=1.0,
            activity_rate=float(sent.double().mean()),
            payload=None if payload is None else _payload(payload, sent),
        )

    @property
    def has_offsets(self) -> bool:
        """Whether every sender's offset is known."""
        return bool((self.offset >= 0).ge(self.active).all())

    @property
    def has_channels(self) -> bool:
        """Whether the channels are known."""
        return self.channels.shape[-1] > 0


@dataclass(frozen=True, repr=False)
class Batch(Windowed):
    """Windows with their truth.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario().sample(4)
        >>> len(batch[1:3].observation), batch.double().observation.received.dtype
        (2, torch.complex128)
    """

    observation: Observation
    truth: Truth


def _beside(name: str, given: Numbers, sent: Tensor, axes: list[str]) -> Tensor:
    """An array of these axes, whose windows and UEs are those of `sent`."""
    values = numeric(name, given, sent.device).detach()
    values = values[None] if values.ndim == len(axes) - 1 and len(sent) == 1 else values
    require(
        values.ndim == len(axes) and values.numel(),
        f"{name} must have shape [{', '.join(axes)}], got {list(values.shape)}",
    )
    for axis, size in zip(("windows", "UEs"), sent.shape, strict=True):
        if axis in axes:
            own = values.shape[axes.index(axis)]
            require(
                own == size,
                f"{name} must have shape [{', '.join(axes)}], but has {own} on its axis of {axis}, "
                f"where active has {size}",
            )
    return values


def _offsets(given: Numbers | None, sent: Tensor) -> Tensor:
    if given is None:
        return torch.full_like(sent, -1, dtype=torch.long)
    values = _beside("offset", given, sent, ["windows", "UEs"])
    require(
        not values.is_complex() and ((values[sent] % 1 == 0) & (values[sent] >= 0)).all(),
        "offset must be a whole number of symbols, from 0, for each UE that sent",
    )
    return values.double().where(sent, -1).long()


def _channels(given: Numbers | None, sent: Tensor) -> Tensor:
    if given is None:
        return torch.zeros(len(sent), 0, 0, 0, dtype=torch.complex64, device=sent.device)
    values = _beside("channels", given, sent, ["windows", "APs", "UEs", "antennas"])
    values = values.to(torch.promote_types(values.dtype, torch.complex64))
    values = values.where(sent[:, None, :, None], 0)
    require_finite("channels", values)
    return values


def _payload(given: Numbers, sent: Tensor) -> Tensor:
    values = _beside("payload", given, sent, ["windows", "UEs", "bits"])
    require(((values[sent] == 0) | (values[sent] == 1)).all(), "payload must be bits, 0 or 1")
    return (values == 1) & sent[..., None]


def require_axis(axis: str, in_truth: int, wanted: int, other: str) -> None:
    """Require the same size on an axis of the truth and of the `other`."""
    require(
        in_truth == wanted,
        f"the truth has {in_truth} on its axis of {axis}, but {other} has {wanted}",
    )


def paired(observation: Observation, truth: Truth, name: str = "the recording") -> Batch:
    """The truth on the observation's device and links, with all that the observation settles:
    the offsets where no UE has a choice, and its links' statistics where the truth has none."""
    require(isinstance(truth, Truth), f"expected a gfra.Truth, got {type(truth).__name__}")
    truth = truth.to(observation.device)
    codebook = observation.codebook
    count, num_aps, _, num_antennas = observation.received.shape
    require_axis("windows", len(truth), count, name)
    require_axis("UEs", truth.active.shape[1], codebook.num_ues, name)
    if len(late := (truth.offset >= codebook.num_offsets).nonzero()):
        window, ue = late[0].tolist()
        require(
            False,
            f"the truth's offset of UE {ue} in window {window} is {int(truth.offset[window, ue])}, "
            f"but its pilot fits only from 0 to {int(codebook.num_offsets[ue]) - 1}",
        )
    offset = truth.offset.where(~truth.active | (codebook.num_offsets > 1).any(), 0)
    channels = truth.channels
    if truth.has_channels:
        require_axis("APs", channels.shape[1], num_aps, name)
        require_axis("antennas", channels.shape[3], num_antennas, name)
        links = observation.links
        if links is not None and not truth.snr.numel():  # the simulator's lie on its links already
            channels = along(channels, links)
        wanted = codebook.num_ues if links is None else links.shape[-1]
        require_axis("links", channels.shape[2], wanted, name)
    if truth.payload is not None and observation.packet_format is not None:
        require_axis("bits", truth.payload.shape[2], observation.packet_format.payload_bits, name)
    truth = dataclasses.replace(truth, offset=offset, channels=channels)
    if not truth.snr.numel() and observation.snr is not None:
        covariance = observation.spatial_covariance
        truth = dataclasses.replace(truth, snr=observation.snr, spatial_covariance=covariance)
    return Batch(observation, truth)
