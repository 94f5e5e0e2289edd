"""The Triton kernels. One program takes one AP's matrix, or one block of an elementwise formula.

Complex tensors come as pairs of reals, and samples as [problem, antenna, symbol]. A Hermitian
matrix comes in its real form H = Re + Im, so its parts are (H + Hᵀ)/2 and (H − Hᵀ)/2. A matrix of
LENGTH rows lies in a tile of TILE rows, a power of two, with zeros around it.
"""

from collections.abc import Callable
from types import FunctionType
from typing import TypeAlias

import torch
import triton
import triton.language as tl

from gfra_torch.core.plain import Untyped
from gfra_torch.ops import formulas

#: A tensor's address, inside a kernel.
Pointer: TypeAlias = tl.tensor
#: Values in a program's registers.
Tile: TypeAlias = tl.tensor
#: A whole number that a kernel is given. Triton would take the annotation `int` to mean 32 bits.
Count: TypeAlias = tl.tensor

IS_INTERPRETED: bool = triton.knobs.runtime.interpret
_BLOCK = tl.constexpr(1024)
_THREADS_OF_A_WARP = 32
# The least size of a matrix product in Triton. Strips this wide keep few values in registers.
_STRIP = tl.constexpr(16)


def blocks(size: int) -> int:
    """The programs that an elementwise kernel needs."""
    return -(-size // int(_BLOCK.value))


def tile(length: int, dtype: torch.dtype, least: int = 1, bytes_each: int = 128) -> dict[str, int]:
    """A kernel's sizes, with enough warps for each thread to hold about this much of a tile."""
    rows = max(least, triton.next_power_of_2(length))
    warps = rows**2 * dtype.itemsize // (bytes_each * _THREADS_OF_A_WARP)
    return {"LENGTH": length, "TILE": rows, "num_warps": min(max(1, warps), 8)}


def tile_for_products(length: int, dtype: torch.dtype) -> dict[str, int]:
    """The same for a kernel that multiplies tiles, and so holds several at once."""
    return tile(length, dtype, _STRIP.value, bytes_each=32) | {"num_stages": 1}


@triton.jit
def _places(LENGTH: tl.constexpr, TILE: tl.constexpr) -> tuple[Tile, Tile]:
    """Where this program's matrix lies, and which entries of the tile belong to it."""
    index = tl.arange(0, TILE)
    first = tl.program_id(0).to(tl.int64) * LENGTH * LENGTH
    inside = (index[:, None] < LENGTH) & (index[None, :] < LENGTH)
    return first + index[:, None] * LENGTH + index[None, :], inside


@triton.jit
def _parts(hermitian: Tile) -> tuple[Tile, Tile]:
    mirrored = tl.trans(hermitian)
    return (hermitian + mirrored) * 0.5, (hermitian - mirrored) * 0.5


@triton.jit
def _load_samples(
    samples: Pointer, row: Tile, LENGTH: tl.constexpr, TILE: tl.constexpr
) -> tuple[Tile, Tile]:
    index = tl.arange(0, TILE)
    real = samples + 2 * (row * LENGTH + index)
    return tl.load(real, index < LENGTH, 0.0), tl.load(real + 1, index < LENGTH, 0.0)


@triton.jit
def _store_samples(
    samples: Pointer, row: Tile, real: Tile, imag: Tile, LENGTH: tl.constexpr, TILE: tl.constexpr
) -> None:
    index = tl.arange(0, TILE)
    place = samples + 2 * (row * LENGTH + index)
    tl.store(place, real, index < LENGTH)
    tl.store(place + 1, imag, index < LENGTH)


@triton.jit
def _times(real: Tile, imag: Tile, x: Tile, y: Tile) -> tuple[Tile, Tile]:
    """A Hermitian matrix times the vector x + iy, by sums down the columns."""
    x, y = x[:, None], y[:, None]
    return tl.sum(real * x + imag * y, 0), tl.sum(real * y - imag * x, 0)


@triton.jit
def invert(
    signal: Pointer,
    received: Pointer,
    inverse: Pointer,
    solved: Pointer,
    num_antennas: Count,
    LENGTH: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """From C − I and Z to C⁻¹ and C⁻¹Z.

    It is Gauss–Jordan elimination in place, known as the sweep operator (Goodnight, 1979). Step k
    takes the row r and the pivot p = r_k, sets r_k to −1, clears row and column k, and subtracts
    rᴴ·r/p. The matrix stays Hermitian, and ends as −C⁻¹. No pivoting is needed, as C ≥ I.
    """
    index = tl.arange(0, TILE)
    rows, columns = index[:, None], index[None, :]
    places, inside = _places(LENGTH, TILE)
    real, imag = _parts(tl.load(signal + places, inside, 0.0))
    real += tl.where(rows == columns, 1.0, 0.0)
    for k in range(LENGTH):
        x = tl.sum(tl.where(rows == k, real, 0.0), 0)
        y = tl.sum(tl.where(rows == k, imag, 0.0), 0)
        pivot = tl.sum(tl.where(index == k, x, 0.0))
        # Where rounding has left C indefinite, the answer is NaN, as with a Cholesky factor.
        scale = tl.where(pivot > 0, 1 / pivot, float("nan"))
        x, y = tl.where(index == k, -1.0, x), tl.where(index == k, 0.0, y)
        across_x, across_y = (x * scale)[None, :], (y * scale)[None, :]
        is_cleared = (rows == k) | (columns == k)
        real = tl.where(is_cleared, 0.0, real) - x[:, None] * across_x - y[:, None] * across_y
        imag = tl.where(is_cleared, 0.0, imag) - x[:, None] * across_y + y[:, None] * across_x
    real, imag = -real, -imag
    tl.store(inverse + places, real + imag, inside)
    for antenna in range(num_antennas):
        row = tl.program_id(0).to(tl.int64) * num_antennas + antenna
        x, y = _load_samples(received, row, LENGTH, TILE)
        x, y = _times(real, imag, x, y)
        _store_samples(solved, row, x, y, LENGTH, TILE)


@triton.jit
def _product(left: Tile, right: Tile) -> Tile:
    return tl.dot(left, right, input_precision="ieee")  # TF32 would lose the noise floor


@triton.jit
def _entries(matrices: Pointer, rows: Tile, columns: Tile, LENGTH: tl.constexpr) -> Tile:
    """Some entries of this program's matrix, and zeros beyond it."""
    first = tl.program_id(0).to(tl.int64) * LENGTH * LENGTH
    inside = (rows < LENGTH) & (columns < LENGTH)
    return tl.load(matrices + first + rows * LENGTH + columns, inside, 0.0)


@triton.jit
def through_inverse(
    inverse: Pointer,
    weights: Pointer,
    solved: Pointer,
    pull: Pointer,
    received_bar: Pointer,
    covariance_bar: Pointer,
    num_antennas: Count,
    LENGTH: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """V = K·P and C̄ = −K·S·K − (V·Uᴴ + U·Vᴴ)/2, from K, S, U and P as in `ops/gradient.py`."""
    places, inside = _places(LENGTH, TILE)
    real, imag = _parts(tl.load(inverse + places, inside, 0.0))
    index = tl.arange(0, TILE)
    total = tl.zeros((TILE, TILE), real.dtype)
    for first in range(0, LENGTH, _STRIP):
        strip = first + tl.arange(0, _STRIP)
        # Re + Im and Re − Im of some columns of S, then of K·S: six real products in all.
        plus = _entries(weights, index[:, None], strip[None, :], LENGTH)
        minus = _entries(weights, strip[None, :], index[:, None], LENGTH)
        left_plus = _product(real, plus) + _product(imag, minus)
        left_minus = _product(real, minus) - _product(imag, plus)
        plus = _entries(inverse, strip[:, None], index[None, :], LENGTH)
        minus = _entries(inverse, index[None, :], strip[:, None], LENGTH)
        total += _product(left_plus, (plus + minus) * 0.5) + _product(
            left_minus, (plus - minus) * 0.5
        )
    for antenna in range(num_antennas):
        row = tl.program_id(0).to(tl.int64) * num_antennas + antenna
        x, y = _load_samples(pull, row, LENGTH, TILE)
        x, y = _times(real, imag, x, y)
        _store_samples(received_bar, row, x, y, LENGTH, TILE)
        u, w = _load_samples(solved, row, LENGTH, TILE)
        total += 0.5 * ((x + y)[:, None] * u[None, :] + (y - x)[:, None] * w[None, :])
        total += 0.5 * ((u + w)[:, None] * x[None, :] + (w - u)[:, None] * y[None, :])
    tl.store(covariance_bar + places, -total, inside)


@triton.jit
def _block(size: Count) -> tuple[Tile, Tile]:
    """This program's entries of a flat tensor, and which of them exist."""
    at = tl.program_id(0).to(tl.int64) * _BLOCK + tl.arange(0, _BLOCK)
    return at, at < size


@triton.jit
def energies(
    matched: Pointer, energy: Pointer, size: Count, num_columns: Count, num_antennas: Count
) -> None:
    """‖q‖² [problem, column] from q [problem, antenna, column]."""
    at, inside = _block(size)
    real = matched + 2 * (at // num_columns * num_antennas * num_columns + at % num_columns)
    total = tl.zeros(at.shape, energy.dtype.element_ty)
    for _ in range(num_antennas):
        x, y = tl.load(real, inside, 0.0), tl.load(real + 1, inside, 0.0)
        total += x * x + y * y
        real += 2 * num_columns
    tl.store(energy + at, total, inside)


@triton.jit
def _at_least(value: Tile, floor: Tile) -> Tile:
    return tl.where(value < floor, floor, value)  # keeps a NaN, where tl.maximum would not


@triton.jit
def _either(condition: Tile, first: Tile, second: Tile) -> Tile:
    return tl.where(condition, first, second)


def _compiled(functions: tuple[Callable[..., object], ...]) -> dict[str, Untyped]:
    """The formulas for Triton. It finds what a function calls among that function's globals, so
    each gets new ones, in which all the others are compiled too."""
    names = vars(formulas) | {"tl": tl, "Tensor": Tile, "at_least": _at_least, "either": _either}
    for each in functions:
        names[each.__name__] = triton.jit(FunctionType(each.__code__, names))
    return names


_FORMULAS = _compiled(formulas.COMPILED)
_moment = _FORMULAS["second_moment"]
_moment_gradients = _FORMULAS["second_moment_gradients"]
_terms = _FORMULAS["likelihood_terms"]
_terms_gradients = _FORMULAS["likelihood_terms_gradients"]


@triton.jit
def _three(
    first: Pointer, second: Pointer, third: Pointer, at: Tile, inside: Tile
) -> tuple[Tile, Tile, Tile]:
    return (
        tl.load(first + at, inside, 0.0),
        tl.load(second + at, inside, 0.0),
        tl.load(third + at, inside, 0.0),
    )


@triton.jit
def second_moment(
    variance: Pointer,
    precision: Pointer,
    energy: Pointer,
    moment: Pointer,
    size: Count,
    antennas: Count,
) -> None:
    at, inside = _block(size)
    gamma, s, e = _three(variance, precision, energy, at, inside)
    tl.store(moment + at, _moment(gamma, s, e, antennas), inside)


@triton.jit
def second_moment_gradients(
    variance: Pointer,
    precision: Pointer,
    energy: Pointer,
    moment_bar: Pointer,
    variance_bar: Pointer,
    precision_bar: Pointer,
    energy_bar: Pointer,
    size: Count,
    antennas: Count,
) -> None:
    at, inside = _block(size)
    gamma, s, e = _three(variance, precision, energy, at, inside)
    found = _moment_gradients(gamma, s, e, tl.load(moment_bar + at, inside, 0.0), antennas)
    tl.store(variance_bar + at, found[0], inside)
    tl.store(precision_bar + at, found[1], inside)
    tl.store(energy_bar + at, found[2], inside)


@triton.jit
def likelihood_terms(
    variance: Pointer,
    precision: Pointer,
    energy: Pointer,
    snr: Pointer,
    fit: Pointer,
    spread: Pointer,
    size: Count,
) -> None:
    at, inside = _block(size)
    gamma, s, e = _three(variance, precision, energy, at, inside)
    found = _terms(gamma, s, e, tl.load(snr + at, inside, 0.0))
    tl.store(fit + at, found[0], inside)
    tl.store(spread + at, found[1], inside)


@triton.jit
def likelihood_terms_gradients(
    variance: Pointer,
    precision: Pointer,
    energy: Pointer,
    snr: Pointer,
    fit_bar: Pointer,
    spread_bar: Pointer,
    variance_bar: Pointer,
    precision_bar: Pointer,
    energy_bar: Pointer,
    snr_bar: Pointer,
    size: Count,
) -> None:
    at, inside = _block(size)
    gamma, s, e = _three(variance, precision, energy, at, inside)
    rho, of_fit, of_spread = _three(snr, fit_bar, spread_bar, at, inside)
    found = _terms_gradients(gamma, s, e, rho, of_fit, of_spread)
    tl.store(variance_bar + at, found[0], inside)
    tl.store(precision_bar + at, found[1], inside)
    tl.store(energy_bar + at, found[2], inside)
    tl.store(snr_bar + at, found[3], inside)


#: Each takes its formula's tensors, room for the results, their size, and then its numbers.
ELEMENTWISE: dict[object, Untyped] = {
    formulas.second_moment: second_moment,
    formulas.second_moment_gradients: second_moment_gradients,
    formulas.likelihood_terms: likelihood_terms,
    formulas.likelihood_terms_gradients: likelihood_terms_gradients,
}
