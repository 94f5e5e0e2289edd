"""A vector type for Numba, as wide as the CPU's registers.

Numba's own vectoriser will not keep a short dot product's accumulators in registers; with
explicit vectors the loops in `lanes.py` do. Loads and stores are unchecked, and index the flat
data of a contiguous array.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, njit, types
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from gfra_torch.ops import formulas

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32
FUSED = ("contract",)  # lets a product and a sum become one instruction, and nothing more
Array: TypeAlias = types.Array
#: A value of the type `Vector`, inside compiled code.
Lanes: TypeAlias = types.Type
Values = Sequence[ir.Value]
#: What an intrinsic returns: its signature, and the function that emits its code.
Lowering = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]]
# Without reference counts: no helper allocates, and counting would cost more than the arithmetic.
inlined = njit(forceinline=True, error_model="numpy", _nrt=False)
routine = njit(error_model="numpy", _nrt=False)


class Vector(types.Type):
    """The Numba type of one vector of floats."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        self.lanes = 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def address_of(
    context: BaseContext,
    builder: ir.IRBuilder,
    array_type: types.Array,
    array: ir.Value,
    index: ir.Value,
) -> ir.Value:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def repeated(
    context: BaseContext, builder: ir.IRBuilder, vector: Vector, scalar: ir.Value
) -> ir.Value:
    empty = ir.Constant(context.get_value_type(vector), None)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
    return builder.shuffle_vector(first, empty, everywhere)


@intrinsic
def lanes_of(_: TypingContext, array: types.Type) -> Lowering:
    """The lanes of an array's vectors, as a constant: from `itemsize`, each use would divide."""

    def generate(context: BaseContext, *_: object) -> ir.Value:
        return context.get_constant(types.intp, Vector(array.dtype).lanes)

    return types.intp(array), generate


@intrinsic
def load(_: TypingContext, array: types.Type, index: types.Type) -> Lowering:
    """The vector that starts at `index`."""
    vector = Vector(array.dtype)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        kind = context.get_value_type(vector)
        address = builder.bitcast(address_of(context, builder, array, *values), kind.as_pointer())
        return builder.load(address, align=1)

    return vector(array, types.intp), generate


@intrinsic
def store(_: TypingContext, array: types.Type, index: types.Type, vector: types.Type) -> Lowering:
    """Write a vector from `index` on."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> None:
        address = address_of(context, builder, array, *values[:2])
        builder.store(values[2], builder.bitcast(address, values[2].type.as_pointer()), align=1)

    return types.none(array, types.intp, vector), generate


@intrinsic
def spread(_: TypingContext, array: types.Type, index: types.Type) -> Lowering:
    """The element at `index`, in every lane."""
    vector = Vector(array.dtype)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        scalar = builder.load(address_of(context, builder, array, *values))
        return repeated(context, builder, vector, scalar)

    return vector(array, types.intp), generate


@intrinsic
def constant(_: TypingContext, array: types.Type, value: types.Type) -> Lowering:
    """A number in every lane, in the precision of `array`."""
    vector = Vector(array.dtype)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        return repeated(context, builder, vector, values[1])

    return vector(array, array.dtype), generate


def _as_vector(
    context: BaseContext, builder: ir.IRBuilder, vector: Vector, kind: types.Type, value: ir.Value
) -> ir.Value:
    if isinstance(kind, Vector):
        return value
    return repeated(context, builder, vector, context.cast(builder, value, kind, vector.dtype))


def _define(function: object, emit: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]) -> None:
    """Give a function of two arguments a meaning for vectors, and for a vector and a number."""

    @intrinsic
    def apply(_: TypingContext, left: types.Type, right: types.Type) -> Lowering:
        vector = left if isinstance(left, Vector) else right

        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
        ) -> ir.Value:
            pairs = zip(signature.args, values, strict=True)
            return emit(builder, *(_as_vector(context, builder, vector, *pair) for pair in pairs))

        return vector(left, right), generate

    @overload(function, strict=False, jit_options={"forceinline": True})
    def _for_vectors(left: types.Type, right: types.Type) -> object:
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, lambda builder, *pair: builder.fadd(*pair, flags=FUSED))
_define(operator.sub, lambda builder, *pair: builder.fsub(*pair, flags=FUSED))
_define(operator.mul, lambda builder, *pair: builder.fmul(*pair, flags=FUSED))
_define(operator.truediv, lambda builder, *pair: builder.fdiv(*pair, flags=FUSED))
_define(
    formulas.at_least, lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), y, x)
)


@intrinsic
def total(_: TypingContext, vector: types.Type) -> Lowering:
    """The sum of the lanes."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        sums, count = values[0], vector.lanes
        while count > 1:
            count //= 2
            halves = [
                ir.Constant(ir.VectorType(ir.IntType(32), count), list(range(first, first + count)))
                for first in (0, count)
            ]
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, half) for half in halves))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return vector.dtype(vector), generate


class _Bits:
    """Constants and polynomials for work on the bits of a vector of floats."""

    def __init__(self, builder: ir.IRBuilder, vector: Vector, value: ir.Value) -> None:
        self.builder, self.floats, self.lanes = builder, value.type, vector.lanes
        self.integers = ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes)
        self.dtype = np.dtype(vector.dtype.name)
        self.mantissa = self.whole(np.finfo(self.dtype).nmant)

    def real(self, value: float) -> ir.Value:
        return ir.Constant(self.floats, [float(value)] * self.lanes)

    def whole(self, value: int) -> ir.Value:
        return ir.Constant(self.integers, [int(value)] * self.lanes)

    def series(self, at: ir.Value, coefficients: list[float]) -> ir.Value:
        result = self.real(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            product = self.builder.fmul(result, at, flags=FUSED)
            result = self.builder.fadd(product, self.real(coefficient), flags=FUSED)
        return result


@intrinsic
def log(_: TypingContext, vector: types.Type) -> Lowering:
    """ln x for positive x = 2ᵉ·m, as e·ln 2 + 2·atanh((m − 1)/(m + 1)) with m near 1."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        bits = _Bits(builder, vector, values[0])
        raw, lowest = builder.bitcast(values[0], bits.integers), bits.dtype.type(0.5**0.5)
        exponent = builder.ashr(
            builder.sub(raw, bits.whole(lowest.view(f"i{lowest.itemsize}"))), bits.mantissa
        )
        rest = builder.bitcast(builder.sub(raw, builder.shl(exponent, bits.mantissa)), bits.floats)
        ratio = builder.fdiv(builder.fsub(rest, bits.real(1)), builder.fadd(rest, bits.real(1)))
        terms = [2 / (2 * k + 1) for k in range(4 if lowest.itemsize == 4 else 10)]
        fraction = builder.fmul(ratio, bits.series(builder.fmul(ratio, ratio), terms))
        whole = builder.sitofp(
            builder.trunc(exponent, ir.VectorType(ir.IntType(32), bits.lanes)), bits.floats
        )
        return builder.fadd(builder.fmul(whole, bits.real(math.log(2))), fraction)

    return vector(vector), generate


@intrinsic
def exp(_: TypingContext, vector: types.Type) -> Lowering:
    """eˣ for x from −80 to 0, as 2ⁿ·eʳ with r near 0."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        bits = _Bits(builder, vector, values[0])
        # Adding this rounds to a whole number, and leaves it in the mantissa's last bits.
        shift = bits.real(1.5 * 2.0 ** np.finfo(bits.dtype).nmant)
        rounded = builder.fadd(builder.fmul(values[0], bits.real(1 / math.log(2))), shift)
        rest = builder.fsub(
            values[0], builder.fmul(builder.fsub(rounded, shift), bits.real(math.log(2)))
        )
        terms = [1 / math.factorial(k) for k in range(7 if bits.dtype.itemsize == 4 else 13)]
        near = builder.bitcast(bits.series(rest, terms), bits.integers)
        scale = builder.shl(builder.bitcast(rounded, bits.integers), bits.mantissa)
        return builder.bitcast(builder.add(near, scale), bits.floats)

    return vector(vector), generate


@njit
def vectors(groups: int, count: int, like: Array) -> Array:
    """[group, count·lanes]: zeroed room, aligned so that no vector straddles two cache lines."""
    size = count * VECTOR_BYTES // like.itemsize
    memory = np.zeros(groups * size + VECTOR_BYTES, like.dtype)
    first = (-np.intp(memory.ctypes.data) % VECTOR_BYTES) // like.itemsize
    return memory[first : first + groups * size].reshape(groups, size)


@overload(formulas.at_least, strict=False)
def _for_numbers(value: types.Type, floor: types.Type) -> object:
    if isinstance(value, Vector) or isinstance(floor, Vector):
        return None
    return lambda value, floor: floor if value < floor else value


@overload(formulas.either, strict=False)
def _for_a_condition(condition: types.Type, first: types.Type, second: types.Type) -> object:
    return lambda condition, first, second: first if condition else second


for _formula in formulas.COMPILED:
    register_jitable(forceinline=True, error_model="numpy")(_formula)
