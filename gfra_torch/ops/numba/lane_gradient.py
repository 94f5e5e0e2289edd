"""The posterior's gradient on the table, by the equations in `ops/gradient.py`.

As in `lane_block.py`, each lane holds one problem, and vectors of samples are conjugated.
"""

import numpy as np

from gfra_torch.ops.numba.caching import entry_point
from gfra_torch.ops.numba.lane_block import (
    GROUPS,
    Block,
    fitted,
    load_samples,
    new_block,
    pack,
    store_solved,
    unpack,
)
from gfra_torch.ops.numba.lanes import AT_ONCE, four_dots, get, put, spare_row
from gfra_torch.ops.numba.products import SPARE, multiply
from gfra_torch.ops.numba.simd import Array, constant, lanes_of, load, routine, store, vectors


@routine
def _add_energy_pull(
    block: Block, pull: Block, interleaved: Array, rows: Array, parts: Array
) -> None:
    """Add 2·D·diag(ē)·Dᴴ·U to the samples of `pull`, where the block has U and ē."""
    lanes = lanes_of(interleaved)
    symbols = block.counting[: interleaved.shape[1]]
    for antenna in range(len(block.samples)):
        multiply(interleaved, rows, symbols, block.samples[antenna], parts)
        for group in range(len(parts)):
            own, energy_bar = parts[group], block.energy[group]
            for m in range(len(rows) // 2):
                real, imag = get(own, m)
                weight = load(energy_bar, m * lanes) * 2
                put(own, m, real * weight, imag * weight)
        multiply(interleaved, symbols, rows, parts, pull.precision)
        for group in range(len(parts)):
            total, more = pull.samples[antenna, group], pull.precision[group]
            for at in range(0, len(total), lanes):
                store(total, at, load(total, at) + load(more, at))


@routine
def _complex_rows(mapped: Array, work: Array, first: int, size: int) -> None:
    """Write a Hermitian matrix from its real form into `work`, from the entry `first` on."""
    lanes = lanes_of(work)
    for i in range(size):
        for j in range(size):
            own, mirrored = (
                load(mapped, (i * size + j) * lanes),
                load(mapped, (j * size + i) * lanes),
            )
            put(work, first + i * size + j, (own + mirrored) * 0.5, (own - mirrored) * 0.5)


@routine
def _through_inverse(block: Block, pull: Block, group: int, size: int) -> None:
    """From S and U in the block and K and P in `pull`, to C̄ in place of S and V in place of P."""
    work, mapped = block.factors, block.mapped[group]
    lanes, row = lanes_of(work), spare_row(size)
    second = row // 2
    _complex_rows(pull.mapped[group], work, 0, size)
    _complex_rows(mapped, work, second, size)
    for antenna in range(len(pull.samples)):
        own = pull.samples[antenna, group]
        for i in range(size):
            real, imag = get(own, i)
            put(work, row + i, real, imag)
        for first in range(0, size, AT_ONCE):
            sums = four_dots(work, row, first * size, size, size)
            for i in range(first, min(first + AT_ONCE, size)):
                real, imag = get(work, sums + i - first)
                put(own, i, real, imag)
    for i in range(size):
        for first in range(0, size, AT_ONCE):  # row i of K·S
            sums = four_dots(work, i * size, second + first * size, size, size)
            for j in range(first, min(first + AT_ONCE, size)):
                real, imag = get(work, sums + j - first)
                put(work, row + j, real, imag)
        for first in range(0, i + 1, AT_ONCE):
            sums = four_dots(work, row, first * size, size, size)
            for j in range(first, min(first + AT_ONCE, i + 1)):
                outer_real = outer_imag = constant(work, 0)
                for antenna in range(len(pull.samples)):
                    u, v = block.samples[antenna, group], pull.samples[antenna, group]
                    for left, right in ((get(v, i), get(u, j)), (get(u, i), get(v, j))):
                        outer_real = outer_real + left[0] * right[0] + left[1] * right[1]
                        outer_imag = outer_imag + left[0] * right[1] - left[1] * right[0]
                real, imag = get(work, sums + j - first)
                real, imag = outer_real * -0.5 - real, outer_imag * -0.5 - imag
                store(mapped, (j * size + i) * lanes, real - imag)
                store(mapped, (i * size + j) * lanes, real if i == j else real + imag)


@entry_point
def gradients(
    inverse: Array,
    solved: Array,
    precision_bar: Array,
    energy_bar: Array,
    solved_bar: Array,
    variance_bar: Array,
    received_bar: Array,
    covariance_bar: Array,
    table: Array,
    interleaved: Array,
) -> None:
    """The posterior's gradient. From K, U, s̄, ē and Ū, it writes γ̄, Z̄ and, given room, C̄."""
    (num_problems, count), size, num_antennas = (
        precision_bar.shape,
        solved.shape[1],
        solved.shape[2],
    )
    lanes = lanes_of(table)
    groups = min(GROUPS, -(-num_problems // lanes))
    block = new_block(table, groups, size, num_antennas)
    symbols = np.empty((2 * size, 0), table.dtype)  # in place of a table: room for their parts
    pull = new_block(symbols, groups, size, num_antennas)
    parts = vectors(groups, 2 * count + SPARE, table)
    entries, starts = block.counting[: size * size], block.columns * table.shape[1]
    rows = np.arange(2 * count) * interleaved.shape[1]
    for first in range(0, num_problems, groups * lanes):
        part = slice(first, min(first + groups * lanes, num_problems))
        block = fitted(block, table, part.stop - first)
        pull = fitted(pull, symbols, part.stop - first)
        load_samples(block, solved[part])
        load_samples(pull, solved_bar[part])
        block.mapped.fill(0)
        if precision_bar[part].any():  # s̄ and ē are 0 where only the posterior mean was used
            pack(precision_bar[part], block.variance)
            multiply(table, entries, starts, block.variance, block.mapped)
        if energy_bar[part].any():
            pack(energy_bar[part], block.energy)
            _add_energy_pull(block, pull, interleaved, rows, parts[: len(block.mapped)])
        pack(inverse[part], pull.mapped)
        for group in range(len(block.mapped)):
            _through_inverse(block, pull, group, size)
        store_solved(pull, received_bar[part])
        unpack(block.mapped, covariance_bar[part], -np.inf)
        multiply(table, starts, entries, block.mapped, block.precision)
        unpack(block.precision, variance_bar[part], -np.inf)
