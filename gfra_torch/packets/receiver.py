"""Joint detection of who sent, over which channels, and what."""

import dataclasses
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from gfra_torch.air.pulse import all_lags
from gfra_torch.data.estimate import Delivery, Estimate
from gfra_torch.data.observation import Observation
from gfra_torch.data.truth import Truth
from gfra_torch.errors import InputError, plain_numbers, require, require_count, require_flags
from gfra_torch.kernel.precision import needs_double, without_autocast
from gfra_torch.kernel.threads import one_thread, shared
from gfra_torch.limits import require_memory
from gfra_torch.packets.candidates import Candidates, Filters, responses
from gfra_torch.packets.channels import ChannelEstimator, Channels
from gfra_torch.packets.equaliser import Equaliser, Symbols, turns
from gfra_torch.packets.format import PREFIX
from gfra_torch.packets.progress import Progress, improved
from gfra_torch.receivers.bounds import MmseGenie
from gfra_torch.receivers.chunks import is_stock
from gfra_torch.receivers.evidence import Evidence
from gfra_torch.steps.priors import CERTAIN
from gfra_torch.tensors import along, power

# A UE is a candidate above these log-odds, and its channels get at least this share of their prior.
_DOUBTFUL, _LEAST_WEIGHT = -4.0, 0.5
# Candidates that are not yet decoded, for each antenna in all.
_PER_ANTENNA = 3
# Turns of channels and symbols before the first decoding and before later ones.
_TURNS, _LATER_TURNS = 2, 3
# Windows at once, and the bytes that they may take.
_CHUNK, _CHUNK_BYTES = 8, 2**30
# In nats for each payload bit: a decoding is tried above the first. One that fails above the
# second hints at a wrong offset, which then loses this much of its log-odds.
_HOPEFUL, _STRONG, _DOUBT = 0.6, 1.1, 12.0


class PacketReceiver(nn.Module):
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
    """

    @plain_numbers
    def __init__(
        self, detector: nn.Module | None = None, joint: bool = True, num_passes: int = 8
    ) -> None:
        super().__init__()
        require_flags(joint=joint)
        require_count("num_passes", num_passes)
        self.detector: Any = Evidence() if detector is None else detector
        require(
            isinstance(self.detector, nn.Module),
            f"detector must be a receiver, such as gfra.receiver(name), got {detector!r}",
        )
        self.joint, self.num_passes = joint, num_passes if joint else 1
        self.channels = ChannelEstimator()
        self.equaliser = Equaliser(3 if joint else 1, hasattr(self.detector, "expected"))

    @torch.no_grad()
    def forward(self, observation: Observation) -> Delivery:
        """The detector's estimate, improved, with the packets that passed every check."""
        require(
            not getattr(self.detector, "reads_truth", False),
            "a genie or a bound is no detector for packets",
        )
        _require_packets(observation)
        given, observation = (
            observation,
            getattr(self.detector, "informed", lambda same: same)(observation),
        )
        require(observation.snr is not None, "decoding needs gains, or a site")
        return self._delivery(given, observation, self.detector(observation), None)

    def _delivery(
        self, given: Observation, observation: Observation, first: Estimate, truth: Truth | None
    ) -> Delivery:
        work = observation.double() if needs_double(observation).any() else observation
        filters = Filters(getattr(self.detector, "expected", None), work.received)
        state, device = Progress.start(work, first, filters), work.received.device
        if truth is not None and truth.carrier is not None:
            state.carrier.copy_(truth.carrier)

        def deliver(going: Tensor) -> None:
            for done in range(self.num_passes):
                some, told = state[going], None if truth is None else truth[going]
                with torch.no_grad(), one_thread() if threads > 1 else nullcontext():
                    again = self._pass(work[going], some, filters, first[going], told, done)
                for name, values in vars(some).items():
                    getattr(state, name)[going] = values
                if not len(going := going[again]):
                    break

        threads = torch.get_num_threads() if device.type == "cpu" and is_stock(self) else 1
        threads = min(threads, len(work))
        size = min(_windows_at_once(work, filters), -(-len(work) // threads))
        work.packet_format.prepare(device)
        with without_autocast(device), one_thread() if threads > 1 else nullcontext():
            shared(deliver, torch.arange(len(work), device=device).split(size), threads)
        payload = (state.payload & state.delivered[..., None]).byte()
        if self.joint and truth is None:
            threshold = getattr(self.detector, "threshold", 0.0)
            first = improved(given, observation, first, state, filters, threshold)
        return Delivery(**vars(first), delivered=state.delivered, payload=payload)

    def _pass(
        self,
        work: Observation,
        state: Progress,
        filters: Filters,
        first: Estimate,
        truth: Truth | None,
        done: int,
    ) -> Tensor:
        """Advance the state. Returns which windows may still gain from another pass."""
        packets, data = work.packet_format, work.received_data
        assert data is not None
        marked, weight = first.active, torch.ones_like(state.score)
        if self.joint and truth is None:
            most = min(weight.shape[1], _PER_ANTENNA * data.shape[1] * data.shape[3])
            lowest = state.score.masked_fill(state.delivered, -torch.inf).topk(most).values[:, -1:]
            marked = state.delivered | ((state.score > _DOUBTFUL) & (state.score >= lowest))
            weight = state.score.sigmoid().clamp_min(_LEAST_WEIGHT)
        chosen = Candidates(work, marked, state.offset, weight, filters)
        known = chosen.own(state.delivered) | ~chosen.in_use
        spectrum = torch.fft.fft(
            data[:, :, PREFIX : PREFIX + packets.num_symbols], dim=2, norm="ortho"
        )
        symbols = _certain(chosen, state)
        floor = 1 if work.extra_noise is None else 1 + work.extra_noise
        for _ in range((_LATER_TURNS if done else _TURNS) if self.joint and truth is None else 1):
            channels = self._channels(work, spectrum, chosen, symbols, state, floor)
            response, error = channels.response, channels.error
            if truth is not None:
                response, error = _true_response(work, truth, chosen), torch.zeros_like(error)
            elif not self.joint and filters.shares is None:
                response = _flat_response(first.channels / work.channel_unit, chosen).to(spectrum)
            # Where the block holds clearly more than the model explains, that excess is noise.
            residual = spectrum - torch.einsum(
                "blfca,bfc->blfa", response, _spectra(symbols, chosen)
            )
            doubt = (power(response).mean((2, 4)) * symbols.variance[:, None]).sum(2)
            if self.joint:
                state.noise.copy_(
                    (power(residual).mean((2, 3)) - 1.2 * (floor + error + doubt)).clamp_min(0)
                )
            symbols = self.equaliser(
                spectrum,
                response,
                floor + error + state.noise,
                symbols,
                known,
                chosen.time,
                packets.bits_per_symbol,
            )
        chosen.put(state.carrier, symbols.carrier)
        new = _decode(work, chosen, symbols.log_odds, known, state)
        if not self.joint or truth is not None:
            return new & (marked & ~state.delivered).any(1)

        sure = chosen.own(state.delivered)
        soft, symbols = symbols, _certain(chosen, state)
        if soft.echo is not None:
            symbols = symbols._replace(
                mean=symbols.mean.where(sure[..., None], soft.mean),
                variance=soft.variance * ~sure,
                echo=soft.echo * ~sure[:, None, None, :, None],
            )
        channels = self._channels(work, spectrum, chosen, symbols, state, floor)
        chosen.put(state.rows.zero_(), channels.rows.transpose(1, 2))
        before = state.offset.clone()
        self._detect_again(work, chosen, symbols, channels, state)
        waiting = (state.score > _DOUBTFUL) & ~state.delivered
        moved = (state.offset != before) & (state.score > 0)
        return (new | moved.any(1) | (done == 0)) & waiting.any(1)

    def _channels(
        self,
        work: Observation,
        spectrum: Tensor,
        chosen: Candidates,
        symbols: Symbols,
        state: Progress,
        floor: Any,
    ) -> Channels:
        strength = chosen.variances.sum(3) * chosen.amplitude.square()[:, None]
        unknown = (strength * symbols.variance[:, None]).sum(2)
        noise = torch.stack([floor + state.noise, floor + state.noise + unknown], -1)
        pilots = chosen.pilots(symbols.carrier)
        return self.channels(
            work.received,
            spectrum,
            pilots,
            chosen.filters,
            _spectra(symbols, chosen),
            chosen.variances,
            noise,
            symbols.echo,
        )

    def _detect_again(
        self,
        work: Observation,
        chosen: Candidates,
        symbols: Symbols,
        channels: Channels,
        state: Progress,
    ) -> None:
        """Cancel the delivered packets' pilots, and look for senders among the rest."""
        gone = (chosen.own(state.delivered) & chosen.in_use)[:, None, :, None]
        rest = work.received - torch.einsum(
            "bsct,blcta->blsa", chosen.pilots(symbols.carrier), channels.rows * gone[..., None]
        )
        extra = (channels.row_error * gone).sum((2, 3)) / work.codebook.window_length + state.noise
        prior = (
            torch.full_like(state.score, torch.nan)
            if work.activity_probability is None
            else work.activity_probability
        )
        extra = extra if work.extra_noise is None else extra + work.extra_noise
        changes: Any = {
            "received": rest,
            "extra_noise": extra,
            "activity_probability": prior.masked_fill(state.delivered, 0),
        }
        found = self.detector(dataclasses.replace(work, **changes))
        state.score.copy_(found.score.masked_fill(state.delivered, CERTAIN))
        likeliest = (work.codebook.per_ue(found.column_score) - state.doubted).argmax(-1)
        state.offset.copy_(state.offset.where(state.delivered, likeliest))


class PacketGenie(PacketReceiver):
    """The same equaliser and decoder, told the senders, their channels and carrier offsets."""

    reads_truth, detects = True, False

    def __init__(self) -> None:
        super().__init__(MmseGenie())

    @torch.no_grad()
    def forward(self, observation: Observation, truth: Truth | None = None) -> Delivery:
        _require_packets(observation)
        first = self.detector(observation, truth)
        assert truth is not None  # or the detector would have refused
        informed = observation.with_noise(observation.noise_power * truth.noise_ratio)
        return self._delivery(
            observation, dataclasses.replace(informed, snr=truth.snr), first, truth
        )


def _require_packets(observation: Observation) -> None:
    if not isinstance(observation, Observation):
        raise InputError(
            "a receiver takes an Observation, such as batch.observation, got "
            f"{type(observation).__name__}"
        )
    require(
        observation.received_data is not None,
        "there are no packets to decode: a recording needs received_data, payload_bits and "
        "num_symbols, and a scenario payload_bits",
    )
    require(observation.links is None, "decoding needs all links; leave links_per_ap out")


def _decode(
    work: Observation, chosen: Candidates, log_odds: Tensor, known: Tensor, state: Progress
) -> Tensor:
    """Decode the candidates that stand a chance. Returns which windows delivered a new packet."""
    packets, size = work.packet_format, log_odds.abs()
    information = (0.693 - softplus(-size) - size * (-size).sigmoid()).sum(-1)
    information = information / packets.payload_bits
    window, place = (~known & (information > _HOPEFUL)).nonzero().T
    new = torch.zeros_like(known[:, 0])
    if len(window):
        ues = chosen.ues[window, place]
        payload, passed, symbols = packets.decode(log_odds[window, place], ues)
        at = window[passed], ues[passed]
        state.delivered[at], state.payload[at] = True, payload[passed]
        odd = ~passed & (information[window, place] > _STRONG)
        state.doubted[window, ues, state.offset[window, ues]] += _DOUBT * odd
        state.symbols[at], new[at[0]] = symbols[passed].to(state.symbols), True
    return new


def _windows_at_once(work: Observation, filters: Filters) -> int:
    _, num_aps, _, num_antennas = work.received.shape
    count = min(work.codebook.num_ues, _PER_ANTENNA * num_aps * num_antennas)
    rows, length = count * filters.taps.shape[1], work.packet_format.num_symbols
    size = 16 * (
        num_aps * rows * (rows + length) + length * count * (count + num_aps * num_antennas)
    )
    require_memory("decoding one window", size, "use fewer APs or UEs, or shorter packets")
    return max(1, min(_CHUNK, _CHUNK_BYTES // size))


def _certain(chosen: Candidates, state: Progress) -> Symbols:
    """The delivered packets' symbols, and no knowledge of the others."""
    unknown = (~chosen.own(state.delivered)).to(state.score)
    return Symbols(chosen.own(state.symbols), unknown, chosen.own(state.carrier), unknown)


def _spectra(symbols: Symbols, chosen: Candidates) -> Tensor:
    return torch.fft.fft(symbols.mean * turns(symbols.carrier, chosen.time), norm="ortho").mT


def _flat_response(rows: Tensor, chosen: Candidates) -> Tensor:
    own = along(rows, chosen.ues[:, None]) * (chosen.amplitude * chosen.in_use)[:, None, :, None]
    return own[:, :, None].expand(-1, -1, chosen.time.shape[-1], -1, -1)


def _true_response(work: Observation, truth: Truth, chosen: Candidates) -> Tensor:
    if (arrivals := truth.arrivals) is None:
        return _flat_response(truth.channels / work.channel_unit, chosen).to(work.received)
    lags = all_lags(work.codebook.window_length, work.received.device)
    same = (chosen.ues[:, :, None] == arrivals.senders[:, :1]) * (chosen.amplitude * chosen.in_use)[
        ..., None
    ]
    taps = torch.einsum("bck,blkga->blcga", same.to(work.received), arrivals.taps.to(work.received))
    return torch.einsum("fg,blcga->blfca", responses(lags, chosen.time.shape[-1], taps), taps)
