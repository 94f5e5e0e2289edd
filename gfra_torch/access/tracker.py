"""A receiver with a memory of the slots before, and the file that keeps that memory."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from gfra_torch.access.activity_chain import Chain
from gfra_torch.access.watch import Watch, residual
from gfra_torch.core.base_module import is_ours
from gfra_torch.core.errors import require
from gfra_torch.core.estimate import Delivery, Estimate, with_observation
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.core.plain import called, fields_of
from gfra_torch.core.tensors import power
from gfra_torch.core.windowed import collate
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.decision import UNHEARD
from gfra_torch.detection.detector import declared, run
from gfra_torch.io.checkpoint import read_checkpoint, write_checkpoint
from gfra_torch.io.paths import PathLike, as_path, reading, writable
from gfra_torch.packets.attempts import remembered
from gfra_torch.pipeline.stages import Pipeline, as_pipeline
from gfra_torch.pipeline.wrapper import OverSlots, require_memoryless
from gfra_torch.runtime.execution import BackendName, require_backend

E = TypeVar("E", bound=Estimate)

# The fields that only some detectors give. `auto` may take another one in each slot.
_GROUPS = (
    ("modes", "mode_mean", "tap_lags", "tap_filters", "tap_shares"),
    ("covariance_trust",),
    ("link_snr",),
)

KIND, FORMAT_VERSION = "tracker", 1
# Pilots that went through single precision are still the same.
_SAME_PILOTS = 1e-8

T = TypeVar("T", bound="Tracker")


def joined(estimates: Sequence[E]) -> E:
    """What the slots do not have in the same form is left out."""
    if len(estimates) == 1:
        return estimates[0]
    width = max(each.mean.shape[2] for each in estimates)
    fields = [fields_of(_widened(each, width)) for each in estimates]
    for group in _GROUPS:
        if not all(_alike(name, fields[0][name], each[name]) for name in group for each in fields):
            fields = [{k: v for k, v in each.items() if k not in group} for each in fields]
    return collate([called(type(estimates[0]), each) for each in fields])


def _widened(estimate: E, width: int) -> E:
    """APs that keep their strongest links may have more columns in one slot than in another."""
    more = width - estimate.mean.shape[2]
    mean, mode_mean = (
        pad(estimate.mean, (0, 0, 0, more)),
        pad(estimate.mode_mean, (0, 0, 0, 0, 0, more)),
    )
    return dataclasses.replace(estimate, mean=mean, mode_mean=mode_mean)


def _alike(name: str, one: object, other: object) -> bool:
    assert isinstance(one, Tensor) and isinstance(other, Tensor)
    return torch.equal(one, other) if name in Estimate._shared else one.shape == other.shape


class Sizes(NamedTuple):
    """Those of the slots so far. Without packets, the last two are 0."""

    num_ues: int
    num_aps: int
    num_antennas: int
    window_length: int
    payload_bits: int
    coded_bits: int

    @classmethod
    def of(cls, observation: Observation, decodes: bool) -> "Sizes":
        """Of these slots."""
        _, num_aps, length, num_antennas = observation.received.shape
        packets = observation.packet_format
        bits = 0, 0
        if decodes and packets is not None:
            bits = packets.payload_bits, packets.num_symbols * packets.bits_per_symbol
        return cls(observation.codebook.num_ues, num_aps, num_antennas, length, *bits)


@dataclass(frozen=True)
class Memory:
    """A tracker's state after some slots.

    Attributes:
        pilots: [ue, symbol], of unit energy, by which the UEs are known.
        log_odds: [ue, coded bit], of each UE's last packet that failed; 0 where there is none.
    """

    sizes: Sizes
    num_slots: int
    pilots: Tensor
    chain: Chain
    log_odds: Tensor

    @classmethod
    def empty(cls, observation: Observation, decodes: bool) -> "Memory":
        """Before the first of these slots."""
        sizes = Sizes.of(observation, decodes)
        log_odds = torch.zeros(sizes.num_ues, sizes.coded_bits, dtype=torch.float64, device="cpu")
        return cls(sizes, 0, _pilots(observation), Chain.idle(sizes.num_ues), log_odds)

    def to(self, device: torch.device | str) -> "Memory":
        """The same on a device."""
        pilots, log_odds = (each.to(device) for each in (self.pilots, self.log_odds))
        return replace(self, pilots=pilots, chain=self.chain.to(device), log_odds=log_odds)

    def require_same(self, observation: Observation, decodes: bool) -> None:
        """Refuse slots of another network."""
        advice = "call reset() to start anew"
        given = Sizes.of(observation, decodes)
        for name, before, now in zip(Sizes._fields, self.sizes, given, strict=True):
            require(
                before == now,
                f"the tracker has followed slots with {name} {before}, and these have {now}; "
                f"its UEs, APs and packets must stay the same, or {advice}",
            )
        apart = power(self.pilots - _pilots(observation)).sum(1)
        require(
            apart.max() < _SAME_PILOTS,
            f"UE {int(apart.argmax())} has another pilot than in the slots that the tracker has "
            f"followed, so these are other UEs; {advice}, or in a simulation set pilot_seed",
        )

    def tensors(self) -> dict[str, Tensor]:
        """By name, real, and on the CPU."""
        own = self.to("cpu")
        return {
            "counts": torch.tensor([self.num_slots, *self.sizes], device="cpu"),
            "pilots": torch.view_as_real(own.pilots),
            "log_odds": own.log_odds,
            **dict(zip(Chain._fields, own.chain, strict=True)),
        }

    @classmethod
    def parse(cls, tensors: Mapping[str, Tensor]) -> "Memory":
        """The reverse of `tensors`."""
        num_slots, *sizes = tensors["counts"].tolist()
        chain = Chain(*(tensors[name] for name in Chain._fields))
        pilots = torch.view_as_complex(tensors["pilots"])
        return cls(Sizes(*sizes), num_slots, pilots, chain, tensors["log_odds"])


def _pilots(observation: Observation) -> Tensor:
    codebook = observation.codebook
    return codebook.matrix.T[codebook.first_column].detach()


class Tracker(OverSlots, forwards=True):
    """Follows a network from slot to slot. A call's windows are consecutive slots, and the next
    call goes on from them.

    It learns how UEs stay active, retry and repeat, and hands that to the receiver as each slot's
    `activity_probability`. With a decoder, it keeps the bits' log-odds of each packet that failed,
    and adds them to those of a retry. What `auto`, `unknown-gains` and `remove_dc` find out from a
    batch, it finds out from the latest slots, and keeps. The receiver's settings can be read and
    set here too.

    Args:
        receiver: One whose scores are log-odds and take a prior: `evidence`, `robust`, `auto`, a
            site, their networks, AMP or your own, with any stages around it.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> same = gfra.Scenario(num_ues=40, num_active=4, pilot_seed=0).sample(1)[[0] * 8]
        >>> tracker = gfra.Tracker(gfra.receiver("evidence"))
        >>> torch.equal(tracker(same.observation).active, same.truth.active)
        True
        >>> tracker.num_slots, round(tracker.stay_probability, 2)
        (8, 1.0)
    """

    def __init__(self, receiver: nn.Module) -> None:
        super().__init__()
        require(
            isinstance(receiver, nn.Module),
            f"a Tracker takes a receiver, such as gfra.receiver(name), got {receiver!r}",
        )
        require(not declared(receiver).reads_truth, "a genie or a bound cannot be tracked")
        require_memoryless(receiver, "another Tracker")
        self.receiver = receiver
        self._memory: Memory | None = None
        self._watch = Watch()
        self._takes_prior = False

    def _within(self) -> tuple[str, ...]:
        return ("receiver",)

    @property
    def num_slots(self) -> int:
        """Slots since the start."""
        return 0 if self._memory is None else self._memory.num_slots

    @property
    def stay_probability(self) -> float | None:
        """How often, lately, a sender has sent in the next slot too. None before any has sent."""
        learned = math.nan if self._memory is None else self._memory.chain.stay_probability()
        return None if math.isnan(learned) else learned

    def reset(self) -> None:
        """Forget all slots."""
        self._memory, self._watch = None, Watch()

    def save(self, path: PathLike) -> None:
        """Write the memory, without the receiver, to a .safetensors file. `state_dict` has both."""
        write_checkpoint(
            writable(path, (".safetensors",)), KIND, self.get_extra_state(), {}, FORMAT_VERSION
        )

    def load(self: T, path: PathLike) -> T:
        """Go on from the memory that `save` wrote."""
        tensors, _ = read_checkpoint(path, KIND, FORMAT_VERSION)
        with reading(as_path(path), "a tracker's memory"):
            self.set_extra_state(tensors)
        return self

    def get_extra_state(self) -> dict[str, Tensor]:
        return {} if self._memory is None else self._memory.tensors()

    def set_extra_state(self, state: Mapping[str, Tensor]) -> None:
        self._memory, self._watch = Memory.parse(state) if state else None, Watch()

    def use_backend(self: T, backend: BackendName) -> T:
        """As for a `Receiver`."""
        require_backend(backend)
        return configured(self, backend)

    def forward(self, observation: Observation) -> Estimate:
        """The receiver's answer to each slot. A call that fails leaves the memory as it was."""
        require_observation(observation)
        pipeline = as_pipeline(self.receiver)
        decodes = pipeline.decoder is not None
        memory = (self._memory or Memory.empty(observation, decodes)).to(observation.device)
        memory.require_same(observation, decodes)
        watch = self._watch
        estimates = []
        for slot in range(len(observation)):
            if pipeline.learns_from_batch and is_ours(type(pipeline)):
                estimate, memory, watch = self._watched(pipeline, observation[slot:], memory, watch)
            else:
                estimate, memory = self._slot(self.receiver, observation[slot], memory)
            estimates.append(estimate)
        self._memory, self._watch = memory, watch
        return with_observation(joined(estimates), observation)

    def _watched(
        self, pipeline: Pipeline, coming: Observation, memory: Memory, watch: Watch
    ) -> tuple[Estimate, Memory, Watch]:
        """The first of the `coming` slots."""
        checked = watch.before(pipeline, coming).checked(coming[0])
        if checked is not None:
            assert checked.fitted is not None
            found, later = self._slot(checked.fitted, coming[0], memory)
            left = residual(coming[0], found)
            if not checked.jumps(left):
                return found, later, checked.after(coming[0], left)
        return self._watched(pipeline, coming, memory, Watch(looks_ahead=False))

    def _slot(
        self, receiver: nn.Module, observation: Observation, memory: Memory
    ) -> tuple[Estimate, Memory]:
        if not self._takes_prior:
            self._require_prior_taken(receiver, observation)
        like = observation.received.real
        # A site has each UE's usual rate.
        given = declared(receiver).informed(observation).activity_probability
        unknown = torch.full_like(memory.chain.belief[:, 0], torch.nan)
        stated = unknown if given is None else given[0].detach().to(unknown)
        earlier = memory.log_odds[None].to(like) if memory.sizes.coded_bits else None

        def answer(prior: Tensor) -> tuple[Estimate, Tensor]:
            own = None if prior.isnan().all() else prior[None].to(like)
            told = replace(observation, activity_probability=own, earlier_log_odds=earlier)
            found = run(receiver, told)
            return found, found.score[0].detach().to(prior)

        found, score = answer(memory.chain.prior(stated))
        revised = memory.chain.revised(stated, score.sigmoid())
        if revised is not None:
            found, score = answer(revised)

        delivered, log_odds = torch.ones_like(found.active[0]), memory.log_odds
        if isinstance(found, Delivery):
            delivered = found.delivered[0]
            if found.log_odds.numel():
                log_odds = remembered(log_odds, found.log_odds[0].to(log_odds), found.active[0])
                log_odds = log_odds * ~delivered[:, None]
        chain = memory.chain.after(stated.where(score > UNHEARD / 2, 0), score.sigmoid(), delivered)
        return found, dataclasses.replace(
            memory, num_slots=memory.num_slots + 1, chain=chain, log_odds=log_odds
        )

    @torch.no_grad()
    def _require_prior_taken(self, receiver: nn.Module, slot: Observation) -> None:
        """By trying two, which serves for a user's own receiver too."""
        steps, detector = as_pipeline(receiver).stages()
        prior = slot.received.real.new_ones(1, slot.codebook.num_ues)
        low, high = (
            Pipeline(detector, steps)(
                dataclasses.replace(slot, activity_probability=p * prior)
            ).score
            for p in (0.01, 0.5)
        )
        self._takes_prior = not torch.equal(low, high)
        require(
            self._takes_prior or (low < UNHEARD / 2).all(),
            f"{type(detector).__name__} takes no prior from activity_probability, so a Tracker "
            "cannot help it; use evidence, robust, auto, one of their networks or AMP",
        )
