"""References that read the truth."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from gfra_torch.channel.beams import is_white, with_floor
from gfra_torch.core.errors import InputError, require, warn
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.limits import require_memory
from gfra_torch.core.observation import Observation, is_directed
from gfra_torch.core.options import Share, checked
from gfra_torch.core.tensors import along, power
from gfra_torch.core.truth import Batch, Truth, paired
from gfra_torch.detection.activity_prior import CERTAIN, prior_log_odds
from gfra_torch.detection.bounds.paths import (
    evidence_in_space,
    evidence_of_window,
    waveforms_of_window,
)
from gfra_torch.detection.decision import Decision
from gfra_torch.detection.inference import Inference
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.posterior.spatial import SpatialPosterior
from gfra_torch.detection.receiver import Receiver
from gfra_torch.detection.shortlist import Candidates
from gfra_torch.detection.vb.algorithm1 import VariationalBayes
from gfra_torch.detection.windows import Windows
from gfra_torch.ops import formulas
from gfra_torch.ops.backend import Task
from gfra_torch.ops.choice import choose
from gfra_torch.ops.pytorch.forms import covariance_factor
from gfra_torch.runtime.precision import needs_double


def with_true_levels(observation: Observation, truth: Truth) -> Observation:
    """The observation with the true gains, spatial covariance and noise power."""
    informed = observation.with_noise(observation.noise_power * truth.noise_ratio)
    covariance = truth.spatial_covariance
    covariance = observation.spatial_covariance if covariance is None else covariance
    return dataclasses.replace(informed, snr=truth.snr, spatial_covariance=covariance)


class Genie(Receiver):
    """A receiver that is told the active columns, and what `with_true_levels` knows."""

    reads_truth = True
    detects = False
    #: The simulator's stages that it takes to be the built-in ones.
    _assumes: tuple[str, ...] = ()

    def forward(self, observation: Observation, truth: Truth | None = None) -> Estimate:
        """As for any receiver, but with the batch's truth as a second argument."""
        if truth is None:
            raise InputError(
                f"{type(self).__name__} reads the truth, so it runs in simulation only: "
                "call it as receiver(batch.observation, batch.truth)"
            )
        wanted = (len(observation), observation.codebook.num_ues)
        require(truth.offset.shape == wanted, "the truth is not that of this observation")
        if not truth.snr.numel():  # of a recording, whose stated gains must serve
            truth = paired(observation, truth).truth
        require(
            truth.has_offsets and truth.snr.numel(),
            f"{type(self).__name__} needs the senders' offsets in the truth, and gains",
        )
        if self._warns and (own := [x for x in self._assumes if x in (truth.own_stages or ())]):
            warn(
                f"{type(self).__name__} cannot follow your own {' or '.join(own)}, so here it is a "
                "reference and no bound"
            )
        informed = with_true_levels(observation, truth)
        return self._aided(informed, truth).renormalised(informed, observation)

    def _aided(self, observation: Observation, truth: Truth) -> Estimate:
        return self._estimate(observation, observation.codebook.support(truth.offset))

    def _task(self, observation: Observation, parts: Sequence[nn.Module]) -> Task:
        task = super()._task(observation, parts)
        if is_directed(observation) and self.uses_covariance:
            why_not = "a genie with a spatial covariance has no compiled form"
            return task._replace(operation=None, why_not=why_not)
        return task

    def _over_paths(self, observation: Observation, truth: Truth) -> tuple[Windows, list[Batch]]:
        """The windows in double precision and noise of power 1: together, and one by one."""
        received = observation.received
        size = received.nbytes * observation.codebook.num_columns  # a waveform for each column
        require_memory(
            f"the waveforms of {type(self).__name__} in {len(received)} windows",
            2 * size,
            "pass fewer windows at a time, as with chunk_windows"
            if len(received) > 1
            else "lower num_aps, num_ues, num_antennas or window_length",
            self._space(observation),
        )
        needs_double(observation)  # refuses what is too loud even for that
        windows = Windows.of(observation)
        whitened = dataclasses.replace(observation, received=windows.received, snr=windows.ue_snr)
        batch = Batch(whitened, truth)
        return windows, [batch[window] for window in range(len(batch))]

    def _with_waveforms(
        self, observation: Observation, statistic: Tensor, windows: Sequence[Batch]
    ) -> Estimate:
        """The estimate whose modes are the window's symbols, which can hold any waveform."""
        codebook = observation.codebook
        received = observation.received
        waveforms = torch.stack([waveforms_of_window(each).to(received) for each in windows])
        if observation.extra_noise is not None:
            waveforms = waveforms * (1 + observation.extra_noise).sqrt()[..., None, None, None]
        mean = (codebook.matrix.mH.to(received)[:, None] @ waveforms)[..., 0, :]
        in_double = received.new_ones(len(received), dtype=torch.bool)
        answer = Inference(statistic.to(received.real), mean, in_double=in_double)
        symbols = torch.eye(codebook.window_length).to(received)
        modes = symbols.expand(codebook.num_columns, -1, -1)
        estimate = self._decide(observation, answer)
        return dataclasses.replace(estimate, modes=modes, mode_mean=waveforms)


class MmseGenie(Genie):
    """The posterior mean given the active columns and ρ: the lower bound on the NMSE.

    It is told any delays, carrier offsets and Doppler spread too, and then estimates waveforms. If
    the APs keep only some links, it cannot, and gives no channels in place of a false bound.
    """

    takes_links = uses_covariance = True
    _assumes = ("fading", "radio")

    def __init__(self) -> None:
        super().__init__()
        self.kernel = Kernel()

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        if _is_directed(windows):
            return _true_statistic(windows), _mean_in_space(windows)
        return _true_statistic(windows), self.kernel(windows, _true_variance(windows)).mean()

    def _aided(self, observation: Observation, truth: Truth) -> Estimate:
        flat = super()._aided(observation, truth)
        if truth.arrivals is None:
            return flat
        if observation.links is not None:
            channels, mean, mode_mean = (
                x[..., :0] for x in (flat.channels, flat.mean, flat.mode_mean)
            )
            return dataclasses.replace(flat, channels=channels, mean=mean, mode_mean=mode_mean)
        _, windows = self._over_paths(observation, truth)
        statistic = 2 * observation.codebook.support(truth.offset).float() - 1
        found = self._with_waveforms(observation, statistic, windows)
        return dataclasses.replace(found, compiled=flat.compiled)


class VbGenie(Genie):
    """`VariationalBayes` over the truly active columns alone: the paper's NMSE reference."""

    def __init__(self, *, num_iterations: int = 250, fuse_every: int = 5) -> None:
        super().__init__()
        self.receiver = VariationalBayes(num_iterations=num_iterations, fuse_every=fuse_every)

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        return _true_statistic(windows), self.receiver.infer(windows)[1]


class DetectionBound(Genie):
    """Each UE's exact log-odds, given every other UE's activity and offset but not its fading.

    With independent activity, no receiver has fewer misses at the same false-alarm rate. Its
    posterior mean is that of `MmseGenie`, and it is told the same of delays, carrier offsets and
    motion. It is then a bound where paths fade independently, as the drawn ones do: at each
    antenna, or with their link's spatial covariance.

    Args:
        activity_rate: The prior. A sweep fills in the scenario's. It shifts all scores alike.
    """

    detects = uses_covariance = True
    _assumes = ("activity", "fading", "radio")

    @checked
    def __init__(self, *, activity_rate: Share = 0.1, threshold: float = 0.0) -> None:
        super().__init__(Decision(log_odds=True), threshold)
        self.kernel = Kernel()
        self.activity_rate = activity_rate

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        evidence, mean = _in_space(windows) if _is_directed(windows) else self._white(windows)
        return evidence + prior_log_odds(windows, evidence.new_full((1,), self.activity_rate)), mean

    def _white(self, windows: Windows) -> tuple[Tensor, Tensor]:
        # A silent UE is absent from the true C already; an active one has to be taken out of it.
        variance = _true_variance(windows)
        posterior = self.kernel(windows, variance)
        evidence = posterior.log_likelihood_ratio(windows.snr).sum(1)
        window, used = _support(windows).nonzero().T
        if len(window):
            columns, in_use = (
                x[windows.codebook.column_ue[used]] for x in windows.codebook.ue_columns()
            )
            own = _without_own_column(windows, variance, posterior.solved, columns)
            evidence[window[:, None].expand_as(columns)[in_use], columns[in_use]] = own[in_use]
        return evidence, posterior.mean()

    def _aided(self, observation: Observation, truth: Truth) -> Estimate:
        if truth.arrivals is not None:
            return self._of_arrivals(observation, truth)
        if not is_directed(observation) or observation.received.dtype == torch.complex128:
            return super()._aided(observation, truth)
        # Taking a loud sender out of C cancels more digits than single precision has.
        return super()._aided(observation.double(), truth).to(observation.received)

    def _of_arrivals(self, observation: Observation, truth: Truth) -> Estimate:
        received = observation.received
        self._require_links_taken(observation)
        self._sizes(observation)
        why_not = "the bound with delays, carrier offsets or motion has no compiled form"
        choose(self._backend, Task(None, received.device, received.dtype, why_not=why_not))
        together, windows = self._over_paths(observation, truth)
        evidence = torch.stack([evidence_of_window(each) for each in windows])
        prior = prior_log_odds(together, evidence.new_full((1,), self.activity_rate))
        return self._with_waveforms(observation, evidence + prior, windows)


def _is_directed(windows: Windows) -> bool:
    covariance = windows.spatial_covariance
    return covariance is not None and not is_white(covariance).all()


def _in_space(windows: Windows) -> tuple[Tensor, Tensor]:
    """Σλ [batch, column] and the posterior mean."""
    assert windows.spatial_covariance is not None
    pilots = windows.dictionary.matrix.T
    found = []
    for received, covariance, snr, support in zip(
        windows.received, windows.spatial_covariance, windows.snr, _support(windows), strict=True
    ):

        def paths(columns: Tensor, snr: Tensor = snr) -> Tensor:
            return (snr.T[columns, :, None].sqrt() * pilots[columns, None])[..., None]

        used = support.nonzero()[:, 0]
        found.append(evidence_in_space(received, covariance, windows.codebook, used, paths))
    return torch.stack(found), _mean_in_space(windows)


def _mean_in_space(windows: Windows) -> Tensor:
    """[batch, ap, column, antenna]: ρ·R·q."""
    assert windows.spatial_covariance is not None
    senders = Candidates(windows, CERTAIN * _true_statistic(windows))
    shapes = windows.dictionary.matrix.T[senders.to_aps(senders.columns), None]
    variance = senders.of_links(_true_variance(windows))[..., None, None]
    spatial = with_floor(along(windows.spatial_covariance, windows.places_of(senders.local)))
    posterior = SpatialPosterior.of(windows.received, shapes, variance, spatial)
    mean = variance * spatial @ posterior.matched(shapes)
    return senders.by_column(mean[..., 0], windows.num_columns)


def _without_own_column(
    windows: Windows, variance: Tensor, solved: Tensor, columns: Tensor
) -> Tensor:
    """Σλ [sender, offset] for the senders' `columns`, each sender's own term taken out of C.

    With d the column that it used and v = C⁻¹d, that makes the inverse C⁻¹ + ρ·v·vᴴ/(1 − ρ·dᴴv).
    """
    support = _support(windows)
    matrix = windows.dictionary.matrix
    window, used = support.nonzero().T
    slot = support.cumsum(1)[window, used] - 1
    count = int(slot.max()) + 1

    def by_window(values: Tensor) -> Tensor:
        padded = values.new_zeros(len(windows), count, *values.shape[1:])
        return padded.index_put((window, slot), values)

    candidates = by_window(matrix.T[columns])  # [batch, sender, offset, symbol]
    shape = candidates.shape[1:3]
    factor = covariance_factor(windows.dictionary, variance)
    whitened = torch.linalg.solve_triangular(
        factor, candidates.flatten(1, 2).mT[:, None], upper=False
    )
    whitened = whitened.mT.unflatten(2, shape)  # [batch, ap, sender, offset, symbol]
    matched = (candidates.flatten(1, 2).conj()[:, None] @ solved).unflatten(2, shape)
    whitened = whitened[window, :, slot]
    matched = matched[window, :, slot]

    sender = torch.arange(len(used), device=used.device)
    offset = windows.codebook.column_offset[used]
    precision = power(whitened).sum(-1)
    snr = windows.snr[window, :, used][..., None]
    overlap = (whitened.conj() * whitened[sender, :, offset][:, :, None]).sum(-1)
    boost = snr / formulas.unexplained(snr, precision[sender, :, offset][..., None])
    precision = precision + boost * power(overlap)
    matched = matched + (boost * overlap)[..., None] * matched[sender, :, offset][:, :, None]
    zero = torch.zeros_like(precision)
    fit, spread = formulas.likelihood_terms(zero, precision, power(matched).sum(-1), snr)
    return (fit - windows.num_antennas * spread.log()).sum(1)


def _support(windows: Windows) -> Tensor:
    if windows.support is None:
        raise InputError("a genie needs the active columns")
    return windows.support


def _true_variance(windows: Windows) -> Tensor:
    return windows.snr * windows.to_aps(_support(windows))


def _true_statistic(windows: Windows) -> Tensor:
    return 2 * _support(windows).to(windows.snr.dtype) - 1
