"""One pass of the decoder: channels and symbols in turn, decoding, and detecting again."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gfra_torch.channel.beams import Beams
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Decode, Observation
from gfra_torch.core.tensors import along, power
from gfra_torch.detection.activity_prior import CERTAIN
from gfra_torch.packets.attempts import attempt
from gfra_torch.packets.channels import ChannelEstimator, Channels, flat_response, true_response
from gfra_torch.packets.equaliser import Equaliser, Symbols
from gfra_torch.packets.frames import Candidates, Frames, Taps
from gfra_torch.packets.progress import Progress
from gfra_torch.packets.responses import SelectiveResponse, spectrum_of

#: Candidates that are not yet decoded, for each antenna in all.
PER_ANTENNA = 3
# A UE is a candidate above these log-odds, and its channels get at least this share of their prior.
_DOUBTFUL, _LEAST_WEIGHT = -4.0, 0.5
# Turns of channels and symbols before the first decoding and before later ones.
_TURNS, _LATER_TURNS = 2, 3
# What a block holds beyond this many times the model's error counts as noise.
_EXPLAINED = 1.2


@dataclass(frozen=True)
class Pass:
    """The parts that a pass is made of.

    Attributes:
        joint: False decodes on the detector's own decisions and channels.
        detect: The detector, if it is to run again on what the delivered packets leave.
    """

    channels: ChannelEstimator
    equaliser: Equaliser
    taps: Taps
    joint: bool
    detect: Callable[[Observation], Estimate] | None
    decode: Decode

    def __call__(self, frames: Frames, state: Progress, done: int) -> Tensor:
        """Advance the state after `done` passes. Returns which windows may gain from another."""
        marked, weight = self._candidates(frames, state)
        chosen = Candidates(frames, self.taps, marked, state.offset, state.snr * weight[:, None])
        known = chosen.own(state.delivered) | ~chosen.in_use
        symbols = _certain(chosen, state)
        count = 1 if self.detect is None else _LATER_TURNS if done else _TURNS
        for _ in range(count):
            symbols = self._turn(frames, state, chosen, symbols, known)
        chosen.put(state.carrier, symbols.carrier)
        new = attempt(self.decode, frames, chosen, symbols.log_odds, known, state)
        if self.detect is None:
            return new & (marked & ~state.delivered).any(1)

        symbols = _with_delivered(symbols, chosen, state)
        channels = self._estimated(frames, state, chosen, symbols)
        chosen.put(state.rows.zero_(), channels.rows.transpose(1, 2))
        before = state.offset.clone()
        found = self.detect(_cancelled(frames.observation, state, chosen, symbols, channels))
        state.score.copy_(found.score.masked_fill(state.delivered, CERTAIN))
        if frames.observation.snr is None:
            state.snr.copy_(state.snr.where(state.delivered[:, None], found.link_snr))
        by_offset = frames.observation.codebook.per_ue(found.column_score) - state.doubted
        state.offset.copy_(before.where(state.delivered, by_offset.argmax(-1)))
        waiting = (state.score > _DOUBTFUL) & ~state.delivered
        moved = (state.offset != before) & (state.score > 0)
        return (new | moved.any(1) | (done == 0)) & waiting.any(1)

    def _candidates(self, frames: Frames, state: Progress) -> tuple[Tensor, Tensor]:
        """Which UEs to decode, and the share of its prior that each one's channels get."""
        if self.detect is None:
            return frames.detected.active, torch.ones_like(state.score)
        _, num_aps, _, num_antennas = frames.spectrum.shape
        most = min(state.score.shape[1], PER_ANTENNA * num_aps * num_antennas)
        lowest = state.score.masked_fill(state.delivered, -torch.inf).topk(most).values[:, -1:]
        marked = state.delivered | ((state.score > _DOUBTFUL) & (state.score >= lowest))
        return marked, state.score.sigmoid().clamp_min(_LEAST_WEIGHT)

    def _turn(
        self, frames: Frames, state: Progress, chosen: Candidates, symbols: Symbols, known: Tensor
    ) -> Symbols:
        response, error, *_ = self._estimated(frames, state, chosen, symbols)
        if frames.truth is not None:
            response = true_response(frames.observation, frames.truth, chosen)
            error = torch.zeros_like(error)
        elif not self.joint and self.taps.is_flat and frames.detected.has_channels:
            response = flat_response(frames.observation, frames.detected.channels, chosen)
        if self.joint:
            explained = response.times(_spectra(symbols, chosen))
            unknown = (response.mean_power * symbols.variance[:, None]).sum(2)
            residual = power(frames.spectrum - explained).mean((2, 3))
            excess = residual - _EXPLAINED * (frames.noise + error + unknown)
            state.noise.copy_(excess.clamp_min(0))
        return self.equaliser(
            frames.spectrum,
            response,
            frames.noise + error + state.noise,
            symbols,
            known,
            chosen.block,
            frames.format.bits_per_symbol,
            finds_carrier=not self.taps.is_flat,
        )

    def _estimated(
        self, frames: Frames, state: Progress, chosen: Candidates, symbols: Symbols
    ) -> Channels:
        strength = chosen.variances.sum(3) * chosen.amplitude.square()[:, None]
        unsure = symbols.variance[:, None]
        noise = frames.noise + state.noise
        received, spectrum, echo = frames.observation.received, frames.spectrum, symbols.echo
        known = chosen.pilots(symbols.carrier), chosen.filters, _spectra(symbols, chosen)
        if frames.beam_basis is None or frames.beam_gains is None:
            noises = torch.stack([noise, noise + (strength * unsure).sum(2)], -1)
            return self.channels(
                received, spectrum, *known, chosen.variances, noises, echo, self.taps.is_flat
            )
        # Each beam is an AP of one antenna.
        beams = Beams(frames.beam_basis, along(frames.beam_gains, chosen.ues[:, None]))
        size = received.shape[3]
        variances = (chosen.variances[:, :, None] * beams.gains.mT[..., None]).flatten(1, 2)
        noise = noise.repeat_interleave(size, 1)
        unknown = (beams.gains * (strength * unsure)[..., None]).sum(2).flatten(1)
        response, error, rows, row_error = self.channels(
            beams.into(received),
            beams.into(spectrum),
            *known,
            variances,
            torch.stack([noise, noise + unknown], -1),
            None if echo is None else beams.into(echo),
        )
        error, row_error = (each.unflatten(1, (-1, size)).mean(2) for each in (error, row_error))
        return Channels(
            SelectiveResponse(beams.back(response.values)), error, beams.back(rows), row_error
        )


def _cancelled(
    observation: Observation,
    state: Progress,
    chosen: Candidates,
    symbols: Symbols,
    channels: Channels,
) -> Observation:
    """The windows without the delivered packets' pilots, whose senders are ruled out."""
    gone = (chosen.own(state.delivered) & chosen.in_use)[:, None, :, None]
    pilots = chosen.pilots(symbols.carrier)
    heard = torch.einsum("bsct,blcta->blsa", pilots, channels.rows * gone[..., None])
    error = (channels.row_error * gone).sum((2, 3)) / observation.codebook.window_length
    prior = observation.activity_probability
    prior = torch.full_like(state.score, torch.nan) if prior is None else prior
    return dataclasses.replace(
        observation,
        received=observation.received - heard,
        activity_probability=prior.masked_fill(state.delivered, 0),
    ).with_more_noise(error + state.noise)


def _certain(chosen: Candidates, state: Progress) -> Symbols:
    """The delivered packets' symbols, and no knowledge of the others."""
    unknown = (~chosen.own(state.delivered)).to(state.score)
    return Symbols(
        mean=chosen.own(state.symbols),
        variance=unknown,
        carrier=chosen.own(state.carrier),
        log_odds=unknown,
    )


def _with_delivered(soft: Symbols, chosen: Candidates, state: Progress) -> Symbols:
    """The soft symbols, with those of the delivered packets made certain."""
    certain = _certain(chosen, state)
    if soft.echo is None:
        return certain
    sure = chosen.own(state.delivered)
    return certain._replace(
        mean=certain.mean.where(sure[..., None], soft.mean),
        variance=soft.variance * ~sure,
        echo=soft.echo * ~sure[:, None, None, :, None],
    )


def _spectra(symbols: Symbols, chosen: Candidates) -> Tensor:
    block = chosen.block
    return spectrum_of(block.waveform, block.turned(symbols.mean, symbols.carrier)).mT
