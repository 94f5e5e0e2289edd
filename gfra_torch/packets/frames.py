"""What a decoder works on: the frames, and the UEs whose packets are being decoded."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.channel.beams import Beams, is_white
from gfra_torch.core.errors import InputError, require
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import BlockFormat, Observation
from gfra_torch.core.tensors import along, first_marked, power
from gfra_torch.core.truth import Truth
from gfra_torch.core.waveforms.waveform import PacketWaveform, phasor
from gfra_torch.core.windowed import Windowed
from gfra_torch.packets.responses import Block, spectrum_of
from gfra_torch.runtime.precision import needs_double


@dataclass(frozen=True, repr=False)
class Frames(Windowed):
    """Windows with their blocks, in the precision that they need, and what the detector found.

    Attributes:
        spectrum: [batch, ap, frequency, antenna], of the block without its prefix and suffix.
        noise: [batch, ap], the thermal noise and the extra noise.
        truth: For the genie alone.
        beam_basis, beam_gains: Those of `Beams`, if the detector used a spatial covariance.
    """

    observation: Observation
    detected: Estimate
    format: BlockFormat
    waveform: PacketWaveform
    spectrum: Tensor
    noise: Tensor
    truth: Truth | None
    beam_basis: Tensor | None = None
    beam_gains: Tensor | None = None

    @classmethod
    def of(cls, observation: Observation, detected: Estimate, truth: Truth | None) -> "Frames":
        """Of an observation that can be decoded."""
        require(
            detected.has_offsets,
            "decode needs each sender's offset, but this receiver gives one score for each UE",
        )
        work = observation.double() if needs_double(observation).any() else observation
        block, packets = decodable(work)
        require(
            work.snr is not None or detected.link_snr.numel(),
            "decode needs gains, a site or the receiver unknown-gains; others cannot decode blind",
        )
        real = work.received.real
        waveform = packets.require_suits(work.codebook.sent_on())
        symbols = block.narrow(2, packets.prefix_length, packets.num_symbols)
        extra = work.extra_noise
        beams = None
        covariance, trust = work.spatial_covariance, detected.covariance_trust
        if covariance is not None and trust.numel() and not is_white(covariance).all():
            beams = Beams.of(covariance).trusting(trust.to(real))
        return cls(
            observation=work,
            detected=detected,
            format=packets,
            waveform=waveform,
            spectrum=spectrum_of(waveform, symbols.mT).mT,
            noise=real.new_ones(real.shape[:2]) if extra is None else 1 + extra,
            truth=truth,
            beam_basis=None if beams is None else beams.basis,
            beam_gains=None if beams is None else beams.gains,
        )

    def unexplained(self) -> Tensor:
        """[batch, ap]: what the detector's senders leave of a window, beyond twice the noise and
        twice what the usual AP has. It is 0 but at a faulty AP."""
        if self.truth is not None or not self.detected.has_channels:
            return torch.zeros_like(self.noise)
        received = self.observation.received
        shapes, rows = (
            part.to(received) for part in self.detected.shapes_and_rows(self.observation)
        )
        left = power(received - torch.einsum("cms,blcma->blsa", shapes, rows)).mean((2, 3))
        usual = (left / self.noise).sort(1).values[:, left.shape[1] // 2, None].clamp_min(1)
        return (left - 2 * usual * self.noise).clamp_min(0)


def decodable(observation: Observation) -> tuple[Tensor, BlockFormat]:
    """The block and its format, or an error that says what is missing."""
    if observation.received_data is None or observation.packet_format is None:
        raise InputError(
            "there are no packets to decode: a recording needs received_data, payload_bits and "
            "num_symbols, and a scenario payload_bits"
        )
    require(observation.links is None, "decode needs all links; leave links_per_ap out")
    return observation.received_data, observation.packet_format


class Taps(NamedTuple):
    """The basis of a link's taps that an estimate names; one plain tap where it names none.

    Attributes:
        lags, filters: [lag] and [lag, filter].
    """

    lags: Tensor
    filters: Tensor
    is_flat: bool

    @classmethod
    def of(cls, estimate: Estimate, like: Tensor) -> "Taps":
        """In the precision of the samples `like`."""
        if estimate.tap_lags.numel():
            return cls(estimate.tap_lags, estimate.tap_filters.to(like), is_flat=False)
        return cls(estimate.offset.new_zeros(1), like.new_ones(1, 1), is_flat=True)


class Candidates:
    """The marked UEs of each window, filled up with others whose variances are 0.

    Args:
        snr: [batch, ap, ue], the prior variance of each link.

    Attributes:
        ues, in_use, columns: [batch, candidate].
        variances: [batch, ap, candidate, filter].
        filters: [batch, frequency, candidate, filter], at the power of a packet's symbols.
        block: How their symbols reach the frequencies.
    """

    def __init__(
        self, frames: Frames, taps: Taps, marked: Tensor, offset: Tensor, snr: Tensor
    ) -> None:
        observation = frames.observation
        codebook = observation.codebook
        like = observation.received
        length = codebook.window_length
        count = frames.format.num_symbols
        self.ues = first_marked(marked)
        self.in_use = marked.gather(1, self.ues)
        start = offset.gather(1, self.ues).clamp_min(0)
        self.columns = codebook.first_column[self.ues] + start
        lengths = codebook.pilot_lengths[self.ues].to(like.real)
        self.variances = (along(snr, self.ues[:, None]) * self.in_use[:, None])[..., None]
        if not taps.is_flat:
            self.variances = self.variances * along(frames.detected.tap_shares, self.ues[:, None])
        waveform = frames.waveform
        pilots = codebook.matrix.T[self.columns].to(like)
        self._pilots = (waveform.copies(pilots, taps.lags) @ taps.filters).mT
        self.amplitude = (frames.format.relative_power / lengths).sqrt()
        by_frequency = waveform.response(taps.lags, count).to(like) @ taps.filters
        self.filters = by_frequency[:, None] * self.amplitude[:, None, :, None]
        self._middle = codebook.middle_time(self.ues, start).to(like.real)
        times = waveform.times(length + frames.format.prefix_length + 1, like)
        turns = not taps.is_flat or frames.truth is not None
        self.block = Block(waveform, times[-1] - times[0] - self._middle, turns)

    def pilots(self, carrier: Tensor) -> Tensor:
        """[batch, symbol, candidate, filter]: each pilot through each filter, and turned."""
        if not self.block.turns:
            return self._pilots.permute(0, 3, 1, 2)
        turned = self.block.waveform.turned(self._pilots, carrier[..., None])
        return (turned * phasor(-carrier * self._middle)[..., None, None]).permute(0, 3, 1, 2)

    def own(self, values: Tensor) -> Tensor:
        """The candidates' entries of [batch, ue, ...]."""
        return values[torch.arange(len(values), device=values.device)[:, None], self.ues]

    def put(self, values: Tensor, own: Tensor) -> None:
        """The reverse, in place, for the candidates that are in use."""
        window, place = self.in_use.nonzero().T
        values[window, self.ues[window, place]] = own[window, place].to(values.dtype)
