"""The detection bound for signals with delays and carrier offsets."""

import dataclasses

import torch

from gfra_torch.core.estimate import Estimate
from gfra_torch.core.limits import require_memory
from gfra_torch.core.observation import Observation
from gfra_torch.core.truth import Batch, Truth
from gfra_torch.detection.activity_prior import prior_log_odds
from gfra_torch.detection.bounds.genies import DetectionBound
from gfra_torch.detection.bounds.paths import evidence_of_window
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
        found = [evidence_of_window(batch[window]) for window in range(len(batch))]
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
