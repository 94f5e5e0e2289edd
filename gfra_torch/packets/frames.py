"""What a decoder works on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gfra_torch.channel.beams import Beams, is_white
from gfra_torch.core.errors import InputError, require
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import BlockFormat, Observation
from gfra_torch.core.tensors import power
from gfra_torch.core.truth import Truth
from gfra_torch.core.waveforms.waveform import PacketWaveform
from gfra_torch.core.windowed import Windowed
from gfra_torch.packets.block import spectrum_of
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
