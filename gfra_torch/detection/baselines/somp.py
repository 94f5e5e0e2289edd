"""Simultaneous orthogonal matching pursuit: a published baseline."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.options import Rounds, checked
from gfra_torch.core.tensors import TINY, power
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import Windows

# Noise alone should raise a column in about one window of this many.
_WINDOWS = 10
# A column with less than this share of its energy outside the chosen ones adds nothing new.
_NEW = 1e-4


class _Picks(NamedTuple):
    column: Tensor  # [batch, step]
    taken: Tensor  # [batch, step], false once the pursuit has stopped
    energy: Tensor  # [batch, step], what the column explained, over the residual's power
    basis: Tensor  # [batch, symbol, step], orthonormal, of the columns taken


class SimultaneousOmp(Receiver):
    """After Tropp, Gilbert and Strauss (Signal Processing, 2006), on all APs' n antennas at once.
    It needs no gains.

    Each step takes the column with the most energy in the residual, of a UE that has none yet, and
    fits all chosen columns by least squares. It stops once that column explains no more than noise
    would. A column is scored as it is picked, against all that is still unexplained: if it explains
    e times the residual's energy in one of its dimensions, its score is
    ±n·(e − 1 − ln e) − ln(10·columns), the generalised likelihood ratio less a margin.

    Args:
        num_iterations: The most columns to choose. It never takes more than the window has symbols.
    """

    @checked
    def __init__(self, *, num_iterations: Rounds = 1000, threshold: float = 0.0) -> None:
        super().__init__(threshold=threshold)
        self.num_iterations = num_iterations

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        codebook = windows.codebook
        shapes = windows.dictionary.shapes
        samples = windows.received.transpose(1, 2).flatten(2)  # [batch, symbol, antenna]
        count = samples.shape[-1]
        chosen, taken, levels, basis = self._pursued(windows, samples)
        # The chosen columns are basis·triangle. A step that was not taken has a 1 to itself.
        triangle = (basis.mH @ shapes[chosen].mT * taken[:, None]).triu()
        identity = torch.eye(chosen.shape[1], dtype=shapes.dtype, device=shapes.device)
        inverse = torch.linalg.solve_triangular(
            triangle + identity * ~taken[:, None], identity, upper=True
        )
        fitted = basis.mH @ samples
        rows = inverse @ fitted

        outside = (1 - power(shapes.conj() @ basis).sum(-1)).clamp_min(_NEW)
        residual = samples - basis @ fitted
        explained = power(shapes.conj() @ residual).sum(-1) / outside
        explained = explained / _unexplained(residual, taken.sum(1))[:, None]
        none = torch.zeros_like(explained)
        is_chosen = none.scatter_add(1, chosen, taken.to(none)) > 0
        # What the pursuit passed over is never reported at the default threshold.
        others = _score(explained, count, codebook.num_columns).clamp_max(0)
        score = _score(none.scatter_add(1, chosen, levels * taken), count, codebook.num_columns)
        mean = rows.new_zeros(len(rows), codebook.num_columns, count)
        mean = mean.scatter_add(1, chosen[..., None].expand_as(rows), rows)
        mean = mean.unflatten(2, (-1, windows.num_antennas)).transpose(1, 2)
        return score.where(is_chosen, others), mean

    def _pursued(self, windows: Windows, samples: Tensor) -> _Picks:
        codebook = windows.codebook
        shapes = windows.dictionary.shapes
        basis = samples[..., :0]
        residual = samples
        going = samples.new_ones(len(samples), dtype=torch.bool)
        free = going[:, None].expand(-1, codebook.num_columns)
        chosen, taken, levels = [], [], []
        for step in range(min(self.num_iterations, codebook.window_length, codebook.num_ues)):
            column = power(shapes.conj() @ residual).sum(-1).where(free, -1).argmax(1)
            new = shapes[column, :, None]
            for _ in range(2):  # once leaves rounding errors along the basis
                new = new - basis @ (basis.mH @ new)
            outside = power(new).sum((1, 2))
            new = new * outside.clamp_min(_NEW).rsqrt()[:, None, None]
            along = new.mH @ residual
            energy = power(along).sum((1, 2))
            levels.append(energy / _unexplained(residual, torch.full_like(column, step)))
            score = _score(energy, samples.shape[-1], codebook.num_columns)
            going = going & (score > 0) & (outside > _NEW)
            new = new * going[:, None, None]
            residual = residual - new @ along
            basis = torch.cat([basis, new], -1)
            free = free & (codebook.column_ue != codebook.column_ue[column, None])
            chosen.append(column)
            taken.append(going)
        return _Picks(torch.stack(chosen, 1), torch.stack(taken, 1), torch.stack(levels, 1), basis)


def _unexplained(residual: Tensor, num_chosen: Tensor) -> Tensor:
    """[batch]: the residual's power in each dimension that is left, and at least the noise's."""
    dimensions = (residual.shape[1] - num_chosen).clamp_min(1)
    return (power(residual).mean(-1).sum(-1) / dimensions).clamp_min(1)


def _score(energy: Tensor, num_antennas: int, num_columns: int) -> Tensor:
    level = energy / num_antennas + TINY
    ratio = num_antennas * (level - 1 - level.log()) * (level - 1).sign()
    return ratio - math.log(_WINDOWS * num_columns)
