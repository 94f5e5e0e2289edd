"""A 64-byte vector type for Numba, which LLVM lowers to whatever registers the CPU has.

Numba's own vectoriser will not keep a short dot product's accumulators in registers; with
explicit vectors the loops in `lanes.py` do. Loads and stores are unchecked, and index the flat
data of a contiguous array.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

VECTOR_BYTES = 64
_FUSED = ("contract",)  # lets a product and a sum become one instruction, and nothing more


class Vector(types.Type):
    """The Numba type of one vector of floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _repeat(context: Any, builder: Any, vector: Vector, scalar: Any) -> Any:
    empty = ir.Constant(context.get_value_type(vector), None)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
    return builder.shuffle_vector(first, empty, everywhere)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that starts at `index`."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = context.get_value_type(vector)
        address = builder.bitcast(_address(context, builder, array, *values), kind.as_pointer())
        return builder.load(address, align=1, typ=kind)

    return vector(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from `index` on."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        address = _address(context, builder, array, *values[:2])
        builder.store(values[2], builder.bitcast(address, values[2].type.as_pointer()), align=1)

    return types.none(array, types.intp, vector), generate


@intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """The element at `index`, in every lane."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        scalar = builder.load(_address(context, builder, array, *values))
        return _repeat(context, builder, vector, scalar)

    return vector(array, types.intp), generate


@intrinsic
def constant(_: Any, array: Any, value: Any) -> Any:
    """A number in every lane, in the precision of `array`."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _repeat(context, builder, vector, values[1])

    return vector(array, array.dtype), generate


def _define(function: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=_FUSED)

        return left(left, right), generate

    @overload(function, strict=False)
    def _for_vectors(left: Any, right: Any) -> Any:
        if isinstance(left, Vector) and left == right:
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
