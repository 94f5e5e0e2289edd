"""The real numbers that each receiver moves between one AP and the central unit, per window."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from gfra_torch.builder import receiver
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
