"""Compiled inverses of small Hermitian matrices, one matrix in each SIMD lane.

The work array holds complex vectors: entry e has its real lanes at 2·e·lanes, then its imaginary
lanes. With C = L·Λ·Lᴴ (L unit lower triangular) and X = L⁻¹, the inverse is Xᴴ·Λ⁻¹·X. The array
has the rows of L, those of Xᴴ, a spare row, and room for four sums. All three stages are dot
products of one row with four others, so both triangles end in three rows of zeros.
"""

from typing import TypeAlias

from gfra_torch.ops.numba.simd import (
    Array,
    Lanes,
    constant,
    inlined,
    lanes_of,
    load,
    routine,
    store,
)

#: The real and the imaginary lanes of a complex vector.
Pair: TypeAlias = tuple[Lanes, Lanes]
AT_ONCE = 4


@inlined
def get(work: Array, entry: int) -> Pair:
    lanes = lanes_of(work)
    return load(work, 2 * entry * lanes), load(work, (2 * entry + 1) * lanes)


@inlined
def put(work: Array, entry: int, real: Lanes, imag: Lanes) -> None:
    lanes = lanes_of(work)
    store(work, 2 * entry * lanes, real)
    store(work, (2 * entry + 1) * lanes, imag)


@inlined
def dot(work: Array, left: int, right: int, count: int) -> Pair:
    """Σ work[left + k]·conj(work[right + k]), in four sums that do not wait on each other."""
    rr = ii = ir = ri = constant(work, 0)
    for k in range(count):
        a_re, a_im = get(work, left + k)
        b_re, b_im = get(work, right + k)
        rr, ii = rr + a_re * b_re, ii + a_im * b_im
        ir, ri = ir + a_im * b_re, ri + a_re * b_im
    return rr + ii, ir - ri


@inlined
def spare_row(size: int) -> int:
    """The entry at which the spare row starts. The rows of Xᴴ start at half of it."""
    return 2 * (size + AT_ONCE - 1) * size


@inlined
def work_entries(size: int) -> int:
    """The length of the work array, in vectors."""
    return 2 * (spare_row(size) + size + AT_ONCE)


@inlined
def _plus(sums: Pair, left: Pair, right: Pair) -> Pair:
    return (
        sums[0] + left[0] * right[0] + left[1] * right[1],
        sums[1] + left[1] * right[0] - left[0] * right[1],
    )


@inlined
def four_dots(work: Array, left: int, right: int, size: int, count: int) -> int:
    """`dot` with `right` and the three rows below it. Returns the entry of the first sum."""
    first = second = third = fourth = constant(work, 0), constant(work, 0)
    for k in range(count):
        shared = get(work, left + k)
        first = _plus(first, shared, get(work, right + k))
        second = _plus(second, shared, get(work, right + size + k))
        third = _plus(third, shared, get(work, right + 2 * size + k))
        fourth = _plus(fourth, shared, get(work, right + 3 * size + k))
    sums = spare_row(size) + size
    put(work, sums, first[0], first[1])
    put(work, sums + 1, second[0], second[1])
    put(work, sums + 2, third[0], third[1])
    put(work, sums + 3, fourth[0], fourth[1])
    return sums


@routine
def factor(mapped: Array, work: Array, size: int) -> None:
    """Read I + the mapped matrix. Leave L with 1/Λ and Λ as its diagonal's parts, and Xᴴ."""
    lanes, row = lanes_of(work), spare_row(size)
    zero, half, one = constant(work, 0), constant(work, 0.5), constant(work, 1)
    for j in range(size):
        for k in range(j):
            (real, imag), pivot = get(work, j * size + k), get(work, k * size + k)[1]
            put(work, row + k, real * pivot, imag * pivot)
        scale = zero
        for first in range(j, size, AT_ONCE):
            sums = four_dots(work, row, first * size, size, j)
            for i in range(first, min(first + AT_ONCE, size)):
                real, imag = get(work, sums + i - first)
                lower = load(mapped, (i * size + j) * lanes)
                if i == j:
                    pivot = one + lower - real
                    scale = one / pivot
                    put(work, j * size + j, scale, pivot)
                else:
                    upper = load(mapped, (j * size + i) * lanes)
                    real, imag = half * (lower + upper) - real, half * (lower - upper) + imag
                    put(work, i * size + j, real * scale, imag * scale)
    inverse = row // 2
    for i in range(size):
        for first in range(0, i, AT_ONCE):
            sums = four_dots(work, i * size + first, inverse + first * (size + 1), size, i - first)
            for j in range(first, min(first + AT_ONCE, i)):
                real, imag = get(work, sums + j - first)
                put(work, inverse + j * size + i, zero - real, imag)
        put(work, inverse + i * size + i, one, zero)


@routine
def write_inverse(mapped: Array, work: Array, size: int) -> None:
    """Overwrite the mapped matrices with Re + Im of the inverses of what was factored."""
    lanes, row = lanes_of(work), spare_row(size)
    inverse = row // 2
    for i in range(size):
        for k in range(i, size):
            (real, imag), scale = get(work, inverse + i * size + k), get(work, k * size + k)[0]
            put(work, row + k, real * scale, imag * scale)
        for first in range(0, i + 1, AT_ONCE):
            sums = four_dots(work, row + i, inverse + first * size + i, size, size - i)
            for j in range(first, min(first + AT_ONCE, i + 1)):
                real, imag = get(work, sums + j - first)
                store(mapped, (j * size + i) * lanes, real - imag)
                store(mapped, (i * size + j) * lanes, real if i == j else real + imag)


@routine
def solve(work: Array, size: int) -> None:
    """Turn the conj(z) in the spare row into conj(C⁻¹z), through the factors for accuracy."""
    row = spare_row(size)
    for first in range(0, size, AT_ONCE):
        sums = four_dots(work, row, first * size, size, first)
        for i in range(first, min(first + AT_ONCE, size)):
            real, imag = dot(work, row + first, i * size + first, i - first)
            own, earlier = get(work, row + i), get(work, sums + i - first)
            put(work, row + i, own[0] - earlier[0] - real, own[1] - earlier[1] - imag)
    for i in range(size):
        (real, imag), scale = get(work, row + i), get(work, i * size + i)[0]
        put(work, row + i, real * scale, imag * scale)
    for first in range(0, size, AT_ONCE):
        sums = four_dots(work, row + first, row // 2 + first * (size + 1), size, size - first)
        for i in range(first, min(first + AT_ONCE, size)):
            real, imag = get(work, sums + i - first)
            put(work, row + i, real, imag)
