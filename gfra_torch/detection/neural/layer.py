"""The learned part of a layer: perceptrons that all links, UEs and APs share."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from gfra_torch.core.base_module import BaseModule
from gfra_torch.detection.neural.path_grid import CARRIERS, DELAYS
from gfra_torch.detection.shortlist import Candidates

WIDTH = 64
LINK_FEATURES = 3 * len(DELAYS) + 12
UE_FEATURES = 2 * len(CARRIERS) + 9
AP_FEATURES = 7
_AP_WIDTH = 16


class Features(NamedTuple):
    """What a layer is shown. None of it depends on units, or grows with the sizes.

    Attributes:
        links, ues, aps: [batch, ap, link, feature], [batch, candidate, feature] and
            [batch, ap, feature].
        say, presence: [batch, ap, link], how much each link counts towards its UE and its AP.
        belief: [batch, candidate], how much each candidate counts towards the window.
    """

    links: Tensor
    ues: Tensor
    aps: Tensor
    say: Tensor
    presence: Tensor
    belief: Tensor


class Memory(NamedTuple):
    """What the layers hand on: [batch, ap, link, width] and [batch, candidate, width]."""

    links: Tensor
    ues: Tensor


class Steps(NamedTuple):
    """What a layer answers; all 0 before training. `Features` has the leading axes.

    Attributes:
        profile, carrier, noise, evidence: Added to the logarithms that the state holds.
        profile_rate, carrier_rate, noise_rate, damping: How far each follows the likelihood.
        weight, share: Of a link's likelihood ratio, and of its covariance in C.
    """

    profile: Tensor
    profile_rate: Tensor
    weight: Tensor
    share: Tensor
    carrier: Tensor
    carrier_rate: Tensor
    evidence: Tensor
    damping: Tensor
    noise: Tensor
    noise_rate: Tensor


class Dense(BaseModule):
    """An affine map in the precision of its input. Without a generator, it starts at zero."""

    def __init__(self, inputs: int, outputs: int, generator: torch.Generator | None) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(outputs, inputs))
        self.bias = nn.Parameter(torch.zeros(outputs))
        if generator is not None:
            drawn = torch.randn(outputs, inputs, generator=generator, device="cpu")
            self.weight.data.copy_(drawn / inputs**0.5)

    def forward(self, first: Tensor, *others: Tensor) -> Tensor:
        """Of inputs [..., n] side by side. The others broadcast against the first."""
        sizes = [each.shape[-1] for each in (first, *others)]
        weight, *weights = self.weight.to(first.dtype).split(sizes, 1)
        total = functional.linear(first, weight, self.bias.to(first.dtype))
        for values, weight in zip(others, weights, strict=True):
            total += functional.linear(values, weight)
        return total


class Perceptron(BaseModule):
    """One hidden layer. A silent one starts by answering 0."""

    def __init__(
        self, inputs: int, outputs: int, generator: torch.Generator, silent: bool = False
    ) -> None:
        super().__init__()
        self.hidden = Dense(inputs, WIDTH, generator)
        self.output = Dense(WIDTH, outputs, None if silent else generator)

    def forward(self, *inputs: Tensor) -> Tensor:
        """As for `Dense`."""
        return self.output(functional.silu(self.hidden(*inputs)))


class Layer(BaseModule):
    """Links tell their UE and their AP, UEs tell the window, and the answers go back down.

    A UE's links share its timing and its carrier, and a window's UEs their kind of surroundings.
    """

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.link = Perceptron(LINK_FEATURES + WIDTH, WIDTH, generator)
        self.ue = Perceptron(UE_FEATURES + 2 * WIDTH, WIDTH, generator)
        self.ap = Perceptron(AP_FEATURES + 2 * WIDTH, _AP_WIDTH, generator)
        self.context = Perceptron(2 * WIDTH, WIDTH, generator)
        self.link_steps = Perceptron(WIDTH + _AP_WIDTH, len(DELAYS) + 4, generator, silent=True)
        self.ue_steps = Dense(WIDTH, len(CARRIERS) + 3, None)
        self.ap_steps = Dense(_AP_WIDTH, 3, None)

    def forward(
        self, features: Features, memory: Memory, candidates: Candidates
    ) -> tuple[Steps, Memory]:
        """The steps, and the memory for the next layer."""
        links = _normalised(memory.links + self.link(features.links, memory.links))
        say = features.say[..., None]
        heard = candidates.over_aps(say * links) / (candidates.over_aps(say) + 0.1)
        ues = _normalised(memory.ues + self.ue(features.ues, heard, memory.ues))
        window = _pooled(ues, features.belief)[:, None]
        aps = self.ap(features.aps, _pooled(links, features.presence), window)
        ues = _normalised(ues + self.context(ues, window))
        links = _normalised(links + candidates.to_aps(ues))

        of_links = self.link_steps(links, aps[:, :, None])
        of_ues = self.ue_steps(ues)
        of_aps = self.ap_steps(aps)
        steps = Steps(
            profile=of_links[..., 4:] + of_links[..., :1],
            profile_rate=of_links[..., 1:2],
            weight=of_links[..., 2],
            share=of_links[..., 3],
            carrier=of_ues[..., 3:],
            carrier_rate=of_ues[..., :1],
            evidence=of_ues[..., 1],
            damping=of_ues[..., 2],
            noise=of_aps[..., 1:],
            noise_rate=of_aps[..., :1],
        )
        return steps, Memory(links, ues)


def _pooled(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of [..., item, width]; it fades to 0 with the weights."""
    return (weights[..., None] * values).sum(-2) / (weights.sum(-1, keepdim=True) + 0.5)


def _normalised(values: Tensor) -> Tensor:
    return functional.layer_norm(values, values.shape[-1:])
