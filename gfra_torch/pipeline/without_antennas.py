"""Running a detector without some antennas, which need not be the same ones at each AP."""

import dataclasses

import torch
from torch import Tensor, nn

from gfra_torch.core.estimate import Estimate, with_observation
from gfra_torch.core.observation import Observation
from gfra_torch.core.windowed import distinct
from gfra_torch.detection.detector import declared, run
from gfra_torch.pipeline.front_end import FrontEnd
from gfra_torch.pipeline.stages import Pipeline


class WithoutAntennas(Pipeline, forwards=True):
    """The detector sees only the `sound` [ap, antenna] antennas. The others' channels are 0.

    APs keep one size, so one with fewer antennas left is filled up with zeros, at its old power.
    """

    def __init__(self, detector: nn.Module, sound: Tensor) -> None:
        super().__init__(detector)
        self._choice = choice_of(sound)

    def stages(self) -> tuple[tuple[FrontEnd, ...], nn.Module]:
        """It is one detector to a pipeline around it, as the estimate has all antennas again."""
        return (), self

    def require_supported(self, observation: Observation) -> None:
        declared(self.detector).require_supported(observation)

    def forward(self, observation: Observation) -> Estimate:
        found = run(self.detector, on_antennas(observation, self._choice))
        choice = self._choice.to(found.mean)
        back = choice.mT / choice.real.amax((1, 2), keepdim=True).square()
        fields = found.channels, found.mean, found.mode_mean
        channels, mean, mode_mean = (_times(each, back) for each in fields)
        whole = dataclasses.replace(found, channels=channels, mean=mean, mode_mean=mode_mean)
        return with_observation(whole, observation)


def choice_of(sound: Tensor) -> Tensor:
    """[ap, antenna, kept]: takes each AP's sound antennas to the front. One with none keeps all."""
    sound = sound | ~sound.any(1, keepdim=True)
    counts = sound.sum(1)
    size = int(counts.max())
    places = torch.arange(size, device=sound.device)
    chosen = (sound.cumsum(1)[..., None] - 1 == places) & sound[..., None]
    return chosen * (size / counts).sqrt()[:, None, None]


def on_antennas(observation: Observation, choice: Tensor) -> Observation:
    """The windows after such a choice, without any block of packets."""
    choice = choice.to(observation.received)
    covariance = observation.spatial_covariance
    if covariance is not None:
        own = choice.mT[:, None] @ distinct(covariance) @ choice[:, None]
        own = own + 1e-9 * torch.eye(own.shape[-1]).to(own)
        own = own / own.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
        covariance = own.expand(len(covariance), *own.shape[1:])
    return dataclasses.replace(
        observation,
        received=_times(observation.received, choice),
        received_data=None,
        spatial_covariance=covariance,
    )


def _times(values: Tensor, matrices: Tensor) -> Tensor:
    """[batch, ap, ..., antenna] by each AP's matrix."""
    return torch.einsum("bl...a,lak->bl...k", values, matrices).contiguous()
