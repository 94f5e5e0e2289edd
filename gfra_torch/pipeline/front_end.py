"""Steps from an `Observation` to an `Observation`, which run once, before the detector."""

import dataclasses
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from gfra_torch.channel.quantiser import MAX_BITS, SCALE_BITS, quantised
from gfra_torch.core.errors import require_count, require_number
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.core.options import Count, require_limits

# Extra noise under which no link can be heard: 120 dB is the loudest that receivers take.
_DEAF = 1e18


class FrontEnd(Protocol):
    """A step acts on the whole frame, window and block, and adds its error to `extra_noise`."""

    def __call__(self, observation: Observation, /) -> Observation: ...


@runtime_checkable
class Restores(Protocol):
    """A step that leaves antennas out, and puts them back into the estimate."""

    def restored(self, estimate: Estimate) -> Estimate: ...


@dataclass(frozen=True)
class Quantiser:
    """Each AP forwards its frame in this many bits for each real number, after gain control."""

    bits: int

    def __post_init__(self) -> None:
        require_count("forward_bits", self.bits)
        require_number("forward_bits", self.bits, 1, MAX_BITS)

    def __call__(self, observation: Observation) -> Observation:
        rounded, error = quantised(frame_of(observation), self.bits)
        return with_frame(observation, rounded).with_more_noise(error)

    def frame_bits(self, observation: Observation) -> int:
        """What one AP sends for one frame."""
        return 2 * frame_of(observation)[0, 0].numel() * self.bits + SCALE_BITS


@dataclass(frozen=True)
class StrongestLinks:
    """Each AP keeps this many of its strongest UEs, and counts the rest as noise."""

    links_per_ap: Count

    def __post_init__(self) -> None:
        require_limits(self)

    def __call__(self, observation: Observation) -> Observation:
        return observation.strongest(self.links_per_ap)


@dataclass(frozen=True)
class IgnoreAps:
    """These APs, counted from 0, get no say."""

    aps: tuple[int, ...]

    def __call__(self, observation: Observation) -> Observation:
        lost = observation.received.new_zeros(observation.received.shape[:2], dtype=torch.bool)
        lost[:, list(self.aps)] = True
        return deafened(observation, lost)


def window_alone(observation: Observation) -> Observation:
    """Leave out the block of packets, which only a decoder reads."""
    return dataclasses.replace(observation, received_data=None)


def without_covariance(observation: Observation) -> Observation:
    """Leave out the spatial covariance, as if the antennas faded independently."""
    return dataclasses.replace(observation, spatial_covariance=None)


def dropouts(observation: Observation) -> Tensor:
    """[batch, ap], bool: the windows that a radio lost, and filled with zeros."""
    return ~observation.received.flatten(2).any(2)


def ignore_dropouts(observation: Observation) -> Observation:
    """Give an AP no say in a window that it lost. Its zeros would speak against every UE."""
    lost = dropouts(observation)
    return deafened(observation, lost) if lost.any() else observation


def deafened(observation: Observation, lost: Tensor) -> Observation:
    """Give the APs no say where `lost` [batch, ap] is true."""
    return observation.with_more_noise(_DEAF * lost.to(observation.received.real))


def frame_of(observation: Observation) -> Tensor:
    """[batch, ap, symbol, antenna]: the window, and then any block of packets."""
    if observation.received_data is None:
        return observation.received
    return torch.cat([observation.received, observation.received_data], 2)


def with_frame(observation: Observation, frame: Tensor) -> Observation:
    """The reverse of `frame_of`."""
    window, block = frame.tensor_split([observation.codebook.window_length], 2)
    return dataclasses.replace(
        observation,
        received=window.contiguous(),
        received_data=None if observation.received_data is None else block.contiguous(),
    )
