"""Modes: the few waveforms that stand for a (UE, offset) when its delays are not known."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.air.expectation import Expectation, tap_covariances
from gfra_torch.codebook import Codebook
from gfra_torch.tensors import power

_CARRIER_SHAPES, _COLUMNS_AT_ONCE = 3, 2048
_TAP_FILTERS = 4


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

    With X the pilot at each lag, T a class's tap covariance and F the carrier's coherence, a link's
    waveform has the covariance R = (X·T·Xᴴ) ∘ F. The modes are the strongest components of the
    classes' mean R, made orthonormal. R's own eigenvectors detect no better, cost more, and have
    neither a finite gradient everywhere nor the same order in every column.
    """

    def build() -> Modes:
        columns = torch.arange(codebook.num_columns, device=codebook.matrix.device)
        parts = [
            some_modes(codebook, some, expected, num_modes, dtype)
            for some in columns.split(_COLUMNS_AT_ONCE)
        ]
        shapes = torch.cat([p[0] for p in parts])
        shares = torch.cat([p[1] for p in parts], -1)
        flat = (shapes * codebook.matrix.T[:, None].conj().to(dtype)).sum(-1)
        return Modes(shapes, shares, flat)

    return codebook.derived(("modes", expected, num_modes, dtype), build)


def leading_filters(expected: Expectation) -> tuple[Tensor, Tensor]:
    """The eigenvalues, falling, and eigenvectors [lag, filter] of the classes' mean covariance."""
    _, covariances, weights = tap_covariances(expected)
    # Strong links count for more than their power, so that the first mode stays near the pilot.
    weights = weights**1.5 / (weights**1.5).sum()
    values, vectors = torch.linalg.eigh((covariances * weights[:, None, None]).sum(0))
    return values.flip(0).clamp_min(0), vectors.flip(1)


def some_modes(
    codebook: Codebook, columns: Tensor, expected: Expectation, num_modes: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The `shapes` and `shares` of some columns."""
    device = codebook.matrix.device
    real = dtype.to_real()
    lags, covariances, _ = tap_covariances(expected)
    strengths, filters = leading_filters(expected)
    turn_strengths, turns = _carrier_shapes(codebook.window_length, expected.carrier_offset)
    # R = Σ a·aᴴ over these components: each is the pilot through one filter, times one turn.
    ranked = (turn_strengths[:, None] * strengths).flatten().argsort(descending=True, stable=True)
    ranked = ranked[:num_modes]
    turn = ranked // len(strengths)
    filter_ = ranked % len(strengths)
    shifted = codebook.shifted(lags.to(device), columns).to(dtype)
    weighted = (filters * strengths.sqrt())[:, filter_].to(device, dtype)
    components = (shifted @ weighted * turns[turn].T.to(device, real)).mT
    modes = _orthonormal(components)

    turned = (modes[:, :, None] * turns.to(device, real)).flatten(1, 2)
    seen = (turned.conj() @ shifted).unflatten(1, (modes.shape[1], -1))  # [column, mode, turn, lag]
    seen = torch.cat([seen.real, seen.imag], 2)
    whole = torch.cat([shifted.real, shifted.imag], 1)
    outer = torch.cat([seen.mT @ seen, (whole.mT @ whole)[:, None]], 1)
    shares = (outer.flatten(2) @ covariances.flatten(1).T.to(device, real)).permute(2, 1, 0)
    kept = shares[:, :-1].clamp_min(0)
    return modes, torch.cat([kept, (shares[:, -1:] - kept.sum(1, keepdim=True)).clamp_min(0)], 1)


def _carrier_shapes(length: int, bound: float) -> tuple[Tensor, Tensor]:
    """Strengths [turn] and vectors [turn, symbol] whose outer products add up to F."""
    time = torch.arange(length, dtype=torch.float64, device="cpu")
    values, vectors = torch.linalg.eigh((2 * bound * (time[:, None] - time)).sinc())
    values = values.flip(0)[:_CARRIER_SHAPES].clamp_min(0)
    return values / length, (vectors.flip(1)[:, :_CARRIER_SHAPES] * values.sqrt()).T


def _orthonormal(vectors: Tensor) -> Tensor:
    """Gram and Schmidt on [column, mode, symbol]. A mode with nothing new in it fades to 0."""
    done: list[Tensor] = []
    for vector in vectors.unbind(1):
        floor = 1e-8 * power(vector).sum(-1, keepdim=True) + 1e-24
        for other in done:
            vector = vector - other * (other.conj() * vector).sum(-1, keepdim=True)
        done.append(vector * (power(vector).sum(-1, keepdim=True) + floor).rsqrt())
    return torch.stack(done, 1)


@lru_cache(16)
def tap_basis(expected: Expectation) -> TapBasis:
    """The few filters that the taps of all expected links are made of."""
    with torch.inference_mode(False), torch.device("cpu"):
        lags, covariances, _ = tap_covariances(expected)
        filters = leading_filters(expected)[1][:, :_TAP_FILTERS]
        return TapBasis(lags, filters, shares=(filters * (covariances @ filters)).sum(1))
