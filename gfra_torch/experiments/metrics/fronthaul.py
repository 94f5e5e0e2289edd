"""What each AP sends to the central unit: in bits, and in real numbers."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from gfra_torch.builder import receiver
from gfra_torch.core.estimate import Delivery, Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.detection.ep.fusion import ShortFusion
from gfra_torch.detection.windows import Windows
from gfra_torch.pipeline.front_end import Quantiser
from gfra_torch.pipeline.stages import as_pipeline
from gfra_torch.simulation.scenario import Scenario


class Traffic(NamedTuple):
    """Means over windows and APs, without the slowly changing gains and the channel estimates."""

    rounds: float
    up: float
    down: float


@torch.no_grad()
def fronthaul(scenario: Scenario, num_windows: int, seed: int) -> dict[str, Traffic]:
    """Count each receiver's exchanges in a run, and multiply by the size of its messages."""
    observation = scenario.sample(num_windows, seed).observation
    columns = observation.codebook.num_columns
    ues = scenario.num_ues
    aps = scenario.num_aps
    samples = 2 * scenario.window_length * scenario.num_antennas

    def rounds(name: str) -> float:
        module = receiver(name)
        seen = list[int]()

        def count(_: nn.Module, inputs: tuple[Tensor, ...]) -> None:
            seen.append(len(inputs[0]))

        module.get_submodule("fusion").register_forward_pre_hook(count)
        module(observation)
        return sum(seen) / num_windows

    # Each column has one master, which sends its α to all the others; at the end it sends each of
    # its UEs' score and offset.
    own = columns / aps
    verdicts = 2 * ues / aps
    traffic = {
        "forwarding the samples": Traffic(1, samples, 0),
        "vb-local": Traffic(1, verdicts, 0),
    }
    for name in ("vb", "vb-gamp"):
        count = rounds(name)
        traffic[name] = Traffic(count, count * own + verdicts, count * (columns - own))
    for name in ("unfolded-vb", "evidence", "unfolded-evidence"):
        count = rounds(name)
        traffic[name] = Traffic(count, count * columns, count * columns)
    traffic["amp-distributed"] = Traffic(1, columns, 0)
    # These two are defined on all APs' samples, and splitting them would move more.
    return traffic | dict.fromkeys(("amp-central", "covariance-ml"), Traffic(1, samples, 0))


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
