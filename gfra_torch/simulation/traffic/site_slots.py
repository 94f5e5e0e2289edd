"""The signals of consecutive slots at one site, for the senders that the protocol chooses."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch

from gfra_torch.core.errors import require
from gfra_torch.core.seeds import Draw
from gfra_torch.core.truth import Batch
from gfra_torch.simulation.sampling import Sampler
from gfra_torch.simulation.scenario import Scenario, require_drawable, require_stages_followed
from gfra_torch.simulation.traffic.queues import Sending

_REFUSED = {
    "num_active": "the traffic decides who sends; set its load",
    "activity_probability": "the traffic decides who sends; set its load",
    "level_jump_db": "it happens halfway through a batch, and slots are drawn one by one",
    "late_samples": "it shifts a batch's stream, and slots are drawn one by one",
}


def require_for_traffic(scenario: Scenario) -> None:
    """Refuse the settings that slots cannot follow."""
    require_stages_followed(scenario, "traffic")
    for name, why in _REFUSED.items():
        require(not scenario.is_set(name), f"{name} has no effect with traffic: {why}")
    require(scenario.num_ues > scenario.num_scheduled, "all UEs are scheduled, so none has traffic")
    require_drawable(scenario)


class SiteSlots:
    """One deployment with one set of pilots. Scheduled UEs send in every slot, and the traffic's
    UEs are those after them."""

    def __init__(self, scenario: Scenario, draw: Draw) -> None:
        self.scenario = scenario
        self.first = scenario.num_scheduled
        self.num_ues = scenario.num_ues - self.first
        with torch.device("cpu"):
            self._site = Sampler(scenario, scenario.inputs, 1, draw)
        self._random = draw.numpy("payload")
        self._packets = np.full(self.num_ues, -1)
        self._payloads = np.zeros((scenario.num_ues, scenario.payload_bits or 0), bool)

    def arrivals(self) -> Iterator[np.ndarray]:
        """For one slot after another, the UEs that the scenario's own activity gives a packet."""
        for slot in itertools.count():
            with torch.device("cpu"), torch.no_grad():
                active = self._site.at_slot(slot).active
            yield np.flatnonzero(active[0, self.first :].numpy())

    def batch(self, slot: int, sending: Sending) -> Batch:
        """The slot's window. A packet has the same payload each time that it is sent."""
        is_new = self._packets[sending.ues] != sending.packets
        self._packets[sending.ues] = sending.packets
        new = np.append(np.arange(self.first), self.first + sending.ues[is_new])
        self._payloads[new] = self._random.random((len(new), self._payloads.shape[1])) < 0.5
        with torch.device("cpu"), torch.no_grad():
            payloads = torch.from_numpy(self._payloads)[None]
            return self._site.at_slot(slot, self._active(sending), payloads).batch(torch.complex64)

    def energy_uj(self, slot: int, sending: Sending) -> float:
        """What these senders radiate in the slot."""
        with torch.device("cpu"), torch.no_grad():
            drawn = self._site.at_slot(slot, self._active(sending))
            codebook, packets = drawn.codebook, self.scenario.packet_format
            block = 0 if packets is None else packets.block_length
            symbols = codebook.pilot_energy * (1 + block / codebook.pilot_lengths)
            each = (drawn.power_mw * symbols[drawn.pilots])[0].numpy()
        return 1e3 * float(each[self.first + sending.ues].sum()) / self.scenario.bandwidth_hz

    def _active(self, sending: Sending) -> torch.Tensor:
        active = np.arange(self.scenario.num_ues) < self.first
        active[self.first + sending.ues] = True
        return torch.from_numpy(active)[None]
