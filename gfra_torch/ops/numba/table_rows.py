"""The table's two products for the APs of one window, with the table's entries in the lanes.

With an AP in each lane, 20 APs would leave up to three lanes in eight empty. Here all are full, at
the price of copying each AP's matrix out of its lane or into it.
"""

from typing import TypeAlias

import numpy as np
from numba import njit

from gfra_torch.ops.numba.lane_block import Block
from gfra_torch.ops.numba.simd import (
    Array,
    Lanes,
    constant,
    inlined,
    lanes_of,
    load,
    routine,
    spread,
    store,
    total,
    vectors,
)

Three: TypeAlias = tuple[Lanes, Lanes, Lanes]
# Three vectors by four APs are twelve running sums, which AVX2's registers hold.
_APS = 4
# Rows of the table that are added at once: few enough for the prefetcher to follow each.
_DEPTH = 24


@njit
def new_matrices(table: Array, num_aps: int) -> Array:
    """[ap, entry]: room for each AP's mapped matrix, as long as a row of the padded table."""
    lanes = lanes_of(table)
    return vectors(-(-num_aps // _APS) * _APS, table.shape[1] // lanes, table)


@inlined
def _three(array: Array, first: int, step: int) -> Three:
    return load(array, first), load(array, first + step), load(array, first + 2 * step)


@inlined
def _plus(sums: Three, values: Three, factor: Lanes) -> Three:
    return sums[0] + values[0] * factor, sums[1] + values[1] * factor, sums[2] + values[2] * factor


@inlined
def _store_three(array: Array, first: int, step: int, values: Three) -> None:
    store(array, first, values[0])
    store(array, first + step, values[1])
    store(array, first + 2 * step, values[2])


@inlined
def _store_totals(array: Array, first: int, step: int, values: Three) -> None:
    array[np.uintp(first)] = total(values[0])
    array[np.uintp(first + step)] = total(values[1])
    array[np.uintp(first + 2 * step)] = total(values[2])


@routine
def covariance(block: Block, table: Array, matrices: Array, count: int, size: int) -> None:
    """C − I into `mapped`, from the variances of the first `count` columns."""
    lanes, width = lanes_of(table), table.shape[1]
    matrices.fill(0)
    for first in range(0, count, _DEPTH):
        for entry in range(0, width, 3 * lanes):
            for ap in range(0, len(matrices), _APS):
                at, own = ap * width + entry, ap // lanes * block.variance.shape[1] + ap % lanes
                a, b = _three(matrices, at, lanes), _three(matrices, at + width, lanes)
                c = _three(matrices, at + 2 * width, lanes)
                d = _three(matrices, at + 3 * width, lanes)
                for place in range(first, min(first + _DEPTH, count)):
                    row = _three(table, block.columns[np.uintp(place)] * width + entry, lanes)
                    a = _plus(a, row, spread(block.variance, own + place * lanes))
                    b = _plus(b, row, spread(block.variance, own + place * lanes + 1))
                    c = _plus(c, row, spread(block.variance, own + place * lanes + 2))
                    d = _plus(d, row, spread(block.variance, own + place * lanes + 3))
                _store_three(matrices, at, lanes, a)
                _store_three(matrices, at + width, lanes, b)
                _store_three(matrices, at + 2 * width, lanes, c)
                _store_three(matrices, at + 3 * width, lanes, d)
    block.mapped.fill(0)
    for ap in range(0, len(matrices), _APS):
        mapped = block.mapped[ap // lanes, ap % lanes :]
        for entry in range(size * size):
            for k in range(_APS):
                mapped[np.uintp(entry * lanes + k)] = matrices[np.uintp(ap + k), np.uintp(entry)]


@routine
def precisions(block: Block, table: Array, matrices: Array, count: int, size: int) -> None:
    """s of the first `count` columns, from C⁻¹ in `mapped`."""
    lanes, width = lanes_of(table), table.shape[1]
    for ap in range(0, len(matrices), _APS):
        mapped = block.mapped[ap // lanes, ap % lanes :]
        for entry in range(size * size):
            for k in range(_APS):
                matrices[np.uintp(ap + k), np.uintp(entry)] = mapped[np.uintp(entry * lanes + k)]
    zero = constant(table, 0)
    for first in range(0, count, _DEPTH):
        for ap in range(0, len(matrices), _APS):
            found = block.precision[ap // lanes, ap % lanes :]
            for place in range(first, min(first + _DEPTH, count), 3):
                upper = block.columns[place] * width
                middle = block.columns[min(place + 1, count - 1)] * width
                lower = block.columns[min(place + 2, count - 1)] * width
                a = b = c = d = zero, zero, zero
                for k in range(0, width, lanes):
                    rows = load(table, upper + k), load(table, middle + k), load(table, lower + k)
                    a = _plus(a, rows, load(matrices, ap * width + k))
                    b = _plus(b, rows, load(matrices, (ap + 1) * width + k))
                    c = _plus(c, rows, load(matrices, (ap + 2) * width + k))
                    d = _plus(d, rows, load(matrices, (ap + 3) * width + k))
                _store_totals(found, place * lanes, lanes, a)
                _store_totals(found, place * lanes + 1, lanes, b)
                _store_totals(found, place * lanes + 2, lanes, c)
                _store_totals(found, place * lanes + 3, lanes, d)
