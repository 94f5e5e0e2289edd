"""A receiver's answer."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gfra_torch.data.links import local_columns
from gfra_torch.data.observation import Observation
from gfra_torch.data.windowed import Windowed
from gfra_torch.tensors import along

_FILLED_IN: Any = None


@dataclass(frozen=True, repr=False)
class Estimate(Windowed):
    """A receiver's answer. The fields from `settled` on may be left out.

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

    _shared = ("modes",)

    def __post_init__(self) -> None:
        if self.settled is None:
            vars(self)["settled"] = self.active.new_ones(len(self.active))
        if self.timing is None:
            vars(self)["timing"] = self.offset.to(self.score.dtype)
        if self.modes is None:
            vars(self)["modes"] = self.mean.new_zeros(0, 0, 0)
            vars(self)["mode_mean"] = self.mean[..., None, :][..., :0, :]

    def waveforms(self, observation: Observation) -> Tensor:
        """[batch, ap, ue, symbol, antenna]: each pilot as it arrived, in the recording's units.

        It is the posterior mean, so a doubtful UE has a faint one.
        """
        unit = observation.noise_power.sqrt()[:, None, None, None].to(self.score.dtype)
        return self.normalised_waveforms(observation) * unit

    def normalised_waveforms(self, observation: Observation) -> Tensor:
        """`waveforms` in the unit of `observation.received`."""
        codebook, links = observation.codebook, observation.links
        shapes, rows = self.shapes_and_rows(observation)
        columns, in_use = codebook.ue_columns()
        if links is None:
            by_ue = rows[:, :, columns].flatten(3, 4)
            basis = (shapes[columns] * in_use[..., None, None]).flatten(1, 2)
            return torch.einsum("kjs,blkja->blksa", basis, by_ue)
        first = local_columns(codebook, links, rows.shape[2]).first
        total: Any = 0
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
    """

    delivered: Tensor = _FILLED_IN
    payload: Tensor = _FILLED_IN
