"""The kernel on the table, for a few vectors of problems at a time so that it stays in cache."""

from typing import NamedTuple

import numpy as np
from numba import njit

from gfra_torch.ops.numba.caching import entry_point
from gfra_torch.ops.numba.lanes import factor, get, solve, spare_row, work_entries, write_inverse
from gfra_torch.ops.numba.products import SPARE, multiply
from gfra_torch.ops.numba.simd import Array, constant, lanes_of, load, routine, store, vectors

#: Vectors of problems at a time.
GROUPS = 3
# Columns whose q is worked out at once.
_BATCH = 48


class Block(NamedTuple):
    """Work space. Arrays of vectors are [group, entry·lanes].

    Attributes:
        columns: The dictionary's columns in use; `variance`, `precision` and `energy` follow them.
        mapped: C − I, and then C⁻¹, as real matrices.
        samples: [antenna, group, ...], conj(Z), and then conj(C⁻¹Z).
        parts: dᴴ·C⁻¹Z of some columns, real and imaginary.
    """

    columns: Array
    variance: Array
    precision: Array
    energy: Array
    mapped: Array
    samples: Array
    parts: Array
    factors: Array
    counting: Array
    starts: Array


@njit
def new_block(table: Array, groups: int, size: int, num_antennas: int) -> Block:
    """Room for this many vectors of problems."""
    count = len(table) + SPARE
    samples = vectors(num_antennas * groups, 2 * size, table).reshape(num_antennas, groups, -1)
    return Block(
        np.arange(len(table)),
        vectors(groups, count, table),
        vectors(groups, count, table),
        vectors(groups, count, table),
        vectors(groups, size * size + SPARE, table),
        samples,
        vectors(groups, 2 * _BATCH + SPARE, table),
        vectors(1, work_entries(size), table)[0],
        np.arange(max(2, size) * size),
        np.zeros(2 * _BATCH, np.intp),
    )


@njit
def fitted(block: Block, table: Array, num_problems: int) -> Block:
    """The block, or a smaller one if these last problems would leave whole vectors of it empty."""
    lanes = lanes_of(table)
    groups = -(-num_problems // lanes)
    if groups == len(block.mapped):
        return block
    return new_block(table, groups, block.samples.shape[2] // (2 * lanes), len(block.samples))


@routine
def load_samples(block: Block, received: Array) -> None:
    """Put conj(Z) of [problem, symbol, antenna, 2] into the lanes."""
    lanes = lanes_of(received)
    for problem in range(len(received)):
        group, lane = divmod(problem, lanes)
        for symbol in range(received.shape[1]):
            for antenna in range(received.shape[2]):
                real, imag = (
                    received[problem, symbol, antenna, 0],
                    received[problem, symbol, antenna, 1],
                )
                block.samples[antenna, group, 2 * symbol * lanes + lane] = real
                block.samples[antenna, group, (2 * symbol + 1) * lanes + lane] = -imag


@routine
def store_solved(block: Block, solved: Array) -> None:
    """The reverse of `load_samples`."""
    lanes = lanes_of(solved)
    for problem in range(len(solved)):
        group, lane = divmod(problem, lanes)
        for symbol in range(solved.shape[1]):
            for antenna in range(solved.shape[2]):
                own = block.samples[antenna, group]
                solved[problem, symbol, antenna, 0] = own[2 * symbol * lanes + lane]
                solved[problem, symbol, antenna, 1] = -own[(2 * symbol + 1) * lanes + lane]


@routine
def invert_and_solve(block: Block, size: int, inverts: bool) -> None:
    """From C − I in `mapped` to C⁻¹Z in `samples` and, if it `inverts`, to C⁻¹ in `mapped`."""
    lanes = lanes_of(block.mapped)
    spare = block.factors[2 * spare_row(size) * lanes :]
    for group in range(len(block.mapped)):
        factor(block.mapped[group], block.factors, size)
        if inverts:
            write_inverse(block.mapped[group], block.factors, size)
        for antenna in range(len(block.samples)):
            own = block.samples[antenna, group]
            for at in range(0, len(own), lanes):
                store(spare, at, load(own, at))
            solve(block.factors, size)
            for at in range(0, len(own), lanes):
                store(own, at, load(spare, at))


@routine
def squared_norms(block: Block, interleaved: Array, count: int) -> None:
    """s of the first `count` columns, where C = I."""
    lanes = lanes_of(interleaved)
    for place in range(count):
        row, zero = interleaved[2 * block.columns[place]], constant(interleaved, 0)
        total = 0.0
        for k in range(len(row)):
            total += row[k] * row[k]
        for group in range(len(block.precision)):
            store(block.precision[group], place * lanes, zero + total)


@routine
def correlate(block: Block, interleaved: Array, antenna: int, first: int, count: int) -> int:
    """Put conj(q) of the next columns, from `first` on, into `parts`. Returns how many."""
    depth, taken = interleaved.shape[1], min(_BATCH, count - first)
    for row in range(2 * taken):
        block.starts[row] = (2 * block.columns[first + row // 2] + row % 2) * depth
    multiply(
        interleaved,
        block.starts[: 2 * taken],
        block.counting[:depth],
        block.samples[antenna],
        block.parts,
    )
    return taken


@routine
def energies(block: Block, interleaved: Array, count: int) -> None:
    """‖q‖² of the first `count` columns."""
    lanes = lanes_of(interleaved)
    for first in range(0, count, _BATCH):
        for antenna in range(len(block.samples)):
            taken = correlate(block, interleaved, antenna, first, count)
            for group in range(len(block.energy)):
                total, parts = block.energy[group], block.parts[group]
                for place in range(taken):
                    real, imag = get(parts, place)
                    at, energy = (first + place) * lanes, real * real + imag * imag
                    store(total, at, load(total, at) + energy if antenna else energy)


@routine
def pack(rows: Array, packed: Array) -> None:
    """Copy each row to its own lane."""
    lanes = lanes_of(packed)
    for problem in range(len(rows)):
        own, row = packed[problem // lanes, problem % lanes :], rows[problem]
        for m in range(len(row)):
            own[np.uintp(m * lanes)] = row[m]


@routine
def unpack(packed: Array, rows: Array, least: float) -> None:
    """Copy each lane to its own row. What rounding has put below `least` is raised to it."""
    lanes = lanes_of(packed)
    for problem in range(len(rows)):
        own, row = packed[problem // lanes, problem % lanes :], rows[problem]
        for m in range(len(row)):
            value = own[np.uintp(m * lanes)]
            row[m] = least if value < least else value


@entry_point
def posterior(
    variance: Array,
    received: Array,
    precision: Array,
    energy: Array,
    solved: Array,
    inverse: Array,
    table: Array,
    interleaved: Array,
    products_only: bool,
) -> None:
    """From γ [problem, column] and Z [problem, symbol, antenna, 2] to s, ‖q‖², C⁻¹Z and, given
    room, C⁻¹.

    With `products_only`, run the two matrix products alone, on zeros, and write nothing.
    """
    (num_problems, count), size = variance.shape, received.shape[1]
    lanes = lanes_of(table)
    groups = min(GROUPS, -(-num_problems // lanes))
    block = new_block(table, groups, size, received.shape[2])
    entries, starts = block.counting[: size * size], block.columns * table.shape[1]
    for first in range(0, num_problems, groups * lanes):
        part = slice(first, first if products_only else min(first + groups * lanes, num_problems))
        if not products_only:
            block = fitted(block, table, part.stop - first)
        pack(variance[part], block.variance)
        multiply(table, entries, starts, block.variance, block.mapped)
        if not products_only:
            load_samples(block, received[part])
            invert_and_solve(block, size, True)
            store_solved(block, solved[part])
            energies(block, interleaved, count)
            unpack(block.energy, energy[part], 0.0)
            unpack(block.mapped, inverse[part], -np.inf)
        multiply(table, starts, entries, block.mapped, block.precision)
        unpack(block.precision, precision[part], 0.0)
