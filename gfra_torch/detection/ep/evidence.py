"""Evidence fusion: the gains are the channels' prior, and the APs add likelihood ratios."""

import torch
from torch import Tensor, nn

from gfra_torch.channel.basis_expansion import warn_of_misfit
from gfra_torch.core.base_module import held, require_not
from gfra_torch.core.errors import plain_numbers, require, require_count, require_number
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.detection.activity_prior import probabilities
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.decision import Decision
from gfra_torch.detection.ep.ap_fit import ApFit
from gfra_torch.detection.ep.evidence_fusion import ConsensusFusion, EvidenceFusion, MasterFusion
from gfra_torch.detection.ep.fastest_rounds import run_fastest
from gfra_torch.detection.ep.rounds import Loop, Outcome
from gfra_torch.detection.ep.schedule import Schedule
from gfra_torch.detection.inference import Inference, combined
from gfra_torch.detection.posterior.gamp import GampKernel
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.priors.channel_prior import ChannelPrior, checked_parts
from gfra_torch.detection.priors.flat_prior import FlatPrior
from gfra_torch.detection.priors.mode_details import mode_details
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import Windows

_SCHEDULE = Schedule(silent_below=-7.0, full_rounds=0, look_every=5, annealing_start=0.05)
# At a fixed depth, a window's doubt is measured against its senders plus this many.
_SPARE_SENDERS = 10


class Evidence(Receiver, builtin=True):
    """Activity probabilities π from all APs' likelihood ratios, in the manner of expectation
    propagation. It needs absolute gains. A UE's score is its log-odds of being active.

        γ = π·ρ/(1 + (1−π)·ρs')                                       at each AP, with the last s'
        λ = ρ‖q'‖²/(1 + ρs') − Nr·ln(1 + ρs')
        x = Σ λ + ln(ε/(1−ε)) − ln(offsets of the UE)                 fused
        π ← (1−step)·π + step·softmax over {silent: 0, each offset: x}
        ε ← (Σπ + 1)/(N + 2)

    A prime leaves the column itself out of C. With this γ, a Gaussian row has the posterior mean of
    one that is CN(0, ρ·I) with probability π and else 0. With the plain γ = π·ρ, an unlikely column
    at a strong link takes much of its neighbours' signal. With a tolerance, it has a `Schedule`.

    Args:
        kernel, fusion, decision: The steps.
        channel_prior: A `ChannelPrior`; by default, flat channels.
        num_iterations: The most rounds, or an unfolded network's layers.
        tolerance: A window stops once no π has moved by this much; 0 runs every round in full.
        step: The damping: the share of each new π. Pass a `Constant` for one value a layer.
        matching: Scales the (1−π)·ρs' in γ; 0 gives γ = π·ρ. It may be a `Constant` too.
        start_rate: The activity rate ε of the first round.
        gradient_checkpointing: Save memory in training by running each layer twice.
        threshold: On the log-odds. 0 reports a UE that is more likely active than not.

    Attributes:
        fallback: A receiver that takes over the windows that this one leaves unsettled, or None.
        doubt, adaptation, ap_fit, log_factors, heat, cooling: Parts that only `Robust` fills in.
    """

    takes_links = True

    @plain_numbers
    def __init__(
        self,
        *,
        kernel: nn.Module | None = None,
        fusion: nn.Module | None = None,
        decision: nn.Module | None = None,
        num_iterations: int = 60,
        tolerance: float = 0.01,
        step: float | Constant = 0.5,
        matching: float | Constant = 1.0,
        start_rate: float = 0.1,
        gradient_checkpointing: bool = False,
        threshold: float = 0.0,
        channel_prior: ChannelPrior | None = None,
    ) -> None:
        super().__init__(Decision(log_odds=True) if decision is None else decision, threshold)
        require_count("num_iterations", num_iterations)
        require_number("tolerance", tolerance, 0)
        require_number("start_rate", start_rate, 0, 1, strict=True)
        if not isinstance(step, Constant):
            require_number("step", step, 0, 1, strict=True)
            step = Constant(step, below=1.0)
        if not isinstance(matching, Constant):
            require_number("matching", matching, 0)
            matching = Constant(matching)
        require(
            channel_prior is None or ChannelPrior in type(channel_prior).__mro__,
            f"channel_prior must be of a subclass of gfra.ChannelPrior, got {channel_prior!r}",
        )
        require_not("kernel", kernel, (GampKernel,), "evidence or robust; it is vb's")
        require_not(
            "fusion", fusion, (MasterFusion, ConsensusFusion), "evidence or robust; it is vb's"
        )
        self.kernel = held(Kernel() if kernel is None else kernel)
        self.fusion = held(EvidenceFusion() if fusion is None else fusion)
        self.channel_prior: ChannelPrior = FlatPrior() if channel_prior is None else channel_prior
        self.step = step
        self.matching = matching
        self.start_rate = Constant(start_rate, below=1.0)
        self.doubt: nn.Module | None = None
        self.adaptation: nn.Module | None = None
        self.ap_fit: ApFit | None = None
        self.log_factors: Constant | None = None
        self.heat: Constant | None = None
        self.cooling: Constant | None = None
        self.num_iterations = num_iterations
        self.tolerance = tolerance
        self.gradient_checkpointing = gradient_checkpointing
        self.schedule = _SCHEDULE if tolerance else Schedule()
        self.fallback: Evidence | None = None

    def set_fallback(self, receiver: "Evidence | None") -> None:
        """Not as a submodule: it has nothing learned, and stays out of the `state_dict`."""
        object.__setattr__(self, "fallback", receiver)

    def models_delays(self) -> bool:
        return self.channel_prior.expected is not None

    def informed(self, observation: Observation) -> Observation:
        return self.channel_prior.informed(observation)

    def for_kernel(self, windows: Windows) -> Windows:
        """The windows with the channel prior's modes as their dictionary."""
        return windows.on_modes(self.channel_prior.basis(windows).dictionary)

    def forward(self, observation: Observation) -> Estimate:
        require_observation(observation)
        informed = self.informed(observation)
        return super().forward(informed).renormalised(informed, observation)

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        loop = self._loop(windows)
        recompute = self if self.gradient_checkpointing else None
        outcome = run_fastest(loop, windows, recompute)
        converged = self._converged(windows, outcome)
        found = Inference(outcome.log_odds, outcome.mean, converged, outcome.mode_mean)
        if self.fallback is None or not len(again := (~converged).nonzero()[:, 0]):
            return found
        some = windows.select(again)
        better = Inference.checked(self.fallback.to(again.device).infer(some), some, "fallback")
        return combined(lambda both: both[0].index_put((again,), both[1]), [found, better])

    def _loop(self, windows: Windows) -> Loop:
        basis, shares = checked_parts(self.channel_prior, windows)
        like = self.step.raw
        layers = torch.arange(self.num_iterations + 1, device=like.device)
        cooling = like.new_full(layers.shape, self.schedule.annealing_decay)
        cooling = cooling if self.cooling is None else self.cooling(layers)
        if self.tolerance:  # a window has the last third of its rounds cold
            cooling = cooling * (3 * layers < 2 * self.num_iterations - 3)
        log_factors = like.new_zeros(2 + self.channel_prior.num_modes)
        log_factors = log_factors if self.log_factors is None else self.log_factors.values()
        return Loop(
            basis=basis,
            shares=shares,
            kernel=self.kernel,
            fusion=self.fusion,
            gain_uncertainty=self.doubt,
            adaptation=self.adaptation,
            ap_fit=self.ap_fit,
            schedule=self.schedule,
            damping=self.step,
            matching=self.matching,
            start_rate=self.start_rate,
            start_factors=log_factors.exp(),
            annealing_start=like.new_full((), self.schedule.annealing_start)
            if self.heat is None
            else self.heat(),
            annealing_decay=cooling,
            num_rounds=self.num_iterations,
            tolerance=self.tolerance,
        )

    def _converged(self, windows: Windows, outcome: Outcome) -> Tensor:
        if self.tolerance:
            return outcome.change < self.tolerance
        by_column = probabilities(windows.codebook, outcome.log_odds.detach())
        belief = windows.codebook.per_ue(by_column, 0).sum(-1)
        doubt = (2 * belief * (1 - belief)).sum(1) + outcome.change
        return doubt < self.schedule.undecided * (belief.sum(1) + _SPARE_SENDERS)

    def _keeps_promise(self) -> bool:
        return super()._keeps_promise() and self.channel_prior.builtin

    def _modes_per_column(self) -> int:
        return self.channel_prior.num_modes if self.models_delays() else 0

    def _details(
        self, observation: Observation, found: Inference, own: Tensor, offset: Tensor
    ) -> dict[str, Tensor]:
        prior = self.channel_prior
        if self._warns and prior.builtin and prior.expected is not None:
            warn_of_misfit(observation.codebook, prior.expected, prior.num_modes)
        return mode_details(prior, observation, found.mode_mean, own, offset)
