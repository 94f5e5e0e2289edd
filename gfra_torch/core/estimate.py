"""A receiver's answer."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TypeVar, cast

import torch
from torch import Tensor

from gfra_torch.core.errors import InputError, require
from gfra_torch.core.links import local_columns
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import called, fields_of
from gfra_torch.core.tensors import along
from gfra_torch.core.windowed import Windowed

E = TypeVar("E", bound="Estimate")
_FILLED_IN = cast(Tensor, None)
_BACKENDS = ("torch", "compiled kernel", "compiled rounds", "triton")


class Compiled(IntEnum):
    """What did a receiver's work: PyTorch, Numba's posterior, Numba's rounds, or Triton."""

    NOTHING = 0
    KERNEL = 1
    ROUNDS = 2
    TRITON = 3


class _Answer:
    """Remembers the observation that it answers, which metrics need for units and pilots.

    That is no field and is not pickled: programs take an estimate's fields for tensors.
    """

    __slots__ = ("_made_on",)
    _made_on: Observation | None

    def __getstate__(self) -> dict[str, object]:
        return vars(self)


@dataclass(frozen=True, repr=False)
class Estimate(Windowed, _Answer):
    """A receiver's answer. The fields from `settled` on may be left out.

    A receiver that only detects leaves the antenna axis of `channels` and `mean` empty. One that
    only scores UEs has no columns in `column_score` either, and −1 for every offset.

    Attributes:
        active: [batch, ue], bool: the score exceeds the threshold.
        offset: [batch, ue], symbols before the pilot; −1 where not active.
        score: [batch, ue]; −1e30 for a UE with no link to any AP.
        channels: [batch, ap, ue, antenna], h in the recording's units; 0 where not active.
        mean: [batch, ap, column, antenna], the normalised posterior mean of every row of G.
        column_score: [batch, column], the score of each (UE, offset).
        settled: [batch], bool: false where the receiver stopped while its answer still moved.
        timing: [batch, ue], when the pilot reached its master AP, in symbols; −1 where not active.
            Only a receiver that models delays gives fractions.
        modes: [column, mode, symbol], the waveforms of such a receiver; others have no modes.
        mode_mean: [batch, ap, column, mode, antenna], their normalised posterior means.
        tap_lags, tap_filters: [lag] and [lag, filter]: such a receiver's basis for a link's taps,
            in which a decoder equalises.
        tap_shares: [batch, ap, ue, filter], how each link's ρ falls on those filters.
        compiled: [batch], a `Compiled` for each window; `backend` puts it in words.
        in_double: [batch], bool: the work ran in double precision, as a loud window's must.
        covariance_trust: [batch, ap], the θ with which the spatial covariance counted, as
            θ·R + (1 − θ)·I. It has no APs where none was used.
        link_snr: [batch, ap, ue], the ρ that each link is inferred to have if its UE sent. It has
            no APs where the receiver was told the gains.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> estimate = gfra.receiver("evidence")(gfra.Scenario().sample(2).observation)
        >>> estimate.active.shape, estimate.channels.shape
        (torch.Size([2, 200]), torch.Size([2, 20, 200, 2]))
    """

    active: Tensor
    offset: Tensor
    score: Tensor
    channels: Tensor
    mean: Tensor
    column_score: Tensor
    settled: Tensor = _FILLED_IN
    timing: Tensor = _FILLED_IN
    modes: Tensor = _FILLED_IN
    mode_mean: Tensor = _FILLED_IN
    tap_lags: Tensor = field(default=_FILLED_IN, kw_only=True)
    tap_filters: Tensor = field(default=_FILLED_IN, kw_only=True)
    tap_shares: Tensor = field(default=_FILLED_IN, kw_only=True)
    compiled: Tensor = field(default=_FILLED_IN, kw_only=True)
    in_double: Tensor = field(default=_FILLED_IN, kw_only=True)
    covariance_trust: Tensor = field(default=_FILLED_IN, kw_only=True)
    link_snr: Tensor = field(default=_FILLED_IN, kw_only=True)

    _shared = ("modes", "tap_lags", "tap_filters")

    def __post_init__(self) -> None:
        count = len(self.active)
        filled: dict[str, Tensor] = {}
        if self.settled is None:
            filled["settled"] = self.active.new_ones(count)
        if self.timing is None:
            filled["timing"] = self.offset.to(self.score.dtype)
        if self.modes is None:
            filled["modes"] = self.mean.new_zeros(0, 0, 0)
            filled["mode_mean"] = self.mean.new_zeros(*self.mean.shape[:-1], 0, self.mean.shape[-1])
        if self.tap_lags is None:
            filled["tap_lags"] = self.offset.new_zeros(0)
            filled["tap_filters"] = self.score.new_zeros(0, 0)
            filled["tap_shares"] = self.score.new_zeros(count, 0, 0, 0)
        if self.compiled is None:
            filled["compiled"] = self.active.new_zeros(count, dtype=torch.uint8)
        if self.in_double is None:
            filled["in_double"] = self.active.new_full((count,), self.score.dtype == torch.float64)
        if self.covariance_trust is None:
            filled["covariance_trust"] = self.score.new_zeros(count, 0)
        if self.link_snr is None:
            filled["link_snr"] = self.score.new_zeros(count, 0, 0)
        for name, values in filled.items():
            object.__setattr__(self, name, values)

    def _mapped(
        self: E,
        of_tensor: Callable[[str, Tensor], Tensor],
        of_part: Callable[[Windowed], Windowed],
        device: torch.device | str | None = None,
    ) -> E:
        mapped = super()._mapped(of_tensor, of_part, device)
        seen = answered(self)
        return (
            mapped if seen is None else with_observation(mapped, cast(Observation, of_part(seen)))
        )

    @classmethod
    def of_scores(cls, observation: Observation, score: Tensor, active: Tensor) -> "Estimate":
        """The answer of a receiver that gives a score [batch, ue] and nothing else."""
        batch, num_aps = observation.received.shape[:2]
        links = observation.links
        num_links = score.shape[1] if links is None else links.shape[-1]
        none = observation.received.new_zeros(batch, num_aps, num_links, 0)
        unknown = torch.full_like(active, -1, dtype=torch.long)
        estimate = cls(active, unknown, score, channels=none, mean=none, column_score=score[:, :0])
        return with_observation(estimate, observation)

    @property
    def backend(self) -> str:
        """What ran: "torch", "compiled kernel", "compiled rounds" or "triton". Where the windows
        differ, it is the first of those."""
        return _BACKENDS[int(self.compiled.min())]

    @property
    def precision(self) -> str:
        """What the work ran in: "single", "double", or "single and double"."""
        used = set(self.in_double.tolist())
        return " and ".join(("single", "double")[each] for each in sorted(used))

    @property
    def has_channels(self) -> bool:
        """Whether the receiver estimated channels."""
        return self.mean.shape[-1] > 0

    @property
    def has_offsets(self) -> bool:
        """Whether the receiver told a UE's offsets apart."""
        return self.column_score.shape[-1] > 0

    def renormalised(self: E, made_on: Observation, wanted: Observation) -> E:
        """The estimate of one observation, for the same samples under another noise power."""
        if made_on.noise_power is wanted.noise_power:
            return with_observation(self, wanted)
        unit = (made_on.noise_power / wanted.noise_power).sqrt().to(self.score)[:, None, None]
        scaled = dataclasses.replace(
            self,
            mean=self.mean * unit,
            mode_mean=self.mode_mean * unit[..., None],
            link_snr=self.link_snr * unit[..., 0] ** 2 if self.link_snr.numel() else self.link_snr,
        )
        return with_observation(scaled, wanted)

    def waveforms(self, observation: Observation) -> Tensor:
        """[batch, ap, ue, symbol, antenna]: each pilot as it arrived, in the recording's units.

        It is the posterior mean, so a doubtful UE has a faint one.
        """
        unit = observation.noise_power.sqrt()[:, None, None, None].to(self.score.dtype)
        return self.normalised_waveforms(observation) * unit

    def timing_s(self, observation: Observation) -> Tensor:
        """[batch, ue]: by how many seconds each sender was late at its master AP; 0 if silent."""
        rate = observation.codebook.sent_on().sample_rate_hz
        if rate is None:
            raise InputError("timing in seconds needs a grid, or a waveform with a sample_rate_hz")
        return (self.timing - self.offset) / rate

    def normalised_waveforms(self, observation: Observation) -> Tensor:
        """`waveforms` in the unit of `observation.received`."""
        require(self.has_channels, "this receiver estimated no channels, so there are no waveforms")
        codebook = observation.codebook
        links = observation.links
        shapes, rows = self.shapes_and_rows(observation)
        columns, in_use = codebook.ue_columns()
        if links is None:
            by_column = rows.permute(2, 3, 0, 1, 4).flatten(2)
            by_ue = by_column.index_select(0, columns.flatten()).unflatten(0, columns.shape)
            basis = (shapes[columns] * in_use[..., None, None]).flatten(1, 2)
            arrived = (basis.mT @ by_ue.flatten(1, 2)).unflatten(2, (*rows.shape[:2], -1))
            return arrived.permute(2, 3, 0, 1, 4)
        first = local_columns(codebook, links, rows.shape[2]).first
        total = rows.new_zeros(())
        for offset in range(codebook.max_offsets):
            used = in_use[links, offset]
            own = along(rows, first + offset * used) * used[..., None, None]
            total = total + shapes[columns[links, offset]].mT @ own
        return total

    def shapes_and_rows(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """`modes` and `mode_mean`, or else the dictionary's column as the only mode."""
        if self.modes.numel():
            return self.modes, self.mode_mean
        return observation.codebook.matrix.T[:, None].to(self.mean), self.mean[..., None, :]


@dataclass(frozen=True, repr=False)
class Delivery(Estimate):
    """An estimate with the packets that passed their checks.

    Attributes:
        delivered: [batch, ue], bool.
        payload: [batch, ue, bit], 0 or 1 as bytes; 0 where nothing was delivered.
        log_odds: [batch, ue, coded bit], from this window alone, of the packets that were tried.
            It has no bits unless the observation has `earlier_log_odds`.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_ues=40, num_active=3, payload_bits=80).sample(1)
        >>> found = gfra.receiver("evidence", decode="joint")(batch.observation)
        >>> found.payload[found.delivered].shape
        torch.Size([3, 80])
    """

    delivered: Tensor = _FILLED_IN
    payload: Tensor = _FILLED_IN
    log_odds: Tensor = field(default=_FILLED_IN, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.log_odds is None:
            object.__setattr__(self, "log_odds", self.score.new_zeros(*self.score.shape, 0))

    @classmethod
    def of(
        cls, estimate: Estimate, delivered: Tensor, payload: Tensor, log_odds: Tensor | None = None
    ) -> "Delivery":
        """An estimate with these packets."""
        own = fields_of(estimate, Estimate)
        return called(cls, own | {"delivered": delivered, "payload": payload, "log_odds": log_odds})


def with_observation(estimate: E, observation: Observation) -> E:
    """The estimate, marked as the answer to this observation."""
    object.__setattr__(estimate, "_made_on", observation)
    return estimate


def answered(estimate: Estimate) -> Observation | None:
    """The observation that it is marked with. One that a user has built or unpickled has none."""
    try:
        return estimate._made_on
    except AttributeError:
        return None
