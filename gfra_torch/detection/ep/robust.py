"""`Evidence` for signals as they arrive: each column is a few waveforms, and the levels adapt."""

from typing import Annotated

from torch import nn

from gfra_torch.channel.basis_expansion import MAX_MODES
from gfra_torch.channel.delay_statistics import Expectation, Profile, expectation_of
from gfra_torch.core.errors import require, require_flags, require_kind, warn
from gfra_torch.core.options import Limits, NonNegative, checked
from gfra_torch.core.tensors import Numbers
from gfra_torch.detection.channel_prior import ChannelPrior, require_prior
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.delay_prior import DelayPrior
from gfra_torch.detection.ep.adaptation import Adaptation, GainUncertainty
from gfra_torch.detection.ep.ap_fit import ApFit
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.detection.ep.schedule import Schedule

SCHEDULE = Schedule(
    silent_below=-9.0, full_rounds=2, look_every=4, annealing_start=0.1, annealing_decay=0.5
)
# At a fixed depth, only the first and the last layer see all columns.
_UNFOLDED_SCHEDULE = SCHEDULE._replace(full_rounds=0, look_every=10**6)
_ROLL_OFF = 0.25
#: Waveforms for each column, unless it is told otherwise.
NUM_MODES = 4
_GAIN_ERROR_DB = 5.0


class Robust(Evidence):
    """`Evidence` that copes with delays, timing and carrier errors, and wrong gains or noise.

    A (UE, offset) is a few orthonormal waveforms, its modes, and a link's energy falls on them
    by how late it is likely to be. What they leave out counts as noise. A column's λ sums
    its modes, averaged over three scales of the gain. In each window, one factor for each mode and
    two for the noise are fitted along with the senders. An `ApFit` keeps many antennas, or a faulty
    AP, from making it too sure.

    Times are in symbols, and the carrier offset in cycles a symbol. Whatever you leave out gets a
    value that suits most radios. On a grid a symbol is a sample, 1/(subcarriers·spacing) long.

    Args:
        profile: Expect the simulator's profile of this name, at the grid's rate or else 1 MHz.
        delay_spread: Of a link's paths.
        timing_error, carrier_offset: A UE's lie within plus or minus these.
        travel_time: The mean from a UE to its master AP; 0 where all APs stand together.
        link_delays: [ap, ue], each link's delay after the UE's offset, where you know it.
        roll_off: Of the raised-cosine pulse.
        num_modes: Waveforms for each (UE, offset). Time grows in proportion.
        gain_error_db: How far each gain may be off; 0 trusts the gains.
        adapt: Fit the factors; false trusts the noise power, the gains' level and the delays.
        kernel, fusion, decision, doubt, adaptation: The steps.
        num_iterations, tolerance, step, matching, start_rate: As for `Evidence`.
        gradient_checkpointing, threshold, schedule, cooling, fallback: Likewise.
        channel_prior: Your own `ChannelPrior`, in place of all from profile to num_modes.
        fit_aps: Weigh each AP's evidence by its own misfit. By default, as `adapt`.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(profile="urban", num_ues=40, num_active=4).sample(2)
        >>> receiver = gfra.Robust(delay_spread=0.13, timing_error=0.25)
        >>> torch.equal(receiver(batch.observation).active, batch.truth.active)
        True
    """

    @checked
    def __init__(
        self,
        *,
        profile: Profile | None = None,
        delay_spread: float | None = None,
        timing_error: float | None = None,
        carrier_offset: float | None = None,
        travel_time: float | None = None,
        link_delays: Numbers | None = None,
        roll_off: float = _ROLL_OFF,
        num_modes: Annotated[int, Limits(1, MAX_MODES)] = NUM_MODES,
        gain_error_db: NonNegative = _GAIN_ERROR_DB,
        adapt: bool = True,
        kernel: nn.Module | None = None,
        fusion: nn.Module | None = None,
        decision: nn.Module | None = None,
        doubt: nn.Module | None = None,
        adaptation: nn.Module | None = None,
        num_iterations: int = 40,
        tolerance: float = 0.02,
        step: float | Constant = 0.5,
        matching: float | Constant = 1.0,
        start_rate: float = 0.1,
        gradient_checkpointing: bool = False,
        threshold: float = 0.0,
        channel_prior: ChannelPrior | None = None,
        fit_aps: bool | None = None,
        schedule: Schedule | None = None,
        cooling: Constant | None = None,
        fallback: Evidence | None = None,
    ) -> None:
        fit_aps = adapt if fit_aps is None else fit_aps
        require_flags(adapt=adapt, fit_aps=fit_aps)
        expected = expectation_of(
            profile,
            roll_off,
            delay_spread=delay_spread,
            timing_error=timing_error,
            carrier_offset=carrier_offset,
            travel_time=travel_time,
        )
        described = DelayPrior(expected, num_modes, link_delays)
        require(
            channel_prior is None or described == DelayPrior(Expectation(), NUM_MODES),
            "channel_prior describes the delays itself; leave out profile, delay_spread, "
            "timing_error, carrier_offset, travel_time, link_delays, roll_off and num_modes",
        )
        if doubt is not None and gain_error_db != _GAIN_ERROR_DB:
            warn("gain_error_db has no effect with your own doubt")
        if adaptation is not None and not adapt:
            warn("adapt has no effect with your own adaptation")
        prior = described if channel_prior is None else channel_prior
        require_prior(prior)
        schedule = schedule or (SCHEDULE if tolerance else _UNFOLDED_SCHEDULE)
        require_kind(Schedule, schedule=schedule)
        if doubt is None and gain_error_db:
            doubt = GainUncertainty(gain_error_db)
        if adaptation is None and adapt:
            adaptation = Adaptation(prior.num_modes)
        super().__init__(
            channel_prior=prior,
            kernel=kernel,
            fusion=fusion,
            decision=decision,
            doubt=doubt,
            adaptation=adaptation,
            ap_fit=ApFit() if fit_aps else None,
            schedule=schedule,
            log_factors=Constant(0.0, 2 + prior.num_modes),
            heat=_trainable(schedule.annealing_start, below=4.0),
            cooling=cooling or _trainable(schedule.annealing_decay, below=2.0),
            fallback=fallback,
            num_iterations=num_iterations,
            tolerance=tolerance,
            step=step,
            matching=matching,
            start_rate=start_rate,
            gradient_checkpointing=gradient_checkpointing,
            threshold=threshold,
        )
        self.num_modes = prior.num_modes


def _trainable(value: float, below: float) -> Constant | None:
    """A bounded constant cannot be 0, which is then left to the schedule."""
    return Constant(value, below=below) if value else None
