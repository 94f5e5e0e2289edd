"""From gains, delays and activity to received samples."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.codebook import Codebook
from gfra_torch.core.links import at_links
from gfra_torch.core.seeds import Draw, complex_normal, uniform
from gfra_torch.core.tensors import along, first_marked, pick, root
from gfra_torch.core.truth import Arrivals
from gfra_torch.core.waveforms.waveform import Waveform, phasor
from gfra_torch.simulation.fading import Links, highest_doppler_hz, sinusoids
from gfra_torch.simulation.settings.system import Settings

# Numbers worked out at once: what a CPU's cache holds, and what keeps an accelerator busy.
_TAPS_IN_CACHE, _TAPS_ON_A_DEVICE = 2**19, 2**24
#: Some windows, and some of their APs.
_Some = tuple[slice, slice]
_ALL = slice(None), slice(None)


class Sent(NamedTuple):
    """The outcome of `transmit`.

    Attributes:
        received: [batch, ap, symbol, antenna]: the window, and then any block of packets.
        offset, carrier: [batch, ue].
        rows: [batch, ap, ue, antenna], each UE's row of G.
    """

    received: Tensor
    offset: Tensor
    carrier: Tensor
    rows: Tensor
    arrivals: Arrivals | None


def transmit(
    codebook: Codebook,
    links: Links,
    active: Tensor,
    draw: Draw,
    settings: Settings,
    known_offset: Tensor | None = None,
    blocks: Tensor | None = None,
    pilots: Tensor | None = None,
    num_senders: int | None = None,
) -> Sent:
    """Send the active UEs' pilots at random offsets, over fading, into noise of power 1.

    Args:
        active: [batch, ue]: bool, or 0s and 1s that get a gradient.
        settings: Only those of the antennas, fading, motion, carrier and pulse are read.
        blocks: [batch, ue, block], what each UE sends after the window, at mean power 1.
        pilots: [batch or 1, ue], the codebook's row that each UE sends; by default its own.
        num_senders: In each window, if that is known. A device is then not asked for it.
    """
    (count, num_ues) = active.shape
    length = codebook.window_length
    generator = draw.generator("fading")
    pilots = torch.arange(num_ues) if pilots is None else pilots
    offset = (uniform(generator, count, num_ues) * codebook.num_offsets[pilots]).long()
    if known_offset is not None:
        offset = known_offset.where(known_offset >= 0, offset)

    # Only senders need fading. Where there are fewer than the most, silent UEs fill up.
    marks = at_links(active, links.neighbours)
    most = num_senders if links.neighbours is None else None
    senders = first_marked(marks != 0, marks.shape[2] if active.requires_grad else most)
    ues = senders if links.neighbours is None else links.neighbours.gather(2, senders)
    amplitude = root(along(links.snr, senders)) * marks.gather(2, senders)
    lasts = draw.slot is not None and settings.speed_m_per_s is not None
    fading = sinusoids(
        settings, links, senders, draw.lasting.generator("fading") if lasts else generator
    )
    carrier = _carrier(settings, ues, num_ues, links, generator, draw)

    streams = codebook.matrix.T[codebook.first_column[pilots] + offset]
    if blocks is not None:
        streams = torch.cat(
            [streams, blocks / codebook.pilot_lengths[pilots, None].double().sqrt()], -1
        )
    waveform = codebook.sent_on(settings.roll_off)
    middle = codebook.middle_time(pilots, offset)
    highest_doppler = highest_doppler_hz(settings) / settings.bandwidth_hz
    is_turning = bool(highest_doppler or settings.in_force("frequency_offset_hz"))
    turn = _Turn(waveform, pick(carrier, ues), pick(middle, ues), is_turning)
    streams = pick(streams, ues)
    delays = None if links.delays is None else along(links.delays.paths, senders)
    slots = (draw.slot or 0) + torch.arange(count, dtype=torch.float64)
    starts = settings.slot_s * slots[:, None, None]
    is_one_tap = delays is None and not is_turning
    total: tuple[Tensor, ...] = ()
    for sinusoid in fading:
        paths, doppler, course = sinusoid.times(amplitude[..., None, None])
        own = turn
        if doppler is not None:
            time_s = starts + turn.middle / settings.bandwidth_hz
            paths = paths * phasor(doppler * time_s)[..., None, None]
            own = turn._replace(carrier=turn.carrier + doppler / settings.bandwidth_hz)
        if course is not None:
            part, is_one_tap = _changing(streams, own, course, delays, length), False
        elif delays is None:
            part = _flat(streams, own, paths, length if is_turning else 0)
        else:
            part = _delayed(streams, own, paths, delays, length)
        total = tuple(map(torch.add, total, (paths, *part))) if total else (paths, *part)
    paths, received, taps, waveforms = total
    if delays is None and course is None:
        rows = paths[:, :, :, 0]
    else:
        rows = (streams[..., :length, None].conj() * waveforms).sum(3)
    arrivals = None
    if not is_one_tap:
        on_time = [rows.real.new_full((), x).expand(*links.snr.shape, 1) for x in (0, 1)]
        lags, shares = on_time if links.delays is None else links.delays[:2]
        everywhere = senders.expand(rows.shape[:3])
        arrivals = Arrivals(
            lags, shares, everywhere, taps, waveforms, settings.roll_off, paths, highest_doppler
        )

    noise = draw.generator("noise")
    parts = [
        part + complex_normal(noise, *part.shape) for part in received.tensor_split([length], 2)
    ]
    all_rows = rows.new_zeros(*links.snr.shape, settings.num_antennas)
    all_rows.scatter_(2, senders[..., None].expand_as(rows), rows)
    return Sent(torch.cat(parts, 2), offset.where(active != 0, -1), carrier, all_rows, arrivals)


class _Turn(NamedTuple):
    """The senders' carrier offsets [batch, ap or 1, sender]. They turn from the middle of each
    pilot, so that a channel is the mean over its pilot."""

    waveform: Waveform
    carrier: Tensor
    middle: Tensor
    is_on: bool

    def __call__(self, arrived: Tensor, some: _Some = _ALL) -> Tensor:
        """Of [batch, ap or 1, sender, symbol, antenna], in some windows and APs."""
        if not self.is_on:
            return arrived
        carrier, middle = (_at(some, values)[..., None] for values in (self.carrier, self.middle))
        return (self.waveform.turned(arrived.mT, carrier) * phasor(-carrier * middle)[..., None]).mT


def _at(some: _Some, values: Tensor) -> Tensor:
    return values[some[0]] if values.shape[1] == 1 else values[some]


def _flat(
    streams: Tensor, turn: _Turn, paths: Tensor, length: int
) -> tuple[Tensor, Tensor, Tensor]:
    """As `_delayed`, for one path with no delay. Waveforms have their first `length` symbols."""
    turned = turn(streams[..., None])
    received = turned[..., 0].mT @ paths[:, :, :, 0]
    return received, paths[:, :, :, :0], turned[..., :length, :] * paths


def _delayed(
    streams: Tensor, turn: _Turn, paths: Tensor, delays: Tensor, length: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The sum of the senders' streams over their paths; any taps; and each pilot's waveform."""
    at_once = _TAPS_IN_CACHE if delays.is_cpu else _TAPS_ON_A_DEVICE
    num_aps = max(1, at_once // (delays[0, 0].numel() * (length + streams.shape[-1])))
    num_windows = max(1, num_aps // paths.shape[1])
    found = []
    for window, ap in itertools.product(
        range(0, len(paths), num_windows), range(0, paths.shape[1], num_aps)
    ):
        some = slice(window, window + num_windows), slice(ap, ap + num_aps)
        through, taps = turn.waveform.multipath(delays[some], paths[some], length)
        waveforms = arrived = turn(through(_at(some, streams)[..., :length]), some)
        if streams.shape[-1] > length:
            arrived = turn(through(_at(some, streams)), some)
        parts = arrived.sum(2), taps.to(torch.complex64), waveforms
        found.append([part.flatten(0, 1) for part in parts])
    received, taps, waveforms = (
        torch.cat(parts).unflatten(0, paths.shape[:2]) for parts in zip(*found, strict=True)
    )
    return received, taps, waveforms


def _changing(
    streams: Tensor, turn: _Turn, course: Tensor, delays: Tensor | None, length: int
) -> tuple[Tensor, Tensor, Tensor]:
    """As `_delayed`, for paths that have another amplitude at each symbol, and so no taps."""

    through: Callable[[Tensor], Tensor] = partial(torch.unsqueeze, dim=-1)
    if delays is not None:  # each path alone, as if it had an antenna to itself
        each = torch.eye(delays.shape[-1], dtype=course.dtype).expand(*delays.shape, -1)
        through = turn.waveform.multipath(delays, each, length).through

    def arrived(count: int) -> Tensor:
        copies = turn(through(streams[..., :count]))
        return (copies.mT[..., None] * course[..., :count, :]).sum(3)

    waveforms = whole = arrived(length)
    if streams.shape[-1] > length:
        whole = arrived(streams.shape[-1])
    return whole.sum(2), course[:, :, :, :0, 0], waveforms


def _carrier(
    settings: Settings,
    ues: Tensor,
    num_ues: int,
    links: Links,
    generator: torch.Generator,
    draw: Draw,
) -> Tensor:
    """[batch, ue], in cycles a symbol. Silent UEs have one too, which the air bound is told."""
    bound = settings.in_force("frequency_offset_hz") / settings.bandwidth_hz
    share = uniform(draw.generator("carrier"), len(ues), num_ues)
    if links.neighbours is None:  # the senders' come from the stream of their fading
        share.scatter_(1, ues[:, 0], uniform(generator, *ues[:, 0].shape))
    return (2 * share - 1) * bound
