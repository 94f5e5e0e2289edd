"""Holding a truth against the windows that it is said to be of."""

import dataclasses

from gfra_torch.core.errors import require
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import along
from gfra_torch.core.truth import Batch, Truth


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
