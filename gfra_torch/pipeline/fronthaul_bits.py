"""The bits that each AP sends to the central unit."""

import torch
from torch import Tensor, nn

from gfra_torch.core.estimate import Delivery, Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.detection.ep.evidence_fusion import ShortFusion
from gfra_torch.detection.windows import Windows
from gfra_torch.pipeline.front_end import Quantiser
from gfra_torch.pipeline.stages import as_pipeline


def fronthaul_bits(module: nn.Module, observation: Observation, found: Estimate) -> Tensor | None:
    """[batch], for a module that limits them; else None.

    A decoder reads all samples, so only a quantiser limits the bits of one that `found` packets.
    """
    pipeline = as_pipeline(module)
    steps, detector = pipeline.stages()
    fusions = [part for part in detector.modules() if isinstance(part, ShortFusion)]
    quantises = any(isinstance(step, Quantiser) for step in steps)
    if not quantises and (not fusions or isinstance(found, Delivery)):
        return None
    seen = pipeline.informed(observation)
    forwarded = 0
    for step in steps:
        forwarded = step.frame_bits(seen) if isinstance(step, Quantiser) else forwarded
        seen = step(seen)
    messages = (_message_bits(fusion, detector, seen) for fusion in fusions)
    return sum(messages, torch.full((len(observation),), forwarded, device="cpu"))


def _message_bits(fusion: ShortFusion, detector: nn.Module, observation: Observation) -> Tensor:
    bits = torch.zeros(len(observation), dtype=torch.long, device="cpu")

    def count(_: nn.Module, given: tuple[Windows, Tensor, int]) -> None:
        # Windows leave as they converge. Only the sums count, so any of them may stand for these.
        windows = given[0]
        bits[: len(windows)] += fusion.message_bits(windows.num_columns)

    with fusion.register_forward_pre_hook(count):
        detector(observation)
    return bits
