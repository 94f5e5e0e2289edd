"""OFDM with a cyclic prefix, after the receiver's FFT."""

from dataclasses import dataclass, field
from typing import Annotated

import torch
from torch import Tensor

from gfra_torch.core.errors import require, require_number
from gfra_torch.core.options import Length, Limits, checks_names, require_limits
from gfra_torch.core.waveforms.waveform import PacketWaveform, phasor

#: The normal prefix of 4G and 5G, as a share of the symbol.
NORMAL_PREFIX = 144 / 2048
#: The FFT's window opens this share of the prefix early, to leave room for early senders.
ADVANCE = 1 / 3


@checks_names("setting of Ofdm")
@dataclass(frozen=True)
class Ofdm(PacketWaveform):
    """A grid whose samples run through the subcarriers of one OFDM symbol, then the next.

    A delay turns subcarrier k by e^(−2πi·k·Δ·τ), with k from −(S // 2). One that the prefix does
    not cover also brings in a part of a neighbouring symbol. A carrier offset turns each symbol
    by its time, and leaks from subcarrier k' to k by sinc(k' − k + f/Δ).

    Args:
        num_subcarriers, subcarrier_spacing_hz: S and Δ. A sample is 1/(S·Δ) long.
        cyclic_prefix: Its length over that of the symbol without it.

    Example:
        >>> import gfra_torch as gfra
        >>> grid = gfra.Ofdm(num_subcarriers=12, subcarrier_spacing_hz=30e3)
        >>> gfra.Scenario(waveform=grid).bandwidth_hz
        360000.0
    """

    num_subcarriers: Length
    subcarrier_spacing_hz: Annotated[float, Limits(1, 1e9)]
    cyclic_prefix: float = NORMAL_PREFIX
    sample_rate_hz: float = field(init=False, repr=False)

    spreads = False

    def __post_init__(self) -> None:
        require_limits(self)
        require_number("cyclic_prefix, as a share of the symbol,", self.cyclic_prefix, 0, 1)
        rate = float(self.num_subcarriers * self.subcarrier_spacing_hz)
        object.__setattr__(self, "sample_rate_hz", rate)

    def require_fits(self, length: int, name: str = "window_length") -> None:
        size = self.num_subcarriers
        require(
            length % size == 0,
            f"num_subcarriers is {size}, which does not divide {name} ({length}): a grid holds "
            "whole OFDM symbols",
        )

    def delayed(self, samples: Tensor, delay: Tensor) -> Tensor:
        grid = self._grid(samples)
        delay = delay.to(samples.real) / self.num_subcarriers  # in symbols without their prefix
        arrived = grid * self._ramp(delay)
        early, late = -ADVANCE * self.cyclic_prefix, (1 - ADVANCE) * self.cyclic_prefix
        beyond = ((delay < early) | (delay > late)).expand(arrived.shape[:-2])
        if beyond.any():
            own = grid.expand_as(arrived)[beyond], delay.expand_as(beyond)[beyond]
            arrived = arrived.masked_scatter(beyond[..., None, None], self._past_prefix(*own))
        return arrived.flatten(-2)

    def turned(self, samples: Tensor, carrier: Tensor) -> Tensor:
        grid = self._grid(samples)
        offset = carrier.to(samples.real)[..., None, None] * self.num_subcarriers  # in subcarriers
        distance = self._distances(offset)
        leak = phasor(distance * self._middle) * (distance + offset).sinc()
        time = self.times(samples.shape[-1], samples)[:: self.num_subcarriers, None]
        return (_mixed(grid, leak) * phasor(offset / self.num_subcarriers * time)).flatten(-2)

    def times(self, length: int, like: Tensor) -> Tensor:
        symbol = (torch.arange(length, device=like.device) // self.num_subcarriers).to(like.real)
        return (symbol * (1 + self.cyclic_prefix) + self._middle) * self.num_subcarriers

    def in_time(self, samples: Tensor, dim: int = -1) -> Tensor:
        bins = torch.fft.ifftshift(self._grid(samples.movedim(dim, -1)), -1)
        return torch.fft.ifft(bins, norm="ortho").flatten(-2).movedim(-1, dim)

    def from_time(self, samples: Tensor, dim: int = -1) -> Tensor:
        bins = torch.fft.fft(self._grid(samples.movedim(dim, -1)), norm="ortho")
        return torch.fft.fftshift(bins, -1).flatten(-2).movedim(-1, dim)

    def response(self, delays: Tensor, count: int) -> Tensor:
        ramp = self._ramp(delays / self.num_subcarriers)[..., 0, :]
        return ramp.tile(count // self.num_subcarriers).mT

    @property
    def _middle(self) -> float:
        """Of the FFT's window, in symbols after the prefix's end."""
        return 0.5 - ADVANCE * self.cyclic_prefix

    def _grid(self, samples: Tensor) -> Tensor:
        return samples.unflatten(-1, (-1, self.num_subcarriers))

    def _ramp(self, delay: Tensor) -> Tensor:
        """[..., 1, subcarrier], for a delay [...] in symbols."""
        size = self.num_subcarriers
        return phasor(
            (size // 2 - torch.arange(size, device=delay.device)) * delay[..., None, None]
        )

    def _distances(self, like: Tensor) -> Tensor:
        """k' − k, from the sending subcarrier k' to the receiving one."""
        size = self.num_subcarriers
        return torch.arange(size - 1, -size, -1, device=like.device, dtype=like.dtype)

    def _past_prefix(self, grid: Tensor, delay: Tensor) -> Tensor:
        """`delayed` for [path, symbol, subcarrier], where the FFT's window spans two symbols."""
        period = 1 + self.cyclic_prefix
        advance = ADVANCE * self.cyclic_prefix
        # The window opens this long after the prefix of its own symbol has begun.
        opening = self.cyclic_prefix - advance - delay
        ahead = (opening / period).floor()
        count = grid.shape[1]

        def symbol(steps: Tensor) -> Tensor:
            place = (torch.arange(count, device=grid.device) + steps.long()[:, None])[..., None]
            taken = grid.gather(1, place.clamp(0, count - 1).expand_as(grid))
            return taken * ((place >= 0) & (place < count)) * self._ramp(delay + steps * period)

        first, second = symbol(ahead), symbol(ahead + 1)
        share = (opening - ahead * period - self.cyclic_prefix).clamp_min(0)[:, None, None]
        distance = self._distances(delay)
        tail = share * (distance * share).sinc() * phasor(distance * (1 - share / 2 - advance))
        return first + _mixed(second - first, tail)


def _mixed(grid: Tensor, kernel: Tensor) -> Tensor:
    """Σ kernel(k' − k)·grid[k'] at each subcarrier k, for a kernel over `Ofdm._distances`."""
    size = grid.shape[-1]
    spectra = torch.fft.fft(grid, 2 * size) * torch.fft.fft(kernel, 2 * size)
    return torch.fft.ifft(spectra)[..., size - 1 : -1]
