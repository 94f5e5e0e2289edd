"""From a frame to the list of its messages: `unknown-gains` and the joint decoder, on each slot."""

import dataclasses
import math
from typing import Annotated, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from gfra_torch.access.unsourced_code import SlotFormat, UnsourcedCode
from gfra_torch.core import checks
from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.errors import require, warn
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.core.options import Limits, checked
from gfra_torch.core.tensors import Numbers, numeric, power, require_finite
from gfra_torch.core.windowed import collate
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.decision import UNHEARD
from gfra_torch.detection.ep.schedule import Schedule
from gfra_torch.detection.ep.unknown_gains import UnknownGains
from gfra_torch.detection.levels import Levels
from gfra_torch.packets.decoder import PacketDecoder
from gfra_torch.pipeline.diagnosis.examination import examine
from gfra_torch.pipeline.diagnosis.findings import Findings
from gfra_torch.pipeline.diagnosis.noise import noise_of
from gfra_torch.runtime.execution import BackendName, require_backend
from gfra_torch.runtime.threads import shared, thread_count

# After the first detection, a slot keeps this many likely pilots for each sender, and some more.
_PER_SENDER, _SPARE = 4, 96

R = TypeVar("R", bound="UnsourcedReceiver")

_SCHEDULE = Schedule(
    silent_below=-7.0, full_rounds=0, look_every=4, annealing_start=1.0, annealing_decay=0.5
)
# The law on the levels is learned in this many passes, on the slots that hold this many senders.
_LAW_PASSES, _LAW_SENDERS = 2, 12
_AT_ONCE = 4
_EXAMINED_SLOTS = 64
# A frame is overloaded if this share of its senders, and this many, are left undecoded.
_LEFT_SHARE, _LEFT = 0.25, 4
# It is too, if the pilots lie this far above the noise, and this share of them is unexplained.
_ABOVE_NOISE, _UNEXPLAINED = 0.25, 0.6
# The log-odds from which a sender counts as detected.
_SURE = 2.0


class Seats(BaseModule):
    """A detector for windows whose UEs are some of the pool's pilots, several times over.

    It runs on each pilot once, and gives what it finds there to the first of that pilot's UEs that
    is not ruled out, as the decoder rules out those that have delivered.

    Attributes:
        pilots, pool: Their numbers, and their codebook.
        rate: The prior probability of a sender on each.
    """

    def __init__(self, detector: nn.Module, pilots: Tensor, pool: Codebook, rate: float) -> None:
        super().__init__()
        self.detector = detector
        self.pilots = pilots
        self.pool = pool
        self.rate = rate

    @classmethod
    def on_shortlist(
        cls, detector: nn.Module, slot: Observation, scores: Tensor, count: int
    ) -> tuple["Seats", Observation]:
        """For one slot with these scores [pilot]: the detector, and the slot as it takes it."""
        assert isinstance(slot.packet_format, SlotFormat)
        senders = float(scores.sigmoid().sum())
        pilots = scores.topk(min(len(scores), round(_PER_SENDER * senders) + _SPARE)).indices
        symbols, length = slot.codebook.pilots[pilots], slot.codebook.window_length
        packets = dataclasses.replace(slot.packet_format, pilots=tuple(pilots.tolist()))
        seated = dataclasses.replace(
            slot, codebook=Codebook(symbols.repeat(count, 1), length), packet_format=packets
        )
        return cls(
            detector, pilots, Codebook(symbols, length), (senders + 1) / (len(scores) + 2)
        ), seated

    def forward(self, observation: Observation) -> Estimate:
        count = observation.codebook.num_ues // self.pool.num_ues
        prior = observation.activity_probability
        rate = observation.received.real.new_full((len(observation), self.pool.num_ues), self.rate)
        on_pool = dataclasses.replace(observation, codebook=self.pool, activity_probability=rate)
        found: Estimate = self.detector(on_pool)

        def repeated(values: Tensor, axis: int) -> Tensor:
            return torch.cat([values] * count, axis) if values.numel() else values

        score = repeated(found.score, 1)
        is_free = torch.ones_like(score, dtype=torch.bool) if prior is None else prior != 0
        is_next = is_free & (is_free.unflatten(1, (count, -1)).cumsum(1) == 1).flatten(1)
        score = score.where(is_next, UNHEARD)
        seated = Estimate.of_scores(observation, score, repeated(found.active, 1) & is_next)
        return dataclasses.replace(
            seated,
            offset=seated.active.long() - 1,
            column_score=score,
            link_snr=repeated(found.link_snr, 2),
            tap_lags=found.tap_lags,
            tap_filters=found.tap_filters,
            tap_shares=repeated(found.tap_shares, 2),
        )


class Listed(NamedTuple):
    """A frame's messages [message, bit], the senders that were detected and not decoded, and the
    share of the pilots' energy that no message explains."""

    messages: Tensor
    undecoded: int
    unexplained: float

    def signs_of_overload(self) -> str | None:
        """In words, if there are any."""
        if self.undecoded >= max(_LEFT, _LEFT_SHARE * (self.undecoded + len(self.messages))):
            return f"{self.undecoded} more senders were not"
        if self.unexplained > _UNEXPLAINED:
            return f"they leave {100 * self.unexplained:.0f} % of the pilots' energy"
        return None


class UnsourcedReceiver(BaseModule):
    """Finds the messages in frames of an `UnsourcedCode`. It is told no gains and no count.

    Each slot is a window whose UEs are the pool's pilots. A pilot that has delivered a message is
    open to a second sender. The frames of a call are examined together, for DC offsets, faulty
    antennas and their noise power. A frame in which many senders stay undecoded gets a warning.

    Args:
        code: The senders'.
        num_passes: The most passes of detecting, decoding and cancelling in each slot.
        senders_per_pilot: The most that can arrive on one pilot in one slot.

    Attributes:
        undecoded: For each frame of the last call, how many senders it detected and could not
            decode.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> code = gfra.UnsourcedCode(64, 512, usual_senders=3, num_antennas=4)
        >>> bits = torch.eye(3, 64)
        >>> received = code.encode(bits).T @ torch.fft.fft(torch.eye(3, 4))  # [symbol, antenna]
        >>> (messages,) = gfra.UnsourcedReceiver(code)(received[None, None])
        >>> sorted(messages.argmax(1).tolist())
        [0, 1, 2]
    """

    @checked
    def __init__(
        self,
        code: UnsourcedCode,
        num_passes: int = 24,
        senders_per_pilot: Annotated[int, Limits(1, 64)] = 2,
    ) -> None:
        super().__init__()
        require(isinstance(code, UnsourcedCode), f"code must be an UnsourcedCode, got {code!r}")
        layout = code.layout
        self.code = code
        rate = min(0.5, code.usual_senders / layout.num_slots / layout.pool_size)
        self.detector = UnknownGains(
            delays=code.delays,
            start_rate=rate,
            tolerance=0.05,
            num_iterations=30,
            schedule=_SCHEDULE,
        )
        self.decoder = PacketDecoder(num_passes=num_passes)
        self.undecoded: list[int] = []
        self.senders_per_pilot = senders_per_pilot
        self._pool = Codebook(code.pilots, layout.pilot_length)

    def use_backend(self: R, backend: BackendName) -> R:
        """As for a `Receiver`."""
        require_backend(backend)
        return configured(self, backend)

    @torch.no_grad()
    def forward(self, received: Numbers, noise_power: Numbers | None = None) -> list[Tensor]:
        """For each of the frames [frame, ap, symbol, antenna], its messages [message, bit].

        Args:
            noise_power: Of a sample, in the unit of |received|²: one number, or one for each AP.
                It is fitted from the frames if it is not given, or if they rule it out.
        """
        frames = numeric("received", received)
        require(
            frames.ndim == 4 and frames.shape[2] == self.code.symbols and all(frames.shape[1:]),
            f"received must have shape [frames, APs, {self.code.symbols}, antennas], got "
            f"{list(frames.shape)}",
        )
        require_finite("received", frames)
        if not frames.any():
            self.undecoded = [0] * len(frames)
            return [frames.new_zeros(0, self.code.bits, dtype=torch.uint8) for _ in frames]
        # Until it is fitted, any noise power of the samples' own order serves.
        stated = frames.abs().double().square().mean() if noise_power is None else noise_power
        noise = checks.checked_noise(numeric("noise_power", stated, frames.device), frames.shape[1])
        findings = self._findings(frames, noise, is_stated=noise_power is not None)
        found = [self._listed(findings(self._slots(frame, noise))) for frame in frames]
        self.undecoded = [each.undecoded for each in found]
        for number, each in enumerate(found):
            if signs := each.signs_of_overload():
                warn(
                    f"frame {number} is overloaded, or its senders are too weak: "
                    f"{len(each.messages)} messages were decoded, but {signs}"
                )
        fitted = findings.noise_power
        is_raised = noise_power is not None and fitted is not None and (fitted > noise.cpu()).all()
        if is_raised and not any(len(each.messages) for each in found):
            warn(
                "no message was decoded. Far too many senders look like noise, so if noise_power "
                "is right, the frames are overloaded"
            )
        return [each.messages for each in found]

    def _findings(self, frames: Tensor, noise: Tensor, is_stated: bool) -> Findings:
        """From the slots of a few frames."""
        count = max(1, _EXAMINED_SLOTS // self.code.layout.num_slots)
        some = frames[:: math.ceil(len(frames) / count)]
        slots = collate([self._slots(frame, noise) for frame in some])
        if not is_stated:
            slots = slots.with_noise(noise_of(slots, self.detector))
        findings = examine(slots, self.detector, seeks_causes=False)
        if not is_stated:
            levels = Levels(findings.levels(slots).noise_power)
            diagnosis = dataclasses.replace(findings.diagnosis, levels=None)
            findings = dataclasses.replace(findings, levels=levels, diagnosis=diagnosis)
        findings.say("the receiver", models_delays=True)
        return findings

    def _slots(self, frame: Tensor, noise: Tensor) -> Observation:
        code = self.code
        layout = code.layout
        self._pool = self._pool.to(frame.device)
        slots = frame[:, : layout.num_slots * code.slot_length].unflatten(1, (layout.num_slots, -1))
        slots = (slots.transpose(0, 1) / noise.sqrt()[:, None, None]).to(torch.complex64)
        block = slots.narrow(2, layout.pilot_length, code.packets.block_length)
        window = slots[:, :, : layout.pilot_length].contiguous()
        return Observation(
            window, self._pool, None, noise, received_data=block, packet_format=code.packets
        )

    @torch.no_grad()
    def messages_of(self, frame: Tensor, noise_power: Tensor) -> Listed:
        """For one frame [ap, symbol, antenna] and its noise [ap], with no checks and no warning."""
        return self._listed(self._slots(frame, noise_power))

    def _listed(self, slots: Observation) -> Listed:
        code = self.code
        device = slots.device
        law = self.detector.with_law(
            slots[:: max(1, code.usual_senders // _LAW_SENDERS)], _LAW_PASSES
        )
        scores = torch.cat(
            [law(slots[first : first + _AT_ONCE]).score for first in range(0, len(slots), _AT_ONCE)]
        )
        code.packets.prepare(device)

        def decoded(slot: int) -> tuple[Tensor, int, float]:
            detector, observation = Seats.on_shortlist(
                law, slots[slot], scores[slot], self.senders_per_pilot
            )
            state = self.decoder.progress(observation, detector(observation), detector)
            delivered = state.delivered[0]
            pilots = detector.pilots.repeat(self.senders_per_pilot)[delivered]
            found = code.messages(
                torch.full_like(pilots, slot), pilots, state.payload[0, delivered]
            )
            energy = float(power(state.rows[0, delivered]).sum())
            return found, int((state.score[0, ~delivered] > _SURE).sum()), energy

        threads = thread_count(device, law, self.decoder)
        found, left, energies = zip(*shared(decoded, range(len(slots)), threads), strict=True)
        messages = torch.cat(found)
        messages = messages.cpu().unique(dim=0).to(device) if len(messages) else messages
        count = slots.received.numel()
        signal = float(power(slots.received).sum()) - count
        is_clear = signal > _ABOVE_NOISE * count + 6 * count**0.5
        return Listed(
            messages, sum(left), max(0.0, 1 - sum(energies) / signal) if is_clear else 0.0
        )
