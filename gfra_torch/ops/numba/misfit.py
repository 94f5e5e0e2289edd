"""How well each AP's covariance fits in a compiled round: `ApFit`, and the noise's `Adaptation`."""

import math

from gfra_torch.ops import formulas
from gfra_torch.ops.numba.local_posterior import (
    AP_NOISE,
    EXPECTED,
    HEARS,
    IN_USE,
    LEFT_OUT,
    NOISE,
    SCALE,
    SEEN,
    STATED,
    Work,
)
from gfra_torch.ops.numba.simd import (
    Array,
    constant,
    exp,
    lanes_of,
    load,
    log,
    routine,
    store,
    total,
)
from gfra_torch.ops.rounds import ApRules


@routine
def measure(work: Work, rules: ApRules, set_size: int, size: int) -> None:
    """Each AP's ‖C⁻¹Z‖² and its mean, and the scale of its covariance."""
    block = work.block
    num_antennas = len(block.samples)
    lanes = lanes_of(work.terms)
    zero = constant(work.terms, 0)
    for group in range(len(work.noise)):
        noises = work.noise[group]
        trace = zero + size
        seen = explained = zero
        for at in range(0, set_size * (len(work.factors) - 2) * lanes, lanes):
            variance = load(block.variance[group], at)
            trace = trace - variance * load(block.precision[group], at)
            explained = explained + variance * load(block.energy[group], at)
        for antenna in range(num_antennas):
            for at in range(0, 2 * size * lanes, lanes):
                value = load(block.samples[antenna, group], at)
                seen = seen + value * value
        store(noises, SEEN * lanes, seen)
        store(noises, EXPECTED * lanes, formulas.at_least(trace, 1e-12) * num_antennas)
        store(noises, HEARS * lanes, load(noises, IN_USE * lanes))
        if rules.fits_aps:
            level = (seen + explained) / (size * num_antennas)
            log_level = log(formulas.at_least(level, rules.lowest_scale))
            chance = rules.scale_margin**2
            trust = 1 - chance / formulas.at_least(log_level * log_level, chance)
            store(noises, SCALE * lanes, exp(log_level * trust))
            store(work.terms, 0, level)
            for lane in range(lanes):
                noises[HEARS * lanes + lane] *= work.terms[lane] > rules.deaf


@routine
def _lower_median(values: Array) -> float:
    median = math.inf
    for value in values:
        if value < median:
            below = 0
            for other in values:
                below += other <= value
            if 2 * below >= len(values):
                median = value
    return median


@routine
def fit_ap_noise(work: Work, rules: ApRules, num_aps: int) -> None:
    """Move each AP's own factor on its noise, and take what that answers out of its misfit."""
    lanes = lanes_of(work.terms)
    for ap in range(num_aps):
        own = work.noise[ap // lanes, ap % lanes :: lanes]
        share = (own[STATED] + own[LEFT_OUT]) * own[HEARS] / own[NOISE]
        misfit = math.log((own[SEEN] + 1) / (own[EXPECTED] + 1))
        work.ap_levels[ap] = math.log(own[AP_NOISE]) + share * misfit
    usual = max(0.0, _lower_median(work.ap_levels))
    for ap in range(num_aps):
        own = work.noise[ap // lanes, ap % lanes :: lanes]
        wanted = work.ap_levels[ap] - usual - rules.errors / math.sqrt(own[EXPECTED] + 1)
        last = math.log(own[AP_NOISE])
        moved = min(max(last + rules.noise_step * (wanted - last), 0.0), rules.highest_log_noise)
        if moved != last:
            own[SEEN] *= math.exp(min(0.0, last - moved))
            own[AP_NOISE] = math.exp(moved)


@routine
def fit_noise(work: Work) -> None:
    """Add the noise's sums of `Adaptation` to the modes', which `weigh` left in `fits`."""
    lanes = lanes_of(work.terms)
    for noises in work.noise:
        unit = load(noises, HEARS * lanes) / load(noises, NOISE * lanes)
        for place, part in enumerate((STATED, LEFT_OUT)):
            share = unit * load(noises, part * lanes)
            work.fits[0, place] += total(share * load(noises, SEEN * lanes))
            work.fits[1, place] += total(share * load(noises, EXPECTED * lanes))
