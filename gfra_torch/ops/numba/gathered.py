"""The kernel where each problem has columns of its own, as a city's APs do. It needs no table."""

import numpy as np

from gfra_torch.ops.numba.caching import entry_point
from gfra_torch.ops.numba.lane_block import (
    invert_and_solve,
    load_samples,
    new_block,
    store_solved,
    unpack,
)
from gfra_torch.ops.numba.lanes import dot, get, put, spare_row
from gfra_torch.ops.numba.simd import Array, constant, lanes_of, load, routine, store, vectors

# Columns added to C at once. It is odd, so that a batch's rows fall in different cache sets.
_BATCH = 17


@routine
def _add_outer(batch: Array, mapped: Array, size: int) -> None:
    """Add Σ a·aᴴ over a batch [symbol, column] of complex vectors to the mapped matrix."""
    lanes = lanes_of(mapped)
    for i in range(size):
        for j in range(i + 1):
            real, imag = dot(batch, i * _BATCH, j * _BATCH, _BATCH)
            lower, upper = (i * size + j) * lanes, (j * size + i) * lanes
            below, above = load(mapped, lower), load(mapped, upper)
            store(mapped, lower, below + real + imag)
            store(mapped, upper, above + real - imag if i != j else above + real)


@routine
def _covariance(
    variance: Array, columns: Array, shapes: Array, batch: Array, mapped: Array, cursor: Array
) -> None:
    """C − I. Each lane walks through its own columns, and passes over those of no variance."""
    lanes, size, count = lanes_of(mapped), shapes.shape[1], variance.shape[1]
    mapped[:], cursor[:], more = 0, 0, True
    while more:
        batch[:], more = 0, False
        for lane in range(len(variance)):
            filled = 0
            while filled < _BATCH and cursor[lane] < count:
                own = variance[lane, cursor[lane]]
                if own != 0:
                    shape, root = shapes[columns[lane, cursor[lane]]], np.sqrt(own)
                    for symbol in range(size):
                        at = np.uintp(2 * (symbol * _BATCH + filled) * lanes + lane)
                        batch[at], batch[at + np.uintp(lanes)] = (
                            root * shape[symbol, 0],
                            root * shape[symbol, 1],
                        )
                    filled += 1
                cursor[lane] += 1
            more |= cursor[lane] < count
        _add_outer(batch, mapped, size)


@routine
def _column_terms(factors: Array, samples: Array, size: int) -> tuple[Array, Array]:
    """s and ‖q‖² of the conj(d) in the factors' spare row, which is overwritten."""
    row, precision, energy = spare_row(size), constant(factors, 0), constant(factors, 0)
    for antenna in range(len(samples)):
        real = imag = constant(factors, 0)
        for symbol in range(size):
            (a_re, a_im), (b_re, b_im) = (
                get(factors, row + symbol),
                get(samples[antenna, 0], symbol),
            )
            real, imag = real + (a_re * b_re + a_im * b_im), imag + (a_im * b_re - a_re * b_im)
        energy = energy + real * real + imag * imag
    for i in range(size):
        (real, imag), (own_re, own_im) = dot(factors, row, i * size, i), get(factors, row + i)
        real, imag = own_re - real, own_im - imag
        put(factors, row + i, real, imag)
        precision = precision + (real * real + imag * imag) * get(factors, i * size + i)[0]
    return precision, energy


@entry_point
def posterior(
    variance: Array,
    received: Array,
    precision: Array,
    energy: Array,
    solved: Array,
    inverse: Array,
    columns: Array,
    shapes: Array,
) -> None:
    """As `lane_block.posterior`, for `columns` [problem, local] of `shapes` [column, symbol, 2]."""
    (num_problems, count), size = variance.shape, received.shape[1]
    lanes = lanes_of(variance)
    block = new_block(np.empty((count, 0), variance.dtype), 1, size, received.shape[2])
    batch, cursor = vectors(1, 2 * size * _BATCH, variance)[0], np.zeros(lanes, np.intp)
    spare = block.factors[2 * spare_row(size) * lanes :]
    for first in range(0, num_problems, lanes):
        part = slice(first, min(first + lanes, num_problems))
        _covariance(variance[part], columns[part], shapes, batch, block.mapped[0], cursor)
        load_samples(block, received[part])
        invert_and_solve(block, size, inverse.shape[1] > 0)
        unpack(block.mapped, inverse[part], -np.inf)
        store_solved(block, solved[part])
        for m in range(count):
            for lane in range(part.stop - first):
                shape = shapes[columns[first + lane, m]]
                for symbol in range(size):
                    at = np.uintp(2 * symbol * lanes + lane)
                    spare[at], spare[at + np.uintp(lanes)] = shape[symbol, 0], -shape[symbol, 1]
            own_precision, own_energy = _column_terms(block.factors, block.samples, size)
            store(block.precision, m * lanes, own_precision)
            store(block.energy, m * lanes, own_energy)
        unpack(block.precision, precision[part], 0.0)
        unpack(block.energy, energy[part], 0.0)
