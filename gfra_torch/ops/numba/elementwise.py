"""`formulas` over [problem, column], each in one pass over memory."""

from gfra_torch.ops import formulas
from gfra_torch.ops.numba.caching import entry_point
from gfra_torch.ops.numba.simd import Array


@entry_point
def second_moment(
    variance: Array, precision: Array, energy: Array, out: Array, antennas: int
) -> None:
    for i in range(len(out)):
        for m in range(out.shape[1]):
            out[i, m] = formulas.second_moment(
                variance[i, m], precision[i, m], energy[i, m], antennas
            )


@entry_point
def likelihood_terms(
    variance: Array, precision: Array, energy: Array, snr: Array, fit: Array, spread: Array
) -> None:
    for i in range(len(fit)):
        for m in range(fit.shape[1]):
            fit[i, m], spread[i, m] = formulas.likelihood_terms(
                variance[i, m], precision[i, m], energy[i, m], snr[i, m]
            )


@entry_point
def gamp_input(
    variance: Array,
    information: Array,
    mean: Array,
    pull: Array,
    spread: Array,
    moment: Array,
    damping: float,
) -> None:
    """GAMP's new τx, x (written over `pull`) and second moment, over [problem, part, column]."""
    share = variance.dtype.type(damping)
    for i in range(len(variance)):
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
