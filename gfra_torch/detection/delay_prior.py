"""Channels whose delays and carrier offsets are known by their statistics."""

import dataclasses

import torch
from torch import Tensor

from gfra_torch.channel.basis_expansion import Modes, codebook_modes
from gfra_torch.channel.delay_statistics import Expectation
from gfra_torch.core.errors import require
from gfra_torch.core.tensors import Numbers, numeric, require_finite
from gfra_torch.detection.channel_prior import Basis, ChannelPrior
from gfra_torch.detection.windows import Windows

# Known delays are rounded to this many symbols, and later ones count as the latest.
_DELAY_STEP = 0.25
_EARLIEST, _LATEST = -2.0, 6.0


class DelayPrior(ChannelPrior):
    """Each column's strongest modes under the expected delays. A link's energy falls on them by
    how late it is likely to be.

    Args:
        link_delays: [ap, ue], in symbols after the UE's offset. By default, weaker links are later.
    """

    expected: Expectation

    def __init__(
        self, expected: Expectation, num_modes: int, link_delays: Numbers | None = None
    ) -> None:
        self.expected = expected
        self.num_modes = num_modes
        self.known_classes = None
        if link_delays is not None:
            grid = torch.arange(_EARLIEST, _LATEST + _DELAY_STEP / 2, _DELAY_STEP)
            self.expected = dataclasses.replace(expected, known_delays=tuple(grid.tolist()))
            self.known_classes = _nearest_on_grid(link_delays)

    def __eq__(self, other: object) -> bool:
        return (
            type(other) is type(self)
            and (self.expected, self.num_modes) == (other.expected, other.num_modes)
            and self.known_classes is other.known_classes
        )

    def modes(self, windows: Windows) -> Modes:
        """The modes of the windows' pilots, with each class's shares."""
        dtype = windows.received.dtype
        return codebook_modes(windows.codebook, self.expected, self.num_modes, dtype)

    def basis(self, windows: Windows) -> Basis:
        key = "basis", self.expected, self.num_modes, windows.received.dtype
        return windows.codebook.derived(key, lambda: Basis(windows, self.modes(windows).shapes))

    def link_shares(self, windows: Windows) -> tuple[Tensor, Tensor]:
        return self.modes(windows).shares, self.delay_classes(windows)

    def delay_classes(self, windows: Windows) -> Tensor:
        if self.known_classes is None:
            return super().delay_classes(windows)
        wanted = [windows.received.shape[1], windows.codebook.num_ues]
        got = list(self.known_classes.shape)
        require(got == wanted, f"link_delays must have shape [APs, UEs] = {wanted}, got {got}")
        classes = self.known_classes.to(windows.received.device).expand(len(windows), -1, -1)
        return classes if windows.links is None else classes.gather(2, windows.links)


def _nearest_on_grid(link_delays: Numbers) -> Tensor:
    delays = numeric("link_delays", link_delays)
    require(delays.ndim == 2 and not delays.is_complex(), "link_delays must be real, APs by UEs")
    require_finite("link_delays", delays)
    return ((delays.clamp(_EARLIEST, _LATEST) - _EARLIEST) / _DELAY_STEP).round().long()
