"""Handing all rounds of `Evidence` or `Robust` to one compiled loop, where that is the same."""

from typing import Any

import torch
from torch import Tensor

from gfra_torch.kernel.portable import table_fits
from gfra_torch.kernel.precision import can_compile
from gfra_torch.kernel.windows import Windows
from gfra_torch.receivers.chunks import is_stock
from gfra_torch.steps import adaptation, pace
from gfra_torch.steps.fusion import faintness
from gfra_torch.steps.priors import prior_terms

_FUSIONS = ("EvidenceFusion", "WeightedFusion")


def applies(receiver: Any, windows: Windows) -> bool:
    """Whether the receiver has its own steps, and the windows need no derivative and no GPU."""
    return (
        windows.links is None
        and windows.mode_snr is None
        and can_compile(
            windows.received, windows.ue_snr, windows.codebook.matrix, *receiver.parameters()
        )
        and is_stock(receiver)
        and getattr(receiver.kernel, "form", None) == "auto"
        and type(receiver.fusion).__name__ in _FUSIONS
        and table_fits(receiver.for_kernel(windows).dictionary)
    )


def run(receiver: Any, windows: Windows) -> tuple[Tensor, Tensor, Tensor, dict[str, Tensor]]:
    """What the receiver's `_rounds` returns."""
    from gfra_torch.kernel.compiled import rounds  # training and GPU runs never wait for Numba
    from gfra_torch.kernel.compiled.tuned import array

    received, snr, codebook = windows.received, windows.ue_snr, windows.codebook
    dictionary, count, num_modes = (
        receiver.for_kernel(windows).dictionary,
        codebook.num_columns,
        receiver._modes_per_column,
    )
    if num_modes:
        (shares, classes), flat = receiver.link_shares(windows), receiver.modes(windows).flat
    else:  # one class, with all its energy in one mode
        shares, flat = (
            torch.eye(2, 1, dtype=snr.dtype, device=snr.device).expand(1, 2, count),
            received.new_ones(count, 1),
        )
        classes = torch.zeros_like(snr, dtype=torch.long)
    batch, num_aps, _, num_antennas = received.shape
    log_odds, change = snr.new_empty(batch, count), snr.new_empty(batch)
    mean = received.new_zeros(batch, num_aps, count, num_antennas)
    rows = received.new_zeros(batch, num_aps, count, num_modes, num_antennas)
    faint = faintness(windows) if hasattr(receiver.fusion, "tilt") else snr
    rounds.settle(
        rounds.Pilots(
            *map(
                array,
                (dictionary.table, dictionary.interleaved_form, shares, flat, codebook.column_ue),
            )
        ),
        rounds.Schedule(*map(array, _schedule(receiver))),
        _rules(receiver, snr.dtype),
        rounds.Given(*map(array, (received, snr, classes, faint, *prior_terms(windows)))),
        rounds.Found(*map(array, (log_odds, change, mean, rows))),
    )
    return log_odds, change, mean, {"mode_mean": rows} if num_modes else {}


def _schedule(receiver: Any) -> list[Tensor]:
    """The modules' constants for each round, and for the last pass after them."""
    fusion, factors = receiver.fusion, receiver._start_factors()
    layer = torch.arange(receiver.num_iterations + 1, device="cpu")
    none = torch.zeros(len(layer), device="cpu")
    doubt, adapts = getattr(receiver, "doubt", None), getattr(receiver, "adaptation", None)
    scales = ((none + 1)[:, None], none[:, None]) if doubt is None else doubt.scales(layer)
    rule = (none[:, None] * factors,) * 2 if adapts is None else adapts.rule(layer)
    tilt = fusion.tilt(layer) if hasattr(fusion, "tilt") else none
    beliefs = (
        receiver.step(layer),
        receiver.matching((layer - 1).clamp_min(0)),
        receiver._cooling(layer),
    )
    parts = (
        *beliefs,
        fusion.log_scale(layer).exp(),
        fusion.bias(layer),
        tilt,
        *scales,
        *rule,
        factors,
    )
    return [part.double() for part in parts]


def _rules(receiver: Any, dtype: torch.dtype) -> Any:
    from gfra_torch.kernel.compiled.rounds import Rules

    own = receiver.pace
    numbers = (
        receiver.tolerance,
        receiver.start_rate(),
        receiver._heat(),
        own.sleep_below,
        own.full_rounds,
        own.look_every,
        pace.BELIEVED,
        pace.CALM,
        pace.HASTE,
        pace.ROUNDING * torch.finfo(dtype).eps,
        *adaptation.LOWEST,
        adaptation.HIGHEST,
        getattr(receiver, "adaptation", None) is not None,
    )
    return Rules(*map(float, numbers))
