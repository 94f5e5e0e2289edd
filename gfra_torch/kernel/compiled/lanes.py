"""Compiled inverses of small Hermitian matrices, one matrix in each SIMD lane.

The work array holds size + 1 rows of complex vectors: entry e has its real lanes at 2·e·lanes, then
its imaginary lanes. With C = L·Λ·Lᴴ (L unit lower triangular) and X = L⁻¹, the inverse is
Xᴴ·Λ⁻¹·X. All three stages are dot products along contiguous rows.
"""

from gfra_torch.kernel.compiled.simd import (
    VECTOR_BYTES,
    Array,
    Lanes,
    constant,
    inlined,
    load,
    routine,
    store,
)


@inlined
def get(work: Array, entry: int) -> tuple[Lanes, Lanes]:
    lanes = VECTOR_BYTES // work.itemsize
    return load(work, 2 * entry * lanes), load(work, (2 * entry + 1) * lanes)


@inlined
def put(work: Array, entry: int, real: Lanes, imag: Lanes) -> None:
    lanes = VECTOR_BYTES // work.itemsize
    store(work, 2 * entry * lanes, real)
    store(work, (2 * entry + 1) * lanes, imag)


@inlined
def dot(work: Array, left: int, right: int, count: int) -> tuple[Lanes, Lanes]:
    """Σ work[left + k]·conj(work[right + k]), in four sums that do not wait on each other."""
    rr = ii = ir = ri = constant(work, 0)
    for k in range(count):
        a_re, a_im = get(work, left + k)
        b_re, b_im = get(work, right + k)
        rr, ii = rr + a_re * b_re, ii + a_im * b_im
        ir, ri = ir + a_im * b_re, ri + a_re * b_im
    return rr + ii, ir - ri


@inlined
def _factor(mapped: Array, work: Array, size: int) -> None:
    """Read I + the mapped matrix; leave L below the diagonal and 1/Λ on it."""
    lanes, row = VECTOR_BYTES // work.itemsize, size * size
    zero, half, one = constant(work, 0), constant(work, 0.5), constant(work, 1)
    for i in range(size):
        for j in range(i):
            lower = load(mapped, (i * size + j) * lanes)
            upper = load(mapped, (j * size + i) * lanes)
            real, imag = dot(work, row, j * size, j)
            real, imag = half * (lower + upper) - real, half * (lower - upper) - imag
            scale = get(work, j * size + j)[0]
            put(work, row + j, real, imag)
            put(work, i * size + j, real * scale, imag * scale)
        diagonal = one + load(mapped, (i * size + i) * lanes)
        put(work, i * size + i, one / (diagonal - dot(work, row, i * size, i)[0]), zero)


@inlined
def _invert_factor(work: Array, size: int) -> None:
    """Put Xᴴ above the diagonal, without its unit diagonal."""
    zero = constant(work, 0)
    for i in range(size):
        for j in range(i):
            real, imag = dot(work, i * size + j + 1, j * size + j + 1, i - j - 1)
            own_re, own_im = get(work, i * size + j)
            put(work, j * size + i, zero - own_re - real, own_im + imag)


@inlined
def _write_inverse(mapped: Array, work: Array, size: int) -> None:
    """Overwrite the mapped matrices with Re + Im of their inverses."""
    lanes, row = VECTOR_BYTES // work.itemsize, size * size
    for i in range(size):
        for k in range(i + 1, size):
            real, imag = get(work, i * size + k)
            scale = get(work, k * size + k)[0]
            put(work, row + k, real * scale, imag * scale)
        scale, rest = get(work, i * size + i)[0], size - i - 1
        for j in range(i):
            real, imag = dot(work, row + i + 1, j * size + i + 1, rest)
            own_re, own_im = get(work, j * size + i)
            real, imag = real + scale * own_re, imag - scale * own_im
            store(mapped, (i * size + j) * lanes, real + imag)
            store(mapped, (j * size + i) * lanes, real - imag)
        diagonal = scale + dot(work, row + i + 1, i * size + i + 1, rest)[0]
        store(mapped, (i * size + i) * lanes, diagonal)


@routine
def invert(mapped: Array, work: Array, size: int) -> None:
    """Replace each mapped C − I by the mapped C⁻¹, and leave C's factors in `work`."""
    _factor(mapped, work, size)
    _invert_factor(work, size)
    _write_inverse(mapped, work, size)


@routine
def solve(work: Array, size: int) -> None:
    """Turn the conj(z) in the spare row into conj(C⁻¹z), through the factors for accuracy."""
    row = size * size
    for i in range(size):
        real, imag = dot(work, row, i * size, i)
        own_re, own_im = get(work, row + i)
        put(work, row + i, own_re - real, own_im - imag)
    for i in range(size):
        real, imag = get(work, row + i)
        scale = get(work, i * size + i)[0]
        put(work, row + i, real * scale, imag * scale)
    for i in range(size):
        real, imag = dot(work, row + i + 1, i * size + i + 1, size - i - 1)
        own_re, own_im = get(work, row + i)
        put(work, row + i, own_re + real, own_im + imag)
