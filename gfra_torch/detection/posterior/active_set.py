"""The kernel on one window's active set, for a few APs with long pilots or many antennas.

There the compiled loops, which give each AP a lane, would run almost empty, and the products are
large enough for PyTorch to be near its best.
"""

import torch
from torch import Tensor

from gfra_torch.core.tensors import cholesky_factor
from gfra_torch.detection.posterior.gaussian import Posterior
from gfra_torch.detection.posterior.portable import table_fits
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.dictionary import Dictionary
from gfra_torch.runtime.backend import are_plain

# This beats the lanes from about here on, in columns·W·(W + 4·antennas)/APs².
_LARGE, _LARGE_IF_BRIEF = 8e6, 5e5


def suits(windows: Windows, dictionary: Dictionary, is_brief: bool = False) -> bool:
    """Whether this is the fastest form for these windows on these columns.

    Args:
        is_brief: The columns may serve only a few calls, so that a table would not pay.
    """
    _, num_aps, length, num_antennas = windows.received.shape
    work = dictionary.matrix.numel() * (length + 4 * num_antennas)
    return (
        (
            work >= (_LARGE_IF_BRIEF if is_brief else _LARGE) * num_aps**2
            or not table_fits(dictionary)
        )
        and windows.links is None
        and not windows.loud
        and windows.backend.wanted != "compiled"
        and are_plain(windows.received, dictionary.matrix)
    )


def active_set_posterior(windows: Windows, variance: Tensor) -> Posterior:
    """A kernel that gives s and ‖q‖² of the columns that are `asked`, and 0 for the others."""
    dictionary = windows.dictionary
    received = windows.received
    asked = windows.asked
    assert asked is not None
    precision, energy = torch.zeros_like(variance), torch.zeros_like(variance)
    solved = torch.empty_like(received)
    step = dictionary.problems_at_once(variance.shape[-1])
    for window in range(len(received)):
        used = variance[window].any(0).nonzero()[:, 0]
        places = asked[window].nonzero()[:, 0]
        signals = dictionary.shapes[used]
        shapes = dictionary.shapes if len(places) == asked.shape[1] else dictionary.shapes[places]
        for first in range(0, received.shape[1], step):
            aps = window, slice(first, first + step)
            weighted = signals * variance[aps][:, used, None]
            factor = cholesky_factor(weighted.mT @ signals.conj())
            solved[aps] = torch.cholesky_solve(received[aps], factor)
            whitened = shapes[None]  # where the active set is empty, as in a first round
            if len(used):
                whitened = torch.linalg.solve_triangular(factor.mT, shapes, upper=True, left=False)
            precision[aps][:, places] = _squared_norms(whitened)
            energy[aps][:, places] = _squared_norms(shapes @ solved[aps].conj())
    return Posterior(variance, precision, energy, solved, dictionary)


def _squared_norms(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(
        torch.view_as_real(rows.contiguous()).flatten(-2), dim=-1
    ).square()
