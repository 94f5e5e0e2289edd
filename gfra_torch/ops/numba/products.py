"""A matrix, or some of its rows or columns, times vectors that hold one problem in each lane.

Vectors lie in arrays [group, entry·lanes]. Every lane does the same sums in the same order, so a
problem's result does not depend on its neighbours, to the last bit.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.extending import _Intrinsic as Intrinsic
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from gfra_torch.ops.numba.simd import (
    FUSED,
    Array,
    Lowering,
    Values,
    Vector,
    address_of,
    repeated,
    routine,
)

#: Rows at once. The results' array needs room for this many more than there are rows.
SPARE = 8
# Entries summed before the next rows: the matrix's lines and the vectors then stay in cache.
_DEPTH = 40
_AHEAD_BYTES = 64


def _tile(num_rows: int, num_groups: int) -> Intrinsic:
    """Code for a block of results that fits AVX2's registers: twelve running sums at most."""

    @intrinsic
    def tile(
        _: TypingContext,
        matrix: types.Type,
        rows: types.Type,
        steps: types.Type,
        values: types.Type,
        out: types.Type,
        row: types.Type,
        group: types.Type,
        first: types.Type,
        last: types.Type,
    ) -> Lowering:
        vector = Vector(matrix.dtype)

        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, given: Values
        ) -> None:
            kind, index = context.get_value_type(vector), given[5].type
            row, group, first, last = given[5:]

            def at(place: int, offset: ir.Value) -> ir.Value:
                return address_of(context, builder, signature.args[place], given[place], offset)

            def size(place: int, axis: int) -> ir.Value:
                array = context.make_array(signature.args[place])(context, builder, given[place])
                return builder.extract_value(array.shape, axis)

            def vector_at(place: int, g: int, entry: ir.Value) -> ir.Value:
                start = builder.mul(builder.add(group, index(g)), size(place, 1))
                offset = builder.add(start, builder.mul(entry, index(vector.lanes)))
                return builder.bitcast(at(place, offset), kind.as_pointer())

            final, starts, sums = builder.sub(size(1, 0), index(1)), [], {}
            for r in range(num_rows):
                own = builder.add(row, index(r))
                own_or_last = builder.select(builder.icmp_signed("<", own, final), own, final)
                starts.append(at(0, builder.load(at(1, own_or_last))))
                for g in range(num_groups):
                    target = vector_at(4, g, own)
                    so_far = builder.load(target, align=1)
                    begun = builder.select(
                        builder.icmp_signed(">", first, index(0)), so_far, kind(None)
                    )
                    sums[r, g] = cgutils.alloca_once_value(builder, begun), target
            hints, ahead = (
                [cgutils.int32_t(hint) for hint in (0, 3, 1)],
                index(_AHEAD_BYTES * 8 // matrix.dtype.bitwidth),
            )
            prefetch = builder.module.declare_intrinsic(
                "llvm.prefetch",
                [cgutils.voidptr_t],
                ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3]),
            )
            with cgutils.for_range(builder, last, start=first) as loop:
                step = builder.load(at(2, loop.index))
                # The CPU's own prefetcher cannot follow a walk across the matrix's rows.
                builder.call(
                    prefetch,
                    [
                        builder.bitcast(
                            builder.gep(starts[0], [builder.add(step, ahead)]), cgutils.voidptr_t
                        ),
                        *hints,
                    ],
                )
                loaded = [
                    builder.load(vector_at(3, g, loop.index), align=1) for g in range(num_groups)
                ]
                for r in range(num_rows):
                    factor = repeated(
                        context, builder, vector, builder.load(builder.gep(starts[r], [step]))
                    )
                    for g, value in enumerate(loaded):
                        term = builder.fmul(factor, value, flags=FUSED)
                        builder.store(
                            builder.fadd(builder.load(sums[r, g][0]), term, flags=FUSED),
                            sums[r, g][0],
                        )
            for running, target in sums.values():
                builder.store(builder.load(running), target, align=1)

        return types.none(matrix, rows, steps, values, out, *[types.intp] * 4), generate

    return tile


_three_groups, _two_groups, _one_group = _tile(4, 3), _tile(6, 2), _tile(SPARE, 1)


@routine
def multiply(matrix: Array, rows: Array, steps: Array, values: Array, out: Array) -> None:
    """out[r] = Σ_k matrix.flat[rows[r] + steps[k]]·values[k], in every lane of every group."""
    strided = len(steps) > 1 and steps[1] - steps[0] != 1
    depth = _DEPTH if strided else max(1, len(steps))
    for first in range(0, max(1, len(steps)), depth):
        last, group = min(first + depth, len(steps)), 0
        while group < len(values):
            left = len(values) - group
            if left == 1:
                for row in range(0, len(rows), SPARE):
                    _one_group(matrix, rows, steps, values, out, row, group, first, last)
                group += 1
            elif left in (2, 4):
                for row in range(0, len(rows), 6):
                    _two_groups(matrix, rows, steps, values, out, row, group, first, last)
                group += 2
            else:
                for row in range(0, len(rows), 4):
                    _three_groups(matrix, rows, steps, values, out, row, group, first, last)
                group += 3
