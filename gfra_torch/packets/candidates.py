"""The UEs of each window whose packets are being decoded, with their pilots and priors."""

import math

import torch
from torch import Tensor

from gfra_torch.air.expectation import Expectation, link_classes, tap_covariances
from gfra_torch.air.modes import leading_filters
from gfra_torch.data.observation import Observation
from gfra_torch.packets.equaliser import turns
from gfra_torch.packets.format import PREFIX
from gfra_torch.tensors import along, first_marked

_FILTERS = 4


class Filters:
    """The few filters that a link's taps are made of; one plain tap where no delay is expected.

    Attributes:
        lags, taps: [lag] and [lag, filter].
        shares: [class, filter], of a link's ρ.
    """

    def __init__(self, expected: Expectation | None, like: Tensor) -> None:
        self.lags, self.taps, self.shares = torch.zeros(1, dtype=torch.long), torch.ones(1, 1), None
        if expected is not None:
            (self.lags, covariances, _), self.taps = (
                tap_covariances(expected),
                leading_filters(expected)[1][:, :_FILTERS],
            )
            self.shares = (self.taps * (covariances @ self.taps)).sum(1).to(like.real)
        self.lags, self.taps = self.lags.to(like.device), self.taps.to(like)


def responses(lags: Tensor, count: int, like: Tensor) -> Tensor:
    """[frequency, lag]: what a tap at each lag does to each of a block's frequencies."""
    phase = -2 * math.pi / count * torch.arange(count, device=lags.device)[:, None] * lags
    return (1j * phase).exp().to(like)


class Candidates:
    """The marked UEs of each window, filled up with others whose variances are 0.

    Attributes:
        ues, in_use, columns: [batch, candidate].
        variances: [batch, ap, candidate, filter].
        filters: [batch, frequency, candidate, filter], at the pilot's power a symbol.
        time: [batch, candidate, symbol], of the block's symbols from the pilot's middle.
    """

    def __init__(
        self,
        observation: Observation,
        marked: Tensor,
        offset: Tensor,
        weight: Tensor,
        filters: Filters,
    ) -> None:
        codebook, snr, like = observation.codebook, observation.snr, observation.received
        assert snr is not None
        length, count = codebook.window_length, observation.packet_format.num_symbols
        self.ues = first_marked(marked)
        self.in_use, start = marked.gather(1, self.ues), offset.gather(1, self.ues).clamp_min(0)
        self.columns, lengths = (
            codebook.first_column[self.ues] + start,
            codebook.pilot_lengths[self.ues].to(snr),
        )
        own = along(snr, self.ues[:, None])
        self.variances = (own * (weight.gather(1, self.ues) * self.in_use)[:, None])[..., None]
        if filters.shares is not None:
            self.variances = (
                self.variances * filters.shares[link_classes(own, own.amax(1, keepdim=True))]
            )
        self._pilots = codebook.shifted(filters.lags, self.columns).to(like) @ filters.taps
        self.amplitude = lengths.rsqrt()
        self.filters = (responses(filters.lags, count, like) @ filters.taps)[
            :, None
        ] * self.amplitude[:, None, :, None]
        time = (
            torch.arange(length + PREFIX + count, device=like.device)
            - (start + (lengths - 1) / 2)[..., None]
        )
        self._pilot_time, self.time = time[..., :length], time[..., length + PREFIX :]

    def pilots(self, carrier: Tensor) -> Tensor:
        """[batch, symbol, candidate, filter]: each pilot through each filter, and turned."""
        return (self._pilots * turns(carrier, self._pilot_time)[..., None]).transpose(1, 2)

    def own(self, values: Tensor) -> Tensor:
        """The candidates' entries of [batch, ue, ...]."""
        return values[torch.arange(len(values), device=values.device)[:, None], self.ues]

    def put(self, values: Tensor, own: Tensor) -> None:
        """The reverse, in place, for the candidates that are in use."""
        window, place = self.in_use.nonzero().T
        values[window, self.ues[window, place]] = own[window, place].to(values.dtype)
