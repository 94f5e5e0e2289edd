"""The decoder stage: passes over each window until one delivers nothing new."""

import dataclasses
from functools import partial

import torch
from torch import nn

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.estimate import Delivery, Estimate
from gfra_torch.core.limits import require_memory
from gfra_torch.core.observation import Observation
from gfra_torch.core.options import Count, Flag, checked
from gfra_torch.core.truth import Truth
from gfra_torch.detection.chunked import request_of
from gfra_torch.detection.detector import declared, run
from gfra_torch.ops.backend import Task
from gfra_torch.ops.choice import choose
from gfra_torch.ops.numba.backend import Numba
from gfra_torch.packets.candidates import Taps
from gfra_torch.packets.channels import ChannelEstimator
from gfra_torch.packets.equaliser import Equaliser
from gfra_torch.packets.frames import Frames, decodable
from gfra_torch.packets.one_pass import PER_ANTENNA, Pass
from gfra_torch.packets.progress import Progress, improved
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


class PacketDecoder(BaseModule):
    """The `Decoder` of a `PacketReceiver`, which has the method and the arguments."""

    @checked
    def __init__(self, joint: Flag = True, num_passes: Count = NUM_PASSES) -> None:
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
