"""What the simulator, the receivers and the bound ask of a waveform."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

TURNS = 3
_CARRIERS = 17
# Delays are tried this many to a sample, and within these counts.
_PER_SAMPLE, _FEWEST_LAGS, _MOST_LAGS = 8, 24, 256
# A part is dropped below this share of the first one's amplitude. Zeros fill up to the fewest.
_NEGLIGIBLE, _FEWEST_PARTS, _MOST_PARTS = 1e-3, 8, 24
_PROBES = 4


class DelayBasis(NamedTuple):
    """A delayed signal is a sum of parts, and each part a fixed mix of the signal at some lags.

    Attributes:
        lags, mix: [lag] and [lag, part].
        covariances: [class, part, part], of the parts' coefficients on a link of power 1.
    """

    lags: Tensor
    mix: Tensor
    covariances: Tensor


class CarrierBasis(NamedTuple):
    """Matrices B with Σ B·x·xᴴ·Bᴴ the mean of a turned x times its adjoint.

    Attributes:
        strengths, matrices: [turn], falling and about 1 in all; and [turn, symbol, symbol].
    """

    strengths: Tensor
    matrices: Tensor


def delay_basis(
    copies: Callable[[Tensor, Tensor], Tensor], groups: Sequence[Tensor], length: int
) -> DelayBasis:
    """By the SVD of what each delay on a fine grid does to a few signals of constant modulus."""
    groups = [group.clamp(-length, length) for group in groups]
    low, high = map(float, torch.cat(groups).aminmax())
    count = min(max(math.ceil(_PER_SAMPLE * (high - low)), _FEWEST_LAGS), _MOST_LAGS)
    lags = torch.linspace(low, high, count, dtype=torch.float64)
    step = max((high - low) / (count - 1), 1e-9)
    weights = torch.stack(
        [(1 - (group[:, None] - lags).abs() / step).clamp_min(0).sum(0) for group in groups]
    )
    weights = weights / weights.sum(1, keepdim=True)

    generator = torch.Generator().manual_seed(0)
    phases = torch.rand(_PROBES, length, generator=generator, dtype=torch.float64)
    family = copies((2j * math.pi * phases).exp(), lags).flatten(0, 1) / phases.numel() ** 0.5
    root = weights.mean(0).sqrt()
    _, values, right = torch.linalg.svd(family * root, full_matrices=False)
    kept = min(int((values > _NEGLIGIBLE * values[0]).sum()), _MOST_PARTS)
    mix = root[:, None] * right[:kept].mH / values[:kept]
    mix = torch.nn.functional.pad(mix, (0, max(0, _FEWEST_PARTS - kept)))
    coefficients = (family @ mix).mH @ family
    return DelayBasis(lags, mix, (coefficients * weights[:, None]) @ coefficients.mH)


def carrier_basis(matrix: Callable[[float], Tensor], bound: float) -> CarrierBasis:
    """By the SVD of the matrices of evenly spread carrier offsets."""
    shares = ((2 * place + 1) / _CARRIERS - 1 for place in range(_CARRIERS))
    family = torch.stack([matrix(bound * share) for share in shares]) / _CARRIERS**0.5
    flat = family.flatten(1)
    values, vectors = (part.flip(-1)[..., :TURNS] for part in torch.linalg.eigh(flat @ flat.mH))
    return CarrierBasis(
        values.clamp_min(0) / family.shape[1], torch.tensordot(vectors.mH, family, 1)
    )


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
        return delay_basis(self.copies, groups, length)

    def carrier_basis(self, bound: float, length: int) -> CarrierBasis:
        """For carrier offsets that are uniform within plus or minus the bound."""
        return carrier_basis(lambda carrier: self.matrix(0, carrier, length), bound)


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
