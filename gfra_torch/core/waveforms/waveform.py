"""What the simulator, the receivers and the bound ask of a waveform."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.waveforms import expansion
from gfra_torch.core.waveforms.expansion import CarrierBasis, DelayBasis


class Multipath(NamedTuple):
    """Some links' paths.

    Attributes:
        through: From streams [..., symbol] to what arrives, [..., symbol, antenna].
        taps: [..., lag, antenna], where the paths come down to a filter; else there are no lags.
    """

    through: Callable[[Tensor], Tensor]
    taps: Tensor


class Waveform(ABC):
    """A path of delay τ and carrier offset f acts on the samples as a matrix A(τ, f).

    To bring your own, subclass it as a frozen dataclass and write `delayed`, and `turned` if a
    carrier offset does more than turn each sample. All else follows from those two. Delays are in
    samples and carrier offsets in cycles a sample.

    Attributes:
        sample_rate_hz: Samples a second, if known. Receivers then expect delays in seconds.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> class Ideal(gfra.Waveform):
        ...     def delayed(self, samples, delay):
        ...         time = torch.arange(samples.shape[-1])
        ...         pulse = (time[:, None] - time - delay[..., None, None]).sinc()
        ...         return torch.einsum("...st,...t->...s", pulse.to(samples), samples)
        >>> Ideal().matrix(delay=1, carrier=0, length=2).real.round().abs().tolist()
        [[0.0, 0.0], [1.0, 0.0]]
    """

    sample_rate_hz: float | None = None

    @abstractmethod
    def delayed(self, samples: Tensor, delay: Tensor) -> Tensor:
        """Samples [..., symbol] after one path of this delay [...]. The two broadcast."""

    def turned(self, samples: Tensor, carrier: Tensor) -> Tensor:
        """The same under a carrier offset [...], which acts after the delay."""
        time = torch.arange(samples.shape[-1], device=samples.device)
        return samples * phasor(carrier[..., None] * time).to(samples)

    def matrix(self, delay: float, carrier: float, length: int) -> Tensor:
        """A(τ, f) for a window of this length, in double precision."""
        identity = torch.eye(length, dtype=torch.complex128, device="cpu")
        numbers = torch.tensor([delay, carrier], dtype=torch.float64, device="cpu")
        return self.turned(self.delayed(identity, numbers[0]), numbers[1]).mT

    def require_fits(self, length: int, name: str = "window_length") -> None:
        """Refuse a number of samples that the waveform cannot fill."""
        return

    def times(self, length: int, like: Tensor) -> Tensor:
        """[symbol]: when each sample is taken, in samples from where `turned` starts to turn."""
        return torch.arange(length, device=like.device, dtype=like.real.dtype)

    def in_time(self, samples: Tensor, dim: int = -1) -> Tensor:
        """The samples in the order of time, where a radio's faults show. The map is unitary."""
        return samples

    def from_time(self, samples: Tensor, dim: int = -1) -> Tensor:
        """The reverse of `in_time`."""
        return samples

    def copies(self, samples: Tensor, delays: Tensor) -> Tensor:
        """[..., symbol, path]: samples [..., symbol] after each of the delays [..., path]."""
        return self.delayed(samples[..., None, :], delays.to(samples.real)).mT

    def multipath(self, delays: Tensor, amplitudes: Tensor, window_length: int) -> Multipath:
        """Of delays [..., path] and amplitudes [..., path, antenna]."""
        return Multipath(
            lambda streams: self.copies(streams, delays) @ amplitudes, amplitudes[..., :0, :]
        )

    def delay_basis(self, groups: Sequence[Tensor], margin: float, length: int) -> DelayBasis:
        """For classes of links whose delays are drawn like these, and lie mostly within `margin`
        of each class's mean."""
        return expansion.delay_basis(self.copies, groups, length)

    def carrier_basis(self, bound: float, length: int) -> CarrierBasis:
        """For carrier offsets that are uniform within plus or minus the bound."""
        return expansion.carrier_basis(lambda carrier: self.matrix(0, carrier, length), bound)


class PacketWaveform(Waveform):
    """A waveform on whose block of packets a path is one gain at each frequency.

    Attributes:
        spreads: The symbols lie in time, between a cyclic prefix and a suffix, and the frequencies
            are those of their DFT. Otherwise each symbol has a frequency to itself.
    """

    spreads: bool

    @abstractmethod
    def response(self, delays: Tensor, count: int) -> Tensor:
        """[..., frequency, path]: those gains for delays [..., path], in a block of `count`."""


def phasor(cycles: Tensor) -> Tensor:
    """e^(2πi·cycles)."""
    angle = 2 * math.pi * cycles
    return torch.complex(angle.cos(), angle.sin())
