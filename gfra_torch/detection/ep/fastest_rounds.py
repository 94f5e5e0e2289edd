"""Running a `Loop` in the fastest way that its parts allow: at best, in one compiled call."""

import dataclasses
from functools import partial

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import is_builtin, weights_of
from gfra_torch.core.estimate import Compiled
from gfra_torch.detection.activity_prior import prior_terms
from gfra_torch.detection.ep import adaptation, ap_fit, schedule
from gfra_torch.detection.ep.adaptation import Adaptation, GainUncertainty
from gfra_torch.detection.ep.evidence_fusion import EvidenceFusion, faintness
from gfra_torch.detection.ep.rounds import Loop, Outcome, run_rounds
from gfra_torch.detection.posterior import active_set
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.posterior.portable import table_fits
from gfra_torch.detection.windows import Windows
from gfra_torch.runtime.backend import are_plain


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
    parts = [step for step in steps if step is not None]
    weights = [weight for part in parts for weight in weights_of(part)]
    given = windows.received, windows.ue_snr, loop.basis.shapes, loop.shares.table
    if not (all(map(is_builtin, parts)) and are_plain(*given, *weights)):
        return run_rounds(loop, windows, recompute)
    if active_set.suits(windows, loop.basis.dictionary):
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
        settle = partial(_settle, loop, windows, prior, fusion, uncertainty, adapts)
        found = windows.backend.run(Compiled.ROUNDS, settle, prior)
    return found or run_rounds(loop, windows, recompute)


def _settle(
    loop: Loop,
    windows: Windows,
    prior: tuple[Tensor, Tensor],
    fusion: EvidenceFusion,
    uncertainty: GainUncertainty | None,
    adapts: Adaptation | None,
) -> Outcome:
    from gfra_torch.detection.compiled import fused_rounds as rounds
    from gfra_torch.detection.compiled.tuned import array

    received = windows.received
    snr = windows.ue_snr
    dictionary = loop.basis.dictionary
    batch, num_aps, length, num_antennas = received.shape
    count = windows.codebook.num_columns
    kept_modes = 0 if loop.basis.is_flat else loop.num_modes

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
    pilots = rounds.Pilots(
        table=dictionary.padded_table,
        interleaved=dictionary.interleaved_form,
        shares=loop.shares.table,
        flat=loop.basis.overlap,
        column_ue=windows.codebook.column_ue,
    )
    given = rounds.Given(
        received=received,
        snr=snr,
        classes=loop.shares.classes,
        faintness=snr if tilts is None else faintness(windows),  # with no tilt, it has no say
        fixed_prior=prior[0],
        common=prior[1],
    )
    found = rounds.Found(
        log_odds=snr.new_empty(batch, count),
        change=snr.new_empty(batch),
        mean=received.new_zeros(batch, num_aps, count, num_antennas),
        mode_mean=received.new_zeros(batch, num_aps, count, kept_modes, num_antennas),
    )
    rounds.run_rounds(
        rounds.Pilots._make(map(array, pilots)),
        rounds.Constants._make(array(values.double()) for values in constants),
        rounds.Rules._make(map(float, rules)),
        rounds.ApRules._make(map(float, ap_rules)),
        rounds.Given._make(map(array, given)),
        rounds.Found._make(map(array, found)),
    )
    mode_mean = found.mode_mean if kept_modes else None
    return Outcome(found.log_odds, found.change, found.mean, mode_mean)
