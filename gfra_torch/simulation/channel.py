"""From gains and activity to received samples."""

import math

import torch
from torch import Tensor

from gfra_torch.codebook import Codebook
from gfra_torch.seeds import Draw, complex_normal, uniform
from gfra_torch.simulation.settings import Settings


def choose_active(ranks: Tensor, num_active: Tensor | int) -> Tensor:
    """[batch, ue], bool: the `num_active` UEs of lowest random rank in each window."""
    return ranks.argsort(1).argsort(1) < num_active


def transmit(
    codebook: Codebook, snr: Tensor, active: Tensor, draw: Draw, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """Send the active UEs' pilots at random offsets, over fresh fading, into noise of power 1.

    Args:
        snr: [batch, ap, ue], ρ.
        active: [batch, ue], bool.
        settings: Only the antennas, the fading and the frequency offset are read.

    Returns:
        Z [batch, ap, symbol, antenna], offsets [batch, ue], and each UE's row of G
        [batch, ap, ue, antenna].
    """
    count, num_aps, num_ues = snr.shape
    length, num_antennas = codebook.window_length, settings.num_antennas
    generator = draw.generator("fading")
    offset = (uniform(generator, count, num_ues) * codebook.num_offsets).long()

    # Only senders need fading. Windows with fewer than the most are padded with silent UEs.
    senders = (~active).byte().argsort(dim=1, stable=True)[:, : int(active.sum(1).max())]
    at_aps = senders[:, None].expand(-1, num_aps, -1)
    amplitude = (snr.gather(2, at_aps) * active.gather(1, senders)[:, None]).sqrt()
    rows = amplitude[..., None] * _fading(settings, at_aps.shape, generator)

    sent_at = offset.gather(1, senders)
    signatures = codebook.matrix.T[codebook.first_column[senders] + sent_at]
    if settings.frequency_offset_hz:
        cycles = (2 * uniform(generator, *senders.shape, 1) - 1) * settings.frequency_offset_hz
        # The phase turns about the pilot's middle, so that h is the channel's mean over the pilot.
        middle = sent_at + (codebook.pilot_lengths[senders] - 1) / 2
        time = (torch.arange(length) - middle[..., None]) / settings.bandwidth_hz
        signatures = signatures * (2j * math.pi * cycles * time).exp()

    received = torch.einsum("bks,blka->blsa", signatures, rows)
    received = received + complex_normal(draw.generator("noise"), *received.shape)
    all_rows = rows.new_zeros(count, num_aps, num_ues, num_antennas)
    all_rows.scatter_(2, at_aps[..., None].expand_as(rows), rows)
    return received.contiguous(), offset.where(active, -1), all_rows


def _fading(settings: Settings, links: torch.Size, generator: torch.Generator) -> Tensor:
    """[*links, antenna] of unit power. Each link arrives from its own direction at a line array."""
    fading = complex_normal(generator, *links, settings.num_antennas)
    correlation, factor = settings.antenna_correlation, settings.rician_factor
    if not correlation and not factor:
        return fading
    antenna = torch.arange(settings.num_antennas, dtype=torch.float64)
    if correlation:
        # The Cholesky factor of the matrix r^|i−j| in closed form, which also holds at r = 1.
        mixing = (correlation ** (antenna[:, None] - antenna).abs()).tril()
        mixing[:, 1:] *= math.sqrt(1 - correlation**2)
        fading = fading @ mixing.T.to(fading.dtype)
    direction, phase = 2 * math.pi * uniform(generator, 2, *links, 1)
    steering = (1j * math.pi * direction.sin() * antenna).exp()
    return steering * (math.sqrt(factor) * (1j * phase).exp() + fading) / math.sqrt(1 + factor)
