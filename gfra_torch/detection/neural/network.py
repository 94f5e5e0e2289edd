"""`Robust`, and then a network that infers the delays which this window's links have."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import is_ours
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.links import own_columns
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import TINY, along
from gfra_torch.detection.channel_prior import ChannelPrior, mode_details
from gfra_torch.detection.decision import Decision
from gfra_torch.detection.delay_prior import DelayPrior
from gfra_torch.detection.ep.fitted_links import FittedLinks
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.ep.rounds import Loop, Outcome
from gfra_torch.detection.guard import handed_over, regret
from gfra_torch.detection.inference import Inference
from gfra_torch.detection.iteration import advanced
from gfra_torch.detection.neural.layer import WIDTH, Layer
from gfra_torch.detection.neural.path_grid import CARRIERS, WIDE_CARRIERS, Grid, tap_powers
from gfra_torch.detection.neural.refinement import Refinement, State
from gfra_torch.detection.posterior.block_covariance import BlockPosterior, Shapes
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.backend import Task

#: A column that `robust` gives lower log-odds is silent, and gets no second look.
SILENT = -5.0
# Of gains that are right, `robust` fits about this share: its doubtful columns take the rest.
_FITTED_SHARE = 0.75
# That share counts as much as this many clear links.
_PRIOR_LINKS = 0.3
# The layers fit more than `robust` does, so they must win this many nats for each sender.
_MARGIN = 0.25
# Their decisions may cost this much by `robust`'s own odds for each of its senders, and in all.
_REGRET_PER_SENDER, _MOST_REGRET = 0.2, 3.0
# Channels are flat where no later mode has this share of the first one's factor. The layers then
# have no delays to infer, and may overturn only what `robust` left open.
_FLAT, _FLAT_REGRET = 1 / 3, 0.5

# A decoder's prior is this much of the inferred one, as it may yet move a sender's offset.
_TRUST = 0.8
# On a CPU, chunks are this many times smaller than they might be, so that they stay in its cache.
_CACHED = 4
_NUM_MODES = 6


class Guard(NamedTuple):
    """The front's fit to some windows.

    Attributes:
        answer, shapes: What it found, and its modes [column, mode, symbol].
        noise, gain: [batch, ap] and [batch], the factors on the stated noise power and gains.
        to_beat: [batch], the log-likelihood that the layers' model must reach.
        is_flat: [batch], bool: it found the channels far flatter than it expected.
    """

    answer: Inference
    shapes: Tensor
    noise: Tensor
    gain: Tensor
    to_beat: Tensor
    is_flat: Tensor

    @classmethod
    def of(cls, windows: Windows, answer: Inference, loop: Loop, outcome: Outcome) -> "Guard":
        """From where its rounds ended."""
        links = FittedLinks.of(loop, windows, outcome, SILENT)
        snr = links.candidates.of_links(windows.snr)
        weight = links.belief / (snr + windows.energy + TINY)
        fitted, stated = ((weight * each).sum((1, 2)) for each in (links.variances.sum(-1), snr))
        gain = (fitted / _FITTED_SHARE + _PRIOR_LINKS) / (stated + _PRIOR_LINKS)
        noise = outcome.factors[:, :1] * outcome.ap_noise
        held = links.variances * (links.belief / links.noise[..., None])[..., None]
        posterior = BlockPosterior.of(
            windows.in_noise(links.noise).received,
            Shapes(links.shapes, links.shapes),
            held.diag_embed().to(links.shapes),
        )
        senders = links.belief.amax(1).sum(1)
        to_beat = posterior.log_likelihood(links.noise / noise) + _MARGIN * senders
        first, later = outcome.factors[:, 2:3], outcome.factors[:, 3:]
        is_flat = (later < _FLAT * first).all(1) & (loop.num_modes > 1)
        return cls(answer, loop.basis.shapes, noise, gain, to_beat.detach(), is_flat)

    def levelled(self, windows: Windows) -> Windows:
        """The windows in the fitted noise, with the fitted gains."""
        return windows.with_snr(windows.ue_snr * self.gain[:, None, None]).in_noise(self.noise)

    def accepts(
        self, windows: Windows, decision: nn.Module, log_odds: Tensor, fit: Tensor
    ) -> Tensor:
        """[batch], bool: the layers' log-likelihood `fit` beats the front's, and their decisions
        overturn few of its own. The front's answer is a fixed point, and so is itself the check."""
        score = windows.codebook.per_ue(self.answer[0].detach()).logsumexp(-1)
        allowed = (_REGRET_PER_SENDER * (score > 0).sum(1)).clamp_max(_MOST_REGRET)
        allowed = allowed.clamp_max(_FLAT_REGRET).where(self.is_flat, allowed)
        is_near = regret(windows, score.sigmoid(), decision, log_odds) <= allowed
        return is_near & (fit >= self.to_beat)

    def on_modes(self, windows: Windows, shapes: Tensor, like: Inference) -> Inference:
        """The front's answer in the form of the layers', whose modes are `shapes`."""
        first = self.answer
        rows = first[1][:, :, :, None] if first.mode_mean is None else first.mode_mean
        change = shapes.conj() @ self.shapes.mT
        change = change if windows.columns is None else change[windows.columns]
        assert like.tap_shares is not None
        return Inference(
            *first,
            first.settled,
            change @ rows,
            first.compiled,
            tap_shares=torch.zeros_like(like.tap_shares),
            covariance_trust=first.covariance_trust,
        )


class Neural(Receiver):
    """`Robust` averages over all the delays that a link might have, where this window's link has
    one. These layers infer it for the likeliest columns, and score those again.

    Args:
        num_layers: Each takes the exact posterior, and then a learned step on its priors.
        shared: All layers have the same weights.
        channel_prior, kernel: Of the front. The layers start from its log-odds, and from any gains,
            noise power and activity that the prior knows. They infer the delays anew.
        guarded: The layers start from the noise and the gains' level that the front has fitted,
            look only at columns that it leaves in doubt, and allow for larger carrier offsets.
            Out of training, a window keeps the front's answer if they explain it worse, or if they
            overturn many of the front's decisions.

    Attributes:
        front: The fixed receiver that chooses the candidates. Nothing in it is trained.
        num_iterations: How many of the layers run.
        num_modes: Waveforms for each column. No weight depends on it.
    """

    takes_links = uses_covariance = True
    _guarded = False
    _falls_back = True
    _sized_by = ("num_antennas", "window_length")

    def __init__(
        self,
        num_layers: int,
        shared: bool = False,
        *,
        channel_prior: ChannelPrior | None = None,
        kernel: nn.Module | None = None,
        decision: nn.Module | None = None,
        gradient_checkpointing: bool = False,
        guarded: bool = False,
    ) -> None:
        super().__init__(Decision(log_odds=True) if decision is None else decision)
        generator = torch.Generator().manual_seed(0)
        self.front = Robust(channel_prior=channel_prior, kernel=kernel)
        self.layers = nn.ModuleList(Layer(generator) for _ in range(1 if shared else num_layers))
        self.num_iterations = num_layers
        self.num_modes = _NUM_MODES
        self.gradient_checkpointing = gradient_checkpointing
        self._guarded = guarded

    @property
    def channel_prior(self) -> ChannelPrior:
        """The front's."""
        return self.front.channel_prior

    @property
    def kernel(self) -> nn.Module:
        """The front's."""
        return self.front.kernel

    def models_delays(self) -> bool:
        return True

    def informed(self, observation: Observation) -> Observation:
        return self.front.informed(observation)

    def forward(self, observation: Observation) -> Estimate:
        return self._informed_estimate(observation)

    def infer(self, windows: Windows) -> Inference:
        refinement, states, first, guard = self._refined(windows)
        candidates = refinement.candidates
        rows, fit = refinement.ending(states[-1])
        if guard is not None:
            rows = rows * guard.noise.sqrt()[..., None, None, None]
        basis = self._prior(windows).basis(windows)
        overlap = basis.overlap[candidates.to_aps(candidates.columns)]
        mean = (rows * overlap[..., None]).sum(3)
        profile = states[-1].profile.detach().exp()
        taps = profile @ tap_powers(windows.codebook).to(profile)
        mean, rows, taps = (
            candidates.by_column(x, windows.num_columns) for x in (mean, rows, taps)
        )
        log_odds, trust = refinement.log_odds(states[-1]), first.covariance_trust
        found = Inference(
            log_odds, mean, first.settled, rows, first.compiled, taps, covariance_trust=trust
        )
        if guard is None or self.training or not self._falls_back:
            return found
        worse = (~guard.accepts(windows, self.decision, log_odds, fit)).nonzero()[:, 0]
        if not len(worse):
            return found
        fixed = guard.on_modes(windows, basis.shapes, found).mapped(lambda values: values[worse])
        return handed_over(windows, found, self.decision, worse, fixed, self.front.decision)

    def refined(self, windows: Windows) -> tuple[Refinement, list[State], Tensor | None]:
        """The work on some windows, its state at the start and after each layer, and whether the
        front settled."""
        refinement, states, first, _ = self._refined(windows)
        return refinement, states, first.settled

    def _refined(self, windows: Windows) -> tuple[Refinement, list[State], Inference, Guard | None]:
        guard = None
        if self._guarded:
            guard = Guard.of(windows, *self.front._fitted(windows))
            first, windows = guard.answer, guard.levelled(windows)
        else:
            first = Inference.checked(self.front.infer(windows), windows, "front")
        reach = (-torch.inf, CARRIERS) if guard is None else (SILENT, WIDE_CARRIERS)
        refinement = Refinement(windows, first[0], self.num_modes, first.covariance_trust, *reach)

        def step(_: Windows, state: State, layer: int) -> State:
            own = self.layers[min(layer, len(self.layers) - 1)]
            assert isinstance(own, Layer)
            return refinement.advanced(own, state)

        states = [refinement.start()]
        recompute = self if self.gradient_checkpointing else None
        for layer in range(self.num_iterations):
            states.append(advanced(step, windows, states[-1], layer, recompute))
        return refinement, states, first, guard

    def _has_guard(self) -> bool:
        return self._guarded and self._falls_back

    def _prior(self, windows: Windows | Observation) -> DelayPrior:
        return DelayPrior(Grid.of(windows.codebook).expected, self.num_modes)

    def _takes_square_root(self) -> bool:
        return is_ours(type(self).infer) and self.front._takes_square_root()

    def _task(self, observation: Observation, parts: Sequence[nn.Module]) -> Task:
        return self.front._task(observation, parts)  # the layers are PyTorch's in any case

    def _sizes(self, observation: Observation) -> tuple[int, int]:
        width, numbers = super()._sizes(observation)
        _, num_aps, length, _ = observation.received.shape
        links = num_aps * min(width, 2 * length)  # at a load of about one sender a symbol
        own = links * (8 * self.num_modes * length + 12 * WIDTH)
        return width, max(numbers, own * (_CACHED if observation.device.type == "cpu" else 1))

    def _modes_per_column(self) -> int:
        return self.num_modes

    def _details(
        self, observation: Observation, found: Inference, offset: Tensor
    ) -> dict[str, Tensor]:
        if self._warns:
            self.front._warn_of_misfit(observation, found)
        more = mode_details(self._prior(observation), observation, found.mode_mean, offset)
        if found.tap_shares is not None:
            own = own_columns(observation.codebook, observation.links, found[1].shape[2], offset)
            usual = more["tap_shares"]
            inferred = along(found.tap_shares, own)
            trust = _TRUST * inferred.any(-1, keepdim=True).to(usual)
            more["tap_shares"] = usual.lerp(inferred, trust)
        return more
