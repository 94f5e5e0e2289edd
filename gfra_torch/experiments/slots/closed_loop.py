"""One run: arrivals, queues, the air and a receiver, slot after slot."""

import dataclasses
import time
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor, nn

from gfra_torch.core.estimate import Delivery, Estimate
from gfra_torch.core.seeds import Draw
from gfra_torch.core.truth import Truth
from gfra_torch.detection.detector import run
from gfra_torch.experiments.metrics.tally import Tally, packets_arrived
from gfra_torch.experiments.slots.results import LATENCIES, TrafficCounts
from gfra_torch.simulation.scenario import Scenario
from gfra_torch.simulation.traffic.queues import Aloha, CollisionChannel, Delivered, Queues, Sending
from gfra_torch.simulation.traffic.settings import Traffic, arrivals
from gfra_torch.simulation.traffic.site_slots import SiteSlots

_LEAST_RUN_OUT = 32


class _Radio:
    """A receiver on a site's slots. Without a decoder, to be detected is to be delivered.

    Attributes:
        tally, wrong: Of the last slot: its decisions, and its wrong packets.
    """

    def __init__(self, receiver: nn.Module, site: SiteSlots, device: torch.device) -> None:
        self.receiver = receiver
        self.site = site
        self.device = device
        self.tally: Tally | None = None
        self.wrong = 0

    @torch.no_grad()
    def __call__(self, slot: int, sending: Sending) -> Delivered:
        batch = self.site.batch(slot, sending)
        there = batch.to(self.device)
        found = run(self.receiver, there.observation, there.truth).cpu()
        truth = batch.truth
        is_heard, is_right, self.wrong = _outcome(found, truth)
        decisions = dataclasses.replace(truth, channels=truth.channels[..., :0], payload=None)
        tally = Tally.against(found, decisions, batch.observation)
        self.tally = dataclasses.replace(tally, chunk_misses=None)
        heard, right = (
            each[self.site.first + sending.ues].numpy() for each in (is_heard, is_right)
        )
        return Delivered(sending.ues[heard], sending.packets[heard], right[heard])


def _outcome(found: Estimate, truth: Truth) -> tuple[Tensor, Tensor, int]:
    """Of one slot: the UEs [ue] that are acknowledged, which of those have their packet right, and
    the number of wrong packets."""
    if isinstance(found, Delivery) and truth.payload is not None:
        _, arrived, right = (each[0] for each in packets_arrived(found, truth))
        claimed = found.delivered[0]
    else:
        claimed = found.active[0]
        arrived = right = claimed & truth.active[0]
        if truth.picks is not None:  # senders that share a pilot have collided
            is_sender, pilot = truth.picks.pilot[0] >= 0, truth.picks.pilot[0].clamp_min(0)
            is_alone = pilot[is_sender].bincount(minlength=len(claimed))[pilot] == 1
            arrived = is_sender & is_alone & claimed[pilot]
    # A pilot of a pool names no UE. So an acknowledgement repeats the packet, and reaches only its
    # sender.
    return claimed if truth.picks is None else arrived, arrived, int((claimed & ~right).sum())


def run_slots(
    receiver: nn.Module | Aloha,
    scenario: Scenario,
    traffic: Traffic,
    draw: Draw,
    counted: range,
    device: torch.device,
    place: int = 0,
) -> TrafficCounts:
    """Start with empty queues at slot 0, and count what happens in the slots `counted`.

    The run then goes on under the same traffic, until each packet that arrived in those slots is
    delivered or lost: to stop sooner would leave out the slowest. It goes on for at most as many
    slots again, or `_LEAST_RUN_OUT`. All receivers get the same site, arrivals and noise from one
    `draw`.

    Args:
        place: Of the first counted slot, in a trace.
    """
    site = SiteSlots(scenario, draw)
    queues = Queues(traffic, site.num_ues, draw.numpy("protocol"), counted)
    new_packets = (
        arrivals(traffic, site.num_ues, draw.numpy("activity"), place - counted.start)
        if scenario.activity is None
        else site.arrivals()
    )
    link: CollisionChannel | _Radio
    if isinstance(receiver, Aloha):
        link = CollisionChannel(receiver, traffic.frame_slots, draw.numpy("fading"))
    else:
        link = _Radio(receiver, site, device)
    sums: dict[str, float] = defaultdict(float, runs=1, slots=len(counted))
    histogram = np.zeros(len(LATENCIES), np.int64)
    tally: Tally | None = None
    seconds = 0.0
    losses = queues.losses
    for slot in range(counted.stop + max(len(counted), _LEAST_RUN_OUT)):
        if slot >= counted.stop and sums["delivered"] + losses.total == sums["arrived"]:
            break
        began = time.perf_counter()
        new = next(new_packets)
        sending = queues.begin(new)
        latencies = queues.end(link(slot, sending))
        followed = latencies[queues.is_counted(slot + 1 - latencies)]
        np.add.at(histogram, np.searchsorted(LATENCIES, followed), 1)
        sums["delivered"] += len(followed)
        sums["latency"] += followed.sum()
        if slot not in counted:
            continue
        sums["arrived"] += len(new)
        sums["carried"] += len(latencies)
        sums["transmissions"] += len(sending.ues)
        sums["energy_uj"] += site.energy_uj(slot, sending)
        sums["waiting"] += queues.num_waiting
        if isinstance(link, _Radio) and link.tally is not None:
            sums["wrong_packets"] += link.wrong
            tally = link.tally if tally is None else tally + link.tally
        seconds += time.perf_counter() - began
    sums.update(lost=losses.total, overflowed=losses.overflowed, expired=losses.expired)
    sums["ended"] = sums["lost"] + sums["delivered"]
    sums["followed"] = sums["arrived"]
    sums["undelivered"] = sums["arrived"] - sums["delivered"]
    return TrafficCounts.of_run(sums, histogram, seconds, tally)
