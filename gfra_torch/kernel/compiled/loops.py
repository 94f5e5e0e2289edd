"""The compiled entry points. Each shares its rows among `num_tasks` threads.

Numba keys its disk cache on this file alone: after editing a file that it imports,
run `make clean`.
"""

from typing import Any

from numba import njit, prange
from numba.extending import overload, register_jitable

from gfra_torch.kernel import formulas
from gfra_torch.kernel.compiled.block import run_blocks
from gfra_torch.kernel.compiled.lanes import Array
from gfra_torch.kernel.compiled.simd import VECTOR_BYTES

for _formula in (
    formulas.unexplained,
    formulas.second_moment,
    formulas.likelihood_terms,
    formulas.gamp_spread,
    formulas.gamp_mean,
):
    register_jitable(forceinline=True, error_model="numpy")(_formula)


@overload(formulas.at_least, strict=False)
def _at_least(value: Any, floor: Any) -> Any:
    return lambda value, floor: floor if value < floor else value


def _entry_point(function: Any) -> Any:
    try:
        return njit(parallel=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # no folder to cache in, as in a read-only container
        return njit(parallel=True, error_model="numpy")(function)


@njit
def _share(count: int, task: int, num_tasks: int) -> tuple[int, int]:
    return count * task // num_tasks, count * (task + 1) // num_tasks


@_entry_point
def posterior(
    num_tasks: int,
    table: Array,
    transposed_table: Array,
    interleaved: Array,
    variance: Array,
    received: Array,
    precision: Array,
    energy: Array,
    solved: Array,
    products_only: bool,
) -> None:
    """`run_blocks` over all problems."""
    lanes = VECTOR_BYTES // table.itemsize
    for task in prange(num_tasks):
        lo, hi = _share((len(variance) + lanes - 1) // lanes, task, num_tasks)
        part = slice(lo * lanes, hi * lanes)
        inputs = table, transposed_table, interleaved, variance[part], received[part]
        run_blocks(inputs, (precision[part], energy[part], solved[part]), products_only)


@_entry_point
def second_moment(
    num_tasks: int, variance: Array, precision: Array, energy: Array, antennas: int, out: Array
) -> None:
    """`formulas.second_moment` over [problem, column]."""
    for task in prange(num_tasks):
        lo, hi = _share(len(out), task, num_tasks)
        for i in range(lo, hi):
            for m in range(out.shape[1]):
                out[i, m] = formulas.second_moment(
                    variance[i, m], precision[i, m], energy[i, m], antennas
                )


@_entry_point
def likelihood_terms(
    num_tasks: int,
    variance: Array,
    precision: Array,
    energy: Array,
    snr: Array,
    fit: Array,
    spread: Array,
) -> None:
    """`formulas.likelihood_terms` over [problem, column]."""
    for task in prange(num_tasks):
        lo, hi = _share(len(fit), task, num_tasks)
        for i in range(lo, hi):
            for m in range(fit.shape[1]):
                fit[i, m], spread[i, m] = formulas.likelihood_terms(
                    variance[i, m], precision[i, m], energy[i, m], snr[i, m]
                )


@_entry_point
def gamp_input(
    num_tasks: int,
    variance: Array,
    information: Array,
    mean: Array,
    pull: Array,
    damping: float,
    spread: Array,
    moment: Array,
) -> None:
    """GAMP's new τx, x (written over `pull`) and second moment, over [problem, part, column]."""
    share = variance.dtype.type(damping)
    for task in prange(num_tasks):
        lo, hi = _share(len(variance), task, num_tasks)
        for i in range(lo, hi):
            for m in range(variance.shape[1]):
                spread[i, m] = formulas.gamp_spread(variance[i, m], information[i, m])
                moment[i, m] = spread[i, m] * (mean.shape[1] // 2)
            for part in range(mean.shape[1]):
                for m in range(variance.shape[1]):
                    value = formulas.gamp_mean(
                        mean[i, part, m], pull[i, part, m], spread[i, m], information[i, m], share
                    )
                    pull[i, part, m] = value
                    moment[i, m] += value * value
