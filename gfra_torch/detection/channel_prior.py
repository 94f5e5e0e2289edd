"""What the detector's loop asks of a channel prior, and the paper's own: one tap for each link."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from gfra_torch.channel.basis_expansion import delay_templates, fine_delay, tap_basis
from gfra_torch.channel.delay_statistics import Expectation, link_classes
from gfra_torch.core.base_module import is_ours
from gfra_torch.core.errors import require
from gfra_torch.core.links import best_link, own_columns
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import along
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.dictionary import Dictionary


class Basis:
    """A basis expansion: the waveforms, or modes, that each column may arrive as.

    What receivers derive from it is built on first use, so keep it from call to call, as with
    `windows.codebook.derived(key, build)`.

    Args:
        windows: They give the pilots and the precision.
        shapes: [column, mode, symbol], orthonormal within each column. By default, the pilot alone.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> windows = gfra.Windows.of(gfra.Scenario(pilot_length=24).sample(1).observation)
        >>> gfra.Basis(windows).shapes.shape  # each pilot is its column's one mode
        torch.Size([200, 1, 24])
    """

    def __init__(self, windows: Windows, shapes: Tensor | None = None) -> None:
        pilots = windows.dictionary
        self.dictionary = pilots
        self.shapes = pilots.matrix.T[:, None]
        self._templates: dict[Expectation, Tensor] = {}
        if shapes is not None:
            wanted = [self.shapes.shape[0], self.shapes.shape[2]]
            require(
                shapes.ndim == 3 and list(shapes.shape[::2]) == wanted,
                f"a basis must have shape [{wanted[0]} columns, modes, {wanted[1]} symbols], "
                f"got {list(shapes.shape)}",
            )
            self.shapes = shapes.to(pilots.matrix)
            by_mode = self.shapes.transpose(0, 1).flatten(0, 1).T
            self.dictionary = Dictionary(pilots.codebook, by_mode.dtype, by_mode)
        self.is_flat = shapes is None

    @cached_property
    def overlap(self) -> Tensor:
        """[column, mode], dᴴu: what each mode adds to the single tap at the offset."""
        if self.is_flat:
            return torch.ones_like(self.shapes[..., 0])
        pilots = self.dictionary.codebook.matrix.T[:, None].conj().to(self.shapes)
        return (self.shapes * pilots).sum(-1)

    def templates(self, expected: Expectation) -> Tensor:
        """The `delay_templates` of these modes."""
        if expected not in self._templates:
            codebook = self.dictionary.codebook
            self._templates[expected] = delay_templates(codebook, self.shapes, expected)
        return self._templates[expected]


class LinkShares(NamedTuple):
    """How each link's ρ falls on its column's modes.

    Attributes:
        table: [class, mode + 1, column]. The last share is what the modes leave out, as noise.
        classes: [batch, ap, ue], each link's row of the table.
    """

    table: Tensor
    classes: Tensor


class ChannelPrior(Protocol):
    """What is believed of the channels before a window arrives.

    Subclass it, set `num_modes`, and write `basis` and `link_shares`.

    Attributes:
        num_modes: Waveforms for each column.
        expected: The delays that timing and decoding allow for; None for flat channels.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> class Echo(gfra.ChannelPrior):
        ...     num_modes = 2
        ...     def basis(self, windows):
        ...         taps = windows.codebook.shifted(torch.tensor([0, 1]))
        ...         return gfra.Basis(windows, torch.linalg.qr(taps).Q.mT)
        ...     def link_shares(self, windows):
        ...         shares = torch.tensor([[[0.8], [0.2], [0.0]]])
        ...         classes = torch.zeros_like(windows.ue_snr).long()
        ...         return shares.expand(1, 3, windows.codebook.num_columns), classes
        >>> receiver = gfra.Evidence(channel_prior=Echo())
        >>> receiver(gfra.Scenario().sample(1).observation).modes.shape[1:]
        torch.Size([2, 24])
    """

    num_modes: int
    expected: Expectation | None = Expectation()

    def basis(self, windows: Windows) -> Basis:
        """The modes of the windows' pilots."""
        ...

    def link_shares(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """A table of shares [class, mode + 1, column], and each link's class [batch, ap, ue]."""
        ...

    def informed(self, observation: Observation) -> Observation:
        """The observation with any gains, noise power or activity that the prior knows itself.

        Informing it a second time must change nothing.
        """
        return observation

    def delay_classes(self, windows: Windows) -> Tensor:
        """[batch, ap, ue]: which of the `expected` tap covariances each link has."""
        return link_classes(windows.ue_snr, windows.best_snr)


def require_prior(prior: object) -> None:
    """Require a channel prior, or None."""
    require(
        prior is None or ChannelPrior in type(prior).__mro__,
        f"channel_prior must be of a subclass of gfra.ChannelPrior, got {prior!r}",
    )


def checked_parts(prior: ChannelPrior, windows: Windows) -> tuple[Basis, LinkShares]:
    """A prior's answers for some windows. The compiled loops would read past a wrong shape."""
    basis = prior.basis(windows)
    require(isinstance(basis, Basis), "a channel prior's basis must return a gfra.Basis")
    table, classes = prior.link_shares(windows)
    modes = prior.num_modes
    wanted = [modes + 1, windows.codebook.num_columns]
    require(
        basis.shapes.shape[1] == modes and list(table.shape[1:]) == wanted,
        f"a channel prior of {modes} modes needs that many in its basis, and shares of shape "
        f"[classes, {wanted[0]}, {wanted[1]}]; got {basis.shapes.shape[1]} and {list(table.shape)}",
    )
    is_trusted = is_ours(type(prior))  # looking would make a GPU wait
    require(
        classes.shape == windows.ue_snr.shape
        and (is_trusted or 0 <= classes.min() <= classes.max() < len(table)),
        f"a channel prior's classes must have shape {list(windows.ue_snr.shape)}, and lie from 0 "
        f"to {len(table) - 1}",
    )
    return basis, LinkShares(table.to(windows.ue_snr), classes.long())


@dataclass
class FlatPrior(ChannelPrior):
    """The pilot is each column's only mode, and has all of every link's energy."""

    num_modes: int = 1
    expected: Expectation | None = None

    def basis(self, windows: Windows) -> Basis:
        key = "flat basis", id(windows.dictionary)  # which the basis keeps alive
        return windows.codebook.derived(key, lambda: Basis(windows))

    def link_shares(self, windows: Windows) -> tuple[Tensor, Tensor]:
        snr = windows.ue_snr
        codebook = windows.codebook

        def table() -> Tensor:
            return torch.eye(2, 1, dtype=snr.dtype, device=snr.device).repeat(
                1, 1, codebook.num_columns
            )

        one_class = torch.zeros_like(snr, dtype=torch.long)
        return codebook.derived(("flat shares", snr.dtype), table), one_class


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
