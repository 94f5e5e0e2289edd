"""The fields of an estimate that a channel prior with modes adds."""

import torch
from torch import Tensor

from gfra_torch.channel.basis_expansion import fine_delay, tap_basis
from gfra_torch.core.links import best_link, own_columns
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import along
from gfra_torch.detection.priors.channel_prior import ChannelPrior
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.dictionary import Dictionary


def mode_details(
    prior: ChannelPrior, observation: Observation, mode_mean: Tensor | None, offset: Tensor
) -> dict[str, Tensor]:
    """The modes, the timing and the decoder's taps. `offset` is as in `_details`."""
    if prior.expected is None and mode_mean is None:
        return {}
    codebook = observation.codebook
    dictionary = Dictionary.of(codebook, observation.received.dtype)
    windows = Windows(observation.received, dictionary, observation.snr)
    windows.links = observation.links
    basis = prior.basis(windows)
    more = {}
    if mode_mean is not None:  # a subclass's `infer` may have returned a plain pair
        more = {"modes": basis.shapes, "mode_mean": mode_mean}
    if prior.expected is None:
        return more
    if mode_mean is not None:
        own = own_columns(codebook, observation.links, mode_mean.shape[2], offset)
        templates = basis.templates(prior.expected)[codebook.first_column + offset]
        more["timing"] = offset + fine_delay(templates, _at_master(windows, mode_mean, own))
    taps = tap_basis(codebook, prior.expected)
    real = observation.received.real
    return more | {
        "tap_lags": taps.lags.to(real.device),
        "tap_filters": taps.filters.to(observation.received if taps.filters.is_complex() else real),
        "tap_shares": taps.shares.to(real)[prior.delay_classes(windows)],
    }


def _at_master(windows: Windows, rows: Tensor, own: Tensor) -> Tensor:
    """[batch, ue, mode, antenna]: the rows of each UE's own column at its master AP."""
    snr = windows.ue_snr
    links = windows.links
    window = torch.arange(len(rows), device=rows.device)[:, None]
    if links is None:
        return rows[window, snr.argmax(1), own[:, 0]]
    place = torch.arange(links[0].numel(), device=rows.device).view_as(links[0])
    master = best_link(place * (snr == windows.best_snr), links, windows.codebook.num_ues)
    return along(rows, own).flatten(1, 2)[window, master]
