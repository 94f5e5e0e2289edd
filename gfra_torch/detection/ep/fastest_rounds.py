"""Running a `Loop` in the fastest way that its parts allow: at best, in one compiled call."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import are_builtin, parts_of, weights_of
from gfra_torch.core.estimate import Compiled
from gfra_torch.detection.activity_prior import prior_terms
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.ep import adaptation, ap_fit, schedule
from gfra_torch.detection.ep.adaptation import Adaptation, GainUncertainty
from gfra_torch.detection.ep.evidence_fusion import EvidenceFusion, faintness
from gfra_torch.detection.ep.rounds import Loop, Outcome, run_rounds
from gfra_torch.detection.posterior import active_set
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.posterior.portable import table_fits
from gfra_torch.detection.windows import Windows
from gfra_torch.runtime.backend import are_plain

if TYPE_CHECKING:
    from gfra_torch.ops.numba.fused_rounds import ApRules, Constants, Rules

    Settings = tuple[Constants, Rules, ApRules]

_MOST_KEPT = 16


def run_fastest(loop: Loop, windows: Windows, recompute: nn.Module | None) -> Outcome:
    """What `run_rounds` returns. Only built-in modules are known to keep to the active set."""
    kernel = loop.kernel
    fusion = loop.fusion
    uncertainty = loop.gain_uncertainty
    adapts = loop.adaptation
    if not (
        isinstance(kernel, Kernel)
        and isinstance(fusion, EvidenceFusion)
        and isinstance(uncertainty, GainUncertainty | None)
        and isinstance(adapts, Adaptation | None)
        and kernel.form == "auto"
    ):
        return run_rounds(loop, windows, recompute)
    constants = loop.damping, loop.matching, loop.start_rate, loop.log_factors
    annealing = loop.annealing_start, loop.annealing_decay
    steps = kernel, fusion, uncertainty, adapts, loop.ap_fit, *constants, *annealing
    parts = parts_of(*(step for step in steps if step is not None))
    weights = weights_of(parts)
    given = windows.received, windows.ue_snr, loop.basis.shapes, loop.shares.table
    if not (are_builtin(parts) and are_plain(*given, *weights)):
        return run_rounds(loop, windows, recompute)
    if active_set.suits(windows, loop.basis.dictionary, is_brief=loop.finds_levels):
        return run_rounds(
            dataclasses.replace(loop, kernel=active_set.active_set_posterior), windows, recompute
        )
    found = None
    if (
        (loop.ap_fit is None or windows.num_antennas < ap_fit.MANY_ANTENNAS)
        and windows.links is None
        and not windows.loud
        and table_fits(loop.basis.dictionary)
    ):
        prior = prior_terms(windows)
        settings = partial(_settings, loop, windows, fusion, uncertainty, adapts)
        kept = partial(_kept, _key(loop, windows, parts, weights), windows, settings)
        found = windows.backend.run(
            Compiled.ROUNDS, partial(_run, loop, windows, prior, kept), prior
        )
    return found or run_rounds(loop, windows, recompute)


def _key(
    loop: Loop, windows: Windows, parts: Sequence[nn.Module], weights: list[Tensor]
) -> tuple[object, ...]:
    """All that `_settings` reads. It goes by the weights' values, however they were changed."""
    forms = [
        (part.below, part.raw.shape) if isinstance(part, Constant) else type(part) for part in parts
    ]
    optional = loop.log_factors, loop.annealing_start, loop.annealing_decay
    sizes = loop.num_rounds, loop.num_modes, windows.num_antennas, windows.received.dtype
    if isinstance(law := loop.gain_uncertainty, GainUncertainty) and law.finds_levels:
        weights = [each.double() for each in (*weights, *law.scales(0))]
    values = torch.cat(weights).numpy(force=True).tobytes()
    return (
        values,
        *forms,
        *(part is None for part in optional),
        *sizes,
        loop.schedule,
        loop.tolerance,
    )


def _kept(key: Hashable, windows: Windows, build: Callable[[], "Settings"]) -> "Settings":
    """Working the settings out takes as long as half a window, so the pilots keep a few."""
    kept: dict[Hashable, Settings] = windows.codebook.derived("settings of the rounds", dict)
    if (found := kept.get(key)) is None:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        found = kept[key] = build()
    return found


def _settings(
    loop: Loop,
    windows: Windows,
    fusion: EvidenceFusion,
    uncertainty: GainUncertainty | None,
    adapts: Adaptation | None,
) -> "Settings":
    from gfra_torch.ops.numba import fused_rounds as rounds
    from gfra_torch.ops.numba.tuned import array

    length, num_antennas = windows.received.shape[2:]
    # The constants of each round, and of the last pass after them.
    layers = torch.arange(loop.num_rounds + 1, device="cpu")
    zeros = torch.zeros(len(layers), 1, device="cpu")
    start_factors = loop.start_factors()
    annealing_start, annealing_decay = loop.annealing()
    tilts = fusion.tilts(layers)
    scales, log_weights = (zeros + 1, zeros) if uncertainty is None else uncertainty.scales(layers)
    steps, drifts = (zeros * start_factors,) * 2 if adapts is None else adapts.rule(layers)
    constants = rounds.Constants(
        damping=loop.damping(layers),
        matching=loop.matching((layers - 1).clamp_min(0)),
        annealing_decay=annealing_decay,
        fusion_scale=fusion.log_scale(layers).exp(),
        fusion_bias=fusion.bias(layers),
        tilt=zeros[:, 0] if tilts is None else tilts,
        scales=scales,
        log_weights=log_weights,
        adaptation_steps=steps,
        drifts=drifts,
        start_factors=start_factors,
    )
    lowest_noise, lowest_left_out, lowest_mode = adaptation.LOWEST
    rules = rounds.Rules(
        tolerance=loop.tolerance,
        start_rate=float(loop.start_rate()),
        annealing_start=float(annealing_start),
        silent_below=loop.schedule.silent_below,
        full_rounds=loop.schedule.full_rounds,
        look_every=loop.schedule.look_every,
        believed=schedule.BELIEVED,
        calm=schedule.CALM,
        haste=schedule.HASTE,
        rounding=schedule.ROUNDING * windows.epsilon,
        lowest_noise=lowest_noise,
        lowest_left_out=lowest_left_out,
        lowest_mode=lowest_mode,
        highest=adaptation.HIGHEST,
        adapts=adapts is not None,
        finds_levels=loop.finds_levels,
    )
    ap_rules = rounds.ApRules(
        fits_aps=loop.ap_fit is not None,
        errors=ap_fit.ERRORS,
        scale_margin=ap_fit.scale_margin(length, num_antennas),
        lowest_scale=ap_fit.LOWEST_SCALE,
        deaf=ap_fit.DEAF,
        noise_step=ap_fit.NOISE_STEP,
        highest_log_noise=ap_fit.HIGHEST_LOG_NOISE,
    )
    return (
        rounds.Constants._make(array(values.double()).copy() for values in constants),
        rounds.Rules._make(map(float, rules)),
        rounds.ApRules._make(map(float, ap_rules)),
    )


def _run(
    loop: Loop, windows: Windows, prior: tuple[Tensor, Tensor], settings: Callable[[], "Settings"]
) -> Outcome:
    from gfra_torch.ops.numba import fused_rounds as rounds
    from gfra_torch.ops.numba.tuned import array

    constants, rules, ap_rules = settings()
    dictionary = loop.basis.dictionary
    pilots = rounds.Pilots(
        table=array(dictionary.padded_table),
        interleaved=array(dictionary.interleaved_form),
        shares=array(loop.shares.table),
        flat=array(loop.basis.overlap),
        column_ue=array(windows.codebook.column_ue),
    )
    snr = array(windows.ue_snr)
    given = rounds.Given(
        received=array(windows.received),
        snr=snr,
        classes=array(loop.shares.classes),
        faintness=array(faintness(windows))
        if np.count_nonzero(constants.tilt)
        else snr,  # or it has no say
        fixed_prior=array(prior[0]),
        common=array(prior[1]),
    )
    batch, num_aps, _, num_antennas, _ = given.received.shape
    rows = batch, num_aps, windows.codebook.num_columns
    kept_modes = 0 if loop.basis.is_flat else loop.num_modes
    mean = windows.received.new_zeros(*rows, num_antennas)
    mode_mean = windows.received.new_zeros(*rows, kept_modes, num_antennas)
    log_odds = np.empty(given.fixed_prior.shape, snr.dtype)
    change = np.empty(batch, snr.dtype)
    noise, ap_noise = np.empty((2, batch, num_aps), snr.dtype)
    factors = np.empty((batch, 2 + loop.num_modes), snr.dtype)
    gain_factor = np.ones(rows, snr.dtype)
    means = array(mean), array(mode_mean)
    found = rounds.Found(log_odds, change, *means, noise, ap_noise, factors, gain_factor)
    rounds.run_rounds(pilots, constants, rules, ap_rules, given, found)
    return Outcome(
        torch.from_numpy(log_odds),
        torch.from_numpy(change),
        mean,
        mode_mean if kept_modes else None,
        torch.from_numpy(noise),
        torch.from_numpy(ap_noise),
        torch.from_numpy(factors),
        torch.from_numpy(gain_factor),
    )
