"""The detection bound for signals with delays and carrier offsets."""

import dataclasses
from functools import partial

import torch
from torch import Tensor

from gfra_torch.channel.beams import is_white
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.limits import require_memory
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import power
from gfra_torch.core.truth import Batch, Truth
from gfra_torch.detection.activity_prior import prior_log_odds
from gfra_torch.detection.bounds.genies import DetectionBound, evidence_in_space
from gfra_torch.detection.inference import Inference
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.backend import Task
from gfra_torch.ops.choice import choose
from gfra_torch.runtime.precision import needs_double


class AirBound(DetectionBound):
    """`DetectionBound`, told every path's delay and every UE's carrier offset too, but no fading.

    A link's waveform is then A·g, with one column of A for each path and g drawn from CN(0, I).
    With C the covariance of the noise and the other senders, and G = I + AᴴC⁻¹A,

        λ = tr(ZᴴC⁻¹A·G⁻¹·AᴴC⁻¹Z) − Nr·ln det G

    It is a bound where paths fade independently, as the drawn ones do: at each antenna, or with
    their link's spatial covariance.
    """

    def _aided(self, observation: Observation, truth: Truth) -> Estimate:
        if truth.arrivals is None and (truth.carrier is None or not truth.carrier.any()):
            return super()._aided(observation, truth)
        codebook = observation.codebook
        received = observation.received
        self._require_links_taken(observation)
        self._sizes(observation)
        size = received.nbytes * codebook.num_columns  # each column has a waveform at each AP
        advice = "pass fewer windows at a time, as with chunk_windows"
        require_memory(
            f"air-bound's {len(received)} windows", 2 * size, advice, self._space(observation)
        )
        why_not = "the bound with delays has no compiled form"
        choose(self._backend, Task(None, received.device, received.dtype, why_not=why_not))
        needs_double(observation)  # refuses what is too loud even for that
        windows = Windows.of(observation)
        batch = Batch(
            dataclasses.replace(observation, received=windows.received, snr=windows.ue_snr), truth
        )
        found = [_one_window(batch[window]) for window in range(len(batch))]
        evidence, waveforms = (torch.stack(parts) for parts in zip(*found, strict=True))
        statistic = evidence + prior_log_odds(windows, evidence.new_full((1,), self.activity_rate))
        if observation.extra_noise is not None:
            waveforms = waveforms * (1 + observation.extra_noise).sqrt()[..., None, None, None]
        waveforms = waveforms.to(received)
        mean = (codebook.matrix.mH.to(received)[:, None] @ waveforms)[..., 0, :]
        answer = Inference(
            statistic.to(received.real), mean, in_double=truth.active.new_ones(len(mean))
        )
        estimate = self._decide(observation, answer)
        symbols = (
            torch.eye(codebook.window_length).to(received).expand(codebook.num_columns, -1, -1)
        )
        return dataclasses.replace(estimate, modes=symbols, mode_mean=waveforms)


def _one_window(batch: Batch) -> tuple[Tensor, Tensor]:
    """Σλ [column], and the senders' posterior mean waveforms [ap, column, symbol, antenna]."""
    codebook = batch.observation.codebook
    truth = batch.truth
    received = batch.observation.received[0]
    senders = truth.active[0].nonzero()[:, 0]
    used = codebook.first_column[senders] + truth.offset[0, senders]
    if (spatial := batch.observation.spatial_covariance) is not None and not is_white(spatial):
        return evidence_in_space(received, spatial[0], codebook, used, partial(_paths, batch))
    paths = _paths(batch, used)
    own = paths @ paths.mH
    identity = torch.eye(codebook.window_length).to(received)
    covariance = identity + own.sum(0)
    whitener = torch.linalg.solve_triangular(
        torch.linalg.cholesky(covariance), identity, upper=False
    )
    # Each sender is left out of a covariance of its own. Summed anew: a difference would cancel.
    others = (1 - torch.eye(len(senders))).to(own)
    factors = torch.linalg.cholesky(identity + torch.tensordot(others, own, 1))
    whiteners = torch.linalg.solve_triangular(factors, identity, upper=False)
    evidence = received.real.new_empty(codebook.num_columns)
    for offset in range(codebook.max_offsets):
        fits = offset < codebook.num_offsets
        silent = (fits & ~truth.active[0]).nonzero()[:, 0]
        sending = fits[senders]
        for ues, inverse in ((silent, whitener[None]), (senders[sending], whiteners[sending])):
            if not len(ues):
                continue
            columns = codebook.first_column[ues] + offset
            white = torch.einsum("klst,kltp->klsp", inverse, _paths(batch, columns))
            evidence[columns] = _ratios(white, inverse @ received).sum(1)
    waveforms = received.new_zeros(len(received), codebook.num_columns, *received.shape[1:])
    waveforms[:, used] = (own @ (whitener.mH @ (whitener @ received))).transpose(0, 1)
    return evidence, waveforms


def _paths(batch: Batch, columns: Tensor) -> Tensor:
    """A of these columns: [column, ap, symbol, path]."""
    codebook = batch.observation.codebook
    snr, carrier, arrivals = batch.observation.snr, batch.truth.carrier, batch.truth.arrivals
    assert snr is not None and carrier is not None
    ues = codebook.column_ue[columns]
    pilots = codebook.matrix.T[columns]
    amplitude = snr[0].T[ues].sqrt()[..., None]  # [column, ap, path]
    waveform = codebook.sent_on()
    copies = pilots[:, None]
    if arrivals is not None:
        waveform = codebook.sent_on(arrivals.roll_off)
        delays, shares = (x[0].transpose(0, 1)[ues] for x in (arrivals.delays, arrivals.shares))
        amplitude = amplitude * shares.sqrt()
        copies = waveform.copies(pilots, delays.flatten(1)).mT
    if carrier[0, ues].any():
        copies = waveform.turned(copies, carrier[0, ues, None].double())
    return (copies * amplitude.flatten(1)[..., None]).unflatten(1, amplitude.shape[1:]).mT


def _ratios(paths: Tensor, samples: Tensor) -> Tensor:
    """λ for whitened A [..., symbol, path] and Z [..., symbol, antenna], on the smaller side."""
    few = paths.shape[-1] <= paths.shape[-2]
    gram = paths.mH @ paths if few else paths @ paths.mH
    factor = torch.linalg.cholesky(gram + torch.eye(gram.shape[-1]).to(gram))
    seen = power(
        torch.linalg.solve_triangular(factor, paths.mH @ samples if few else samples, upper=False)
    ).sum((-2, -1))
    fit = seen if few else power(samples).sum((-2, -1)) - seen
    return fit - 2 * samples.shape[-1] * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
