"""Modes: the few waveforms that stand for a (UE, offset) when its delays are not known."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.channel.delay_statistics import Expectation, class_delays
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.errors import warn
from gfra_torch.core.tensors import power
from gfra_torch.core.waveforms.waveform import CarrierBasis, DelayBasis, Waveform

_NUMBERS_AT_ONCE = 2**21
_TAP_FILTERS = 4
# The modes should hold this much of the power of a UE's best link.
_ENOUGH = 0.8
#: The most modes that a receiver takes.
MAX_MODES = 8

# Delays are tried this many to a symbol.
_STEPS = 8
_TIMING_NUMBERS_AT_ONCE = 2**22


class _Expansion(NamedTuple):
    """What a waveform makes of the expected paths.

    Attributes:
        strengths, filters: The eigenvalues, falling, and eigenvectors [part, filter] of the
            classes' mean covariance.
    """

    delays: DelayBasis
    carriers: CarrierBasis
    strengths: Tensor
    filters: Tensor

    def shares(self, count: int) -> Tensor:
        """[class, filter]: each class's power on the first filters."""
        filters = self.filters[:, :count]
        return (filters.conj() * (self.delays.covariances @ filters)).real.sum(1)


class TapBasis(NamedTuple):
    """Lags [lag], filters [lag, filter], and each class's shares of ρ on them, [class, filter]."""

    lags: Tensor
    filters: Tensor
    shares: Tensor


@dataclass(frozen=True)
class Modes:
    """Orthonormal waveforms for each column, and how a link's energy falls on them.

    Attributes:
        shapes: [column, mode, symbol].
        shares: [class, mode + 1, column], of ρ. The last is what the modes leave out.
        flat: [column, mode], dᴴu: what each mode adds to the single tap at the offset.
    """

    shapes: Tensor
    shares: Tensor
    flat: Tensor


def codebook_modes(
    codebook: Codebook, expected: Expectation, num_modes: int, dtype: torch.dtype
) -> Modes:
    """The modes of every column, kept with the codebook.

    With X the parts of the delayed pilot, T a class's covariance of them and B the matrices of the
    carrier offset, a link's waveform has the covariance R = Σ B·X·T·Xᴴ·Bᴴ. The modes are the
    strongest components of the classes' mean R, made orthonormal. R's own eigenvectors detect no
    better, cost more, and have neither a finite gradient everywhere nor the same order in every
    column.
    """

    def build() -> Modes:
        columns = torch.arange(codebook.num_columns, device=codebook.matrix.device)
        size = codebook.window_length * len(_expansion_for(codebook, expected).delays.lags)
        parts = [
            some_modes(codebook, some, expected, num_modes, dtype)
            for some in columns.split(max(1, _NUMBERS_AT_ONCE // size))
        ]
        shapes = torch.cat([p[0] for p in parts])
        shares = torch.cat([p[1] for p in parts], -1)
        flat = (shapes * codebook.matrix.T[:, None].conj().to(dtype)).sum(-1)
        return Modes(shapes, shares, flat)

    return codebook.derived(("modes", expected, num_modes, dtype), build)


def some_modes(
    codebook: Codebook, columns: Tensor, expected: Expectation, num_modes: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The `shapes` and `shares` of some columns."""
    delays, carriers, strengths, filters = _expansion_for(codebook, expected)
    pilots = codebook.matrix.T[columns].to(dtype)
    copies = codebook.sent_on(expected.roll_off).copies(pilots, delays.lags.to(pilots.device))
    parts = copies @ delays.mix.to(pilots)  # [column, symbol, part]
    turns = carriers.matrices.to(pilots)
    # R = Σ a·aᴴ over these components: each is the pilot through one filter, and then one turn.
    products = carriers.strengths[:, None] * strengths
    ranked = products.flatten().argsort(descending=True, stable=True)[:num_modes]
    filtered = parts @ (filters * strengths.sqrt())[:, ranked % len(strengths)].to(pilots)
    modes = _orthonormal(torch.einsum("mst,ctm->cms", turns[ranked // len(strengths)], filtered))

    turned = torch.einsum("cms,ust->cmut", modes.conj(), turns)
    seen = (turned.flatten(1, 2) @ parts).unflatten(1, turned.shape[1:3])
    outer = torch.cat([seen.mT @ seen.conj(), (parts.mT @ parts.conj())[:, None]], 1)
    shares = (outer.flatten(2) @ delays.covariances.flatten(1).T.to(pilots)).real.permute(2, 1, 0)
    kept = shares[:, :-1].clamp_min(0)
    return modes, torch.cat([kept, (shares[:, -1:] - kept.sum(1, keepdim=True)).clamp_min(0)], 1)


def tap_basis(codebook: Codebook, expected: Expectation) -> TapBasis:
    """The few filters that all expected links are made of."""

    def build() -> TapBasis:
        expansion = _expansion_for(codebook, expected)
        filters = expansion.delays.mix @ expansion.filters[:, :_TAP_FILTERS]
        return TapBasis(expansion.delays.lags, filters, expansion.shares(_TAP_FILTERS))

    return codebook.derived(("taps", expected), build)


def _expansion_for(codebook: Codebook, expected: Expectation) -> _Expansion:
    waveform = codebook.sent_on(expected.roll_off)
    return _expansion(waveform, expected.on(waveform), codebook.window_length)


@lru_cache(32)
def _expansion(waveform: Waveform, expected: Expectation, length: int) -> _Expansion:
    with torch.inference_mode(False), torch.device("cpu"):
        groups, weights = class_delays(expected)
        margin = expected.timing_error + 3 * expected.delay_spread
        delays = waveform.delay_basis(groups, margin, length)
        # Strong links count for more than their power, so that the first mode stays near the pilot.
        weights = weights**1.5 / (weights**1.5).sum()
        values, vectors = torch.linalg.eigh((delays.covariances * weights[:, None, None]).sum(0))
        carriers = waveform.carrier_basis(expected.carrier_offset, length)
        return _Expansion(delays, carriers, values.flip(0).clamp_min(0), vectors.flip(1))


def warn_of_misfit(codebook: Codebook, expected: Expectation, num_modes: int) -> None:
    """Of a receiver's options that do not suit a stated waveform."""
    if codebook.waveform is None:
        return
    if expected.roll_off != Expectation.roll_off:
        warn("the receiver's roll_off has no effect where the waveform is stated")
    strengths = _expansion_for(codebook, expected).strengths
    held = float(strengths[:num_modes].sum())
    if held < _ENOUGH and not expected.stated:
        needed = 1 + int((strengths.cumsum(0) < _ENOUGH).sum())
        advice = f"use robust with num_modes {needed}"
        if needed > MAX_MODES:
            most = float(strengths[:MAX_MODES].sum())
            advice = (
                f"use a narrower grid: robust's largest num_modes, {MAX_MODES}, holds {most:.0%}"
            )
        warn(
            f"on so wide a band, {num_modes} modes hold only {held:.0%} of a link's power under "
            f"the usual delays; {advice}. If your delays are smaller, give robust their "
            "delay_spread and timing_error"
        )


def _orthonormal(vectors: Tensor) -> Tensor:
    """Gram and Schmidt on [column, mode, symbol]. A mode with nothing new in it fades to 0."""
    done: list[Tensor] = []
    for vector in vectors.unbind(1):
        floor = 1e-8 * power(vector).sum(-1, keepdim=True) + 1e-24
        for other in done:
            vector = vector - other * (other.conj() * vector).sum(-1, keepdim=True)
        done.append(vector * (power(vector).sum(-1, keepdim=True) + floor).rsqrt())
    return torch.stack(done, 1)


def delay_templates(codebook: Codebook, shapes: Tensor, expected: Expectation) -> Tensor:
    """[column, delay, mode]: the pilot at each delay, in these modes, conjugated, of norm 1."""
    waveform = codebook.sent_on(expected.roll_off)
    expected = expected.on(waveform)
    reach = _STEPS * max(1, math.ceil(expected.timing_error + expected.delay_spread))
    grid = torch.arange(-reach, reach + 1, device=shapes.device) / _STEPS
    size = max(1, _TIMING_NUMBERS_AT_ONCE // (shapes.shape[2] * (len(grid) + 2 * shapes.shape[2])))
    pieces = zip(codebook.matrix.T.to(shapes).split(size), shapes.split(size), strict=True)
    paths = torch.cat([waveform.copies(pilots, grid).mH @ modes.mT for pilots, modes in pieces])
    return paths * (power(paths).sum(-1, keepdim=True) + 1e-12).rsqrt()


def fine_delay(templates: Tensor, rows: Tensor) -> Tensor:
    """[...]: the delay of the one path that best fits `rows` [..., mode, antenna], given their
    columns' `templates` [..., delay, mode]."""
    fit = power(templates @ rows).sum(-1).detach()
    best = fit[..., 1:-1].argmax(-1, keepdim=True)
    before, peak, after = (fit.gather(-1, best + place) for place in range(3))
    # The top of the parabola through the best three.
    shift = ((after - before) / (2 * (2 * peak - before - after)).clamp_min(1e-30)).clamp(-1, 1)
    # With one mode, or nothing heard, every delay fits alike.
    telling = fit.amin(-1, keepdim=True) < 0.99 * peak
    return ((best + 1 - fit.shape[-1] // 2 + shift) * telling / _STEPS)[..., 0]
