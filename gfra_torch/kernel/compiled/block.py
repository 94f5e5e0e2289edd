"""The whole compiled kernel, for one vector of problems at a time so that it stays in cache.

Every lane does the same arithmetic in the same order, so a problem's result does not depend on
its neighbours or on the number of threads, to the last bit.
"""

from typing import Any

import numpy as np
from numba import njit

from gfra_torch.kernel.compiled.lanes import Array, get, inlined, invert, solve
from gfra_torch.kernel.compiled.simd import VECTOR_BYTES, constant, load, spread, store

# Six running sums fill, and do not overflow, the registers of AVX2 and NEON.
_ROWS = 6
_GROUP = 4 * _ROWS


@njit
def _vectors(count: int, like: Array) -> Array:
    """Zeroed room for `count` vectors, aligned so that none straddles two cache lines."""
    memory = np.zeros((count + 1) * VECTOR_BYTES // like.itemsize, like.dtype)
    return memory[(-np.intp(memory.ctypes.data) % VECTOR_BYTES) // like.itemsize :]


@inlined
def _multiply(matrix: Array, vectors: Array, out: Array) -> None:
    """out = matrix·vectors in each lane. `out` needs room for `_ROWS` more than the rows."""
    rows, depth = matrix.shape
    lanes = VECTOR_BYTES // matrix.itemsize
    for row in range(0, rows, _ROWS):
        a = b = c = d = e = f = constant(matrix, 0)
        last = (rows - 1) * depth
        at = row * depth
        at_b, at_c = min(at + depth, last), min(at + 2 * depth, last)
        at_d, at_e = min(at + 3 * depth, last), min(at + 4 * depth, last)
        at_f = min(at + 5 * depth, last)
        for k in range(depth):
            x = load(vectors, k * lanes)
            a, b = a + x * spread(matrix, at + k), b + x * spread(matrix, at_b + k)
            c, d = c + x * spread(matrix, at_c + k), d + x * spread(matrix, at_d + k)
            e, f = e + x * spread(matrix, at_e + k), f + x * spread(matrix, at_f + k)
        store(out, row * lanes, a)
        store(out, (row + 1) * lanes, b)
        store(out, (row + 2) * lanes, c)
        store(out, (row + 3) * lanes, d)
        store(out, (row + 4) * lanes, e)
        store(out, (row + 5) * lanes, f)


@inlined
def _solve_antenna(work: Array, received: Array, solved: Array, antenna: int) -> Array:
    """Fill one antenna of `solved` with C⁻¹Z. Returns its conjugate, as vectors."""
    count, size = received.shape[:2]
    lanes = VECTOR_BYTES // work.itemsize
    spare = work[2 * size * size * lanes :]
    for lane in range(count):
        for symbol in range(size):
            spare[2 * symbol * lanes + lane] = received[lane, symbol, antenna, 0]
            spare[(2 * symbol + 1) * lanes + lane] = -received[lane, symbol, antenna, 1]
    solve(work, size)
    for lane in range(count):
        for symbol in range(size):
            solved[lane, symbol, antenna, 0] = spare[2 * symbol * lanes + lane]
            solved[lane, symbol, antenna, 1] = -spare[(2 * symbol + 1) * lanes + lane]
    return spare


@inlined
def _add_energy(interleaved: Array, conjugate: Array, parts: Array, total: Array) -> None:
    """Add |dᴴ·y|² of every column to `total`, a few columns at a time to stay in cache."""
    lanes = VECTOR_BYTES // total.itemsize
    for first in range(0, len(interleaved) // 2, _GROUP):
        rows = interleaved[2 * first : 2 * (first + _GROUP)]
        _multiply(rows, conjugate, parts)
        for m in range(len(rows) // 2):
            real, imag = get(parts, m)
            at = (first + m) * lanes
            store(total, at, load(total, at) + real * real + imag * imag)


@inlined
def _unpack(vectors: Array, rows: Array) -> None:
    """Copy each lane to its own row, with rounding errors below zero removed."""
    lanes = VECTOR_BYTES // vectors.itemsize
    for lane in range(len(rows)):
        for m in range(rows.shape[1]):
            value = vectors[m * lanes + lane]
            rows[lane, m] = 0 if value < 0 else value


@njit(error_model="numpy")
def run_blocks(inputs: Any, outputs: Any, products_only: bool) -> None:
    """Compute s, ‖q‖² and C⁻¹Z.

    Args:
        inputs: A `Dictionary`'s table, transposed table and interleaved form;
            γ [problem, column]; Z [problem, symbol, antenna, 2].
        outputs: s and ‖q‖², shaped like γ; C⁻¹Z, shaped like Z.
        products_only: Run the two matrix products alone, on zeros, and write nothing.
    """
    table, transposed_table, interleaved, variance, received = inputs
    precision, energy, solved = outputs
    num_problems, num_columns = variance.shape
    size, lanes = received.shape[1], VECTOR_BYTES // table.itemsize
    columns = _vectors(num_columns + _ROWS, table)
    mapped = _vectors(size * size + _ROWS, table)
    work = _vectors(2 * (size + 1) * size, table)
    parts = _vectors(2 * _GROUP + _ROWS, table)
    for first in range(0, num_problems, lanes):
        last = first if products_only else min(first + lanes, num_problems)
        for lane in range(last - first):
            for m in range(num_columns):
                columns[m * lanes + lane] = variance[first + lane, m]
        _multiply(transposed_table, columns, mapped)
        if not products_only:
            invert(mapped, work, size)
            columns[:] = 0
            for antenna in range(received.shape[2]):
                conjugate = _solve_antenna(work, received[first:last], solved[first:last], antenna)
                _add_energy(interleaved, conjugate, parts, columns)
            _unpack(columns, energy[first:last])
        _multiply(table, mapped, columns)
        _unpack(columns, precision[first:last])
