"""The decoder stage, whose passes go on until one delivers nothing new, and a receiver with it."""

import dataclasses
from functools import partial
from typing import cast

import torch
from torch import nn

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import warn
from gfra_torch.core.estimate import Delivery, Estimate
from gfra_torch.core.limits import require_memory
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.core.options import Flag, Rounds, checked
from gfra_torch.core.plain import Untyped
from gfra_torch.core.truth import Truth
from gfra_torch.detection.bounds.genies import MmseGenie, with_true_levels
from gfra_torch.detection.chunked import request_of
from gfra_torch.detection.detector import declared, run
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.ops.backend import Task
from gfra_torch.ops.choice import choose
from gfra_torch.ops.numba.backend import Numba
from gfra_torch.packets.channels import ChannelEstimator
from gfra_torch.packets.equaliser import Equaliser
from gfra_torch.packets.frames import Frames, Taps, decodable
from gfra_torch.packets.one_pass import PER_ANTENNA, Pass
from gfra_torch.packets.progress import Progress, improved
from gfra_torch.pipeline.stages import Pipeline
from gfra_torch.runtime.execution import Request
from gfra_torch.runtime.precision import without_autocast
from gfra_torch.runtime.threads import shared, thread_count

NUM_PASSES = 8
# Windows at once, and the bytes that they may take.
_CHUNK, _CHUNK_BYTES = 8, 2**30
# A CPU is fastest while the likely senders' channel responses fit its cache.
_CACHE_BYTES = 2**22
_EQUALISER_ITERATIONS = 3
# A window's list decoding in PyTorch, in the compiler's unit of work.
_DECODING_NUMBERS = 3 * 10**7

#: A subclass sets these on the decoder too.
_OF_THE_DECODER = ("joint", "num_passes", "channels", "equaliser")


class PacketDecoder(BaseModule):
    """The `Decoder` of a `PacketReceiver`, which has the method and the arguments."""

    @checked
    def __init__(self, joint: Flag = True, num_passes: Rounds = NUM_PASSES) -> None:
        super().__init__()
        self.joint = joint
        self.num_passes = num_passes if joint else 1
        self.channels = ChannelEstimator()
        self.equaliser = Equaliser(_EQUALISER_ITERATIONS if joint else 1)

    def require_supported(self, observation: Observation) -> None:
        """Refuse windows with no packets, or with only some links."""
        decodable(observation)

    def forward(
        self,
        observation: Observation,
        estimate: Estimate,
        detector: nn.Module,
        truth: Truth | None = None,
    ) -> Delivery:
        """The estimate, improved, with the packets that passed every check."""
        state = self.progress(observation, estimate, detector, truth)
        if self.joint and truth is None:
            taps = Taps.of(estimate, state.symbols)
            estimate = improved(observation, estimate, state, taps, declared(detector).threshold)
        payload = (state.payload & state.delivered[..., None]).byte()
        in_double = estimate.in_double | (state.symbols.dtype == torch.complex128)
        estimate = dataclasses.replace(estimate, in_double=in_double)
        return Delivery.of(estimate, state.delivered, payload, state.log_odds.to(estimate.score))

    def progress(
        self,
        observation: Observation,
        estimate: Estimate,
        detector: nn.Module,
        truth: Truth | None = None,
    ) -> Progress:
        """Where the passes end."""
        frames = Frames.of(observation, estimate, truth)
        taps = Taps.of(estimate, frames.spectrum)
        state = Progress.start(frames, taps)
        if truth is not None and truth.carrier is not None:
            state.carrier.copy_(truth.carrier)
        detect = partial(run, detector) if self.joint and truth is None else None
        decode = frames.format.decoder(_is_list_decoder_compiled(frames, request_of(detector)))
        one_pass = Pass(self.channels, self.equaliser, taps, self.joint, detect, decode)

        def deliver(first: int) -> None:
            windows, own = frames[first : first + size], state[first : first + size]  # views
            going = one_pass(windows, own, 0).nonzero()[:, 0]
            for done in range(1, self.num_passes):
                if len(going) == len(own):
                    going = going[one_pass(windows, own, done)]
                elif len(going):
                    some = own[going]
                    again = one_pass(windows[going], some, done)
                    own.put(going, some)
                    going = going[again]

        device = frames.device
        threads = min(thread_count(device, self, detector), len(frames))
        size = min(_windows_at_once(frames, taps), -(-len(frames) // threads))
        frames.format.prepare(device)
        with without_autocast(device), torch.no_grad():
            shared(deliver, range(0, len(frames), size), threads)
        return state


def _is_list_decoder_compiled(frames: Frames, request: Request) -> bool:
    is_worth_it = request.compiler.is_worth_it(len(frames) * _DECODING_NUMBERS)
    may_compile = is_worth_it or request.backend == "compiled"
    task = Task("list decoding", frames.device, frames.spectrum.dtype, may_compile=may_compile)
    return isinstance(choose(request.for_helpers(frames.device).backend, task), Numba)


def _windows_at_once(frames: Frames, taps: Taps) -> int:
    _, num_aps, length, num_antennas = frames.spectrum.shape
    count = min(frames.observation.codebook.num_ues, PER_ANTENNA * num_aps * num_antennas)
    rows = count * taps.filters.shape[1]
    beams = 1 if frames.beam_basis is None else num_antennas
    estimator = num_aps * beams * rows * (rows + length)
    equaliser = length * count * (count + num_aps * num_antennas)
    size = torch.complex128.itemsize * (estimator + equaliser)
    require_memory("decoding one window", size, "use fewer APs or UEs, or shorter packets")
    most = min(_CHUNK, _CHUNK_BYTES // size)
    if frames.device.type == "cpu":
        senders = max(1, int(frames.detected.active.sum(1).max()))
        most = min(most, _CACHE_BYTES // (senders * frames.spectrum[0].nbytes))
    return max(1, most)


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
        found = self.decoder(with_true_levels(observation, truth), first, self.detector, truth)
        # Its channels are from the pilots alone. A joint decoder beats them, so they are no bound.
        return dataclasses.replace(
            found, channels=found.channels[..., :0], mean=found.mean[..., :0]
        )
