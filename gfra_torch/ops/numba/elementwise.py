"""`formulas` over flat arrays, each in one pass over memory."""

from collections.abc import Callable

from gfra_torch.ops import formulas
from gfra_torch.ops.numba.caching import entry_point, small_entry_point
from gfra_torch.ops.numba.simd import Array


@small_entry_point
def _second_moment(variance: Array, s: Array, energy: Array, moment: Array, antennas: int) -> None:
    for i in range(len(s)):
        moment[i] = formulas.second_moment(variance[i], s[i], energy[i], antennas)


@small_entry_point
def _second_moment_gradients(
    variance: Array,
    s: Array,
    energy: Array,
    moment_bar: Array,
    variance_bar: Array,
    s_bar: Array,
    energy_bar: Array,
    antennas: int,
) -> None:
    for i in range(len(s)):
        variance_bar[i], s_bar[i], energy_bar[i] = formulas.second_moment_gradients(
            variance[i], s[i], energy[i], moment_bar[i], antennas
        )


@small_entry_point
def _likelihood_terms(
    variance: Array, s: Array, energy: Array, snr: Array, fit: Array, spread: Array
) -> None:
    for i in range(len(s)):
        fit[i], spread[i] = formulas.likelihood_terms(variance[i], s[i], energy[i], snr[i])


@small_entry_point
def _likelihood_terms_gradients(
    variance: Array,
    s: Array,
    energy: Array,
    snr: Array,
    fit_bar: Array,
    spread_bar: Array,
    variance_bar: Array,
    s_bar: Array,
    energy_bar: Array,
    snr_bar: Array,
) -> None:
    for i in range(len(s)):
        variance_bar[i], s_bar[i], energy_bar[i], snr_bar[i] = formulas.likelihood_terms_gradients(
            variance[i], s[i], energy[i], snr[i], fit_bar[i], spread_bar[i]
        )


#: Each takes its formula's tensors, then room for the results, and then its numbers.
LOOPS: dict[object, Callable[..., None]] = {
    formulas.second_moment: _second_moment,
    formulas.second_moment_gradients: _second_moment_gradients,
    formulas.likelihood_terms: _likelihood_terms,
    formulas.likelihood_terms_gradients: _likelihood_terms_gradients,
}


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
