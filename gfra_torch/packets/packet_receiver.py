"""Joint detection of who sent, over which channels, and what."""

from typing import cast

import torch
from torch import nn

from gfra_torch.core.errors import warn
from gfra_torch.core.estimate import Delivery
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.core.options import checked
from gfra_torch.core.plain import Untyped
from gfra_torch.core.truth import Truth
from gfra_torch.detection.bounds.genies import MmseGenie, with_true_levels
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.packets.decoder import NUM_PASSES, PacketDecoder
from gfra_torch.pipeline.stages import Pipeline

#: A subclass sets these on the decoder too.
_OF_THE_DECODER = ("joint", "num_passes", "channels", "equaliser")


class PacketReceiver(Pipeline, forwards=True):
    """Detects the senders, decodes their packets, and uses those to find more.

    Each pass takes the likely and the doubtful UEs as candidates. It estimates their channels and
    their symbols in turn, and decodes. A packet that passes its checks becomes a long pilot.
    Its pilot is cancelled from the window, and the detector runs again on the rest. A window stops
    when a pass delivers nothing new. It computes no gradients.

    Args:
        detector: A receiver, such as `gfra.receiver("robust")`; by default `evidence`. With one
            that models delays, each frequency is equalised and carrier offsets are tracked.
        joint: False decodes once, linearly, on the detector's own decisions and channels.
        num_passes: The most passes.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_ues=40, num_active=3, payload_bits=80).sample(1)
        >>> found = gfra.PacketReceiver(gfra.receiver("evidence"))(batch.observation)
        >>> torch.equal(found.delivered, batch.truth.active)
        True
    """

    decoder: PacketDecoder

    @checked
    def __init__(
        self, detector: nn.Module | None = None, joint: bool = True, num_passes: int = NUM_PASSES
    ) -> None:
        decoder = PacketDecoder(joint, num_passes)
        super().__init__(Evidence() if detector is None else detector, decoder=decoder)
        if not joint and num_passes not in (1, NUM_PASSES):
            warn("num_passes has no effect without joint")

    def __setattr__(self, name: str, value: Untyped) -> None:
        if name in _OF_THE_DECODER:
            setattr(self.decoder, name, value)
        else:
            super().__setattr__(name, value)

    def forward(self, observation: Observation) -> Delivery:
        """The detector's estimate, improved, with the packets that passed every check."""
        return cast(Delivery, super().forward(observation))


class PacketGenie(PacketReceiver, forwards=True):
    """The same equaliser and decoder, told the senders, their channels and carrier offsets."""

    def __init__(self) -> None:
        super().__init__(MmseGenie())

    @property
    def reads_truth(self) -> bool:
        return True

    @property
    def detects(self) -> bool:
        return False

    def require_supported(self, observation: Observation) -> None:
        require_observation(observation)
        self.decoder.require_supported(observation)

    @torch.no_grad()
    def forward(self, observation: Observation, truth: Truth | None = None) -> Delivery:
        self.require_supported(observation)
        first = self.detector(observation, truth)
        assert truth is not None  # or the detector would have refused
        return self.decoder(with_true_levels(observation, truth), first, self.detector, truth)
