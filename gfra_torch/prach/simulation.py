"""Occasions as the standard's test makes them: in noise alone, or through TDLC300-100."""

from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from gfra_torch.core.devices import seeded_sionna
from gfra_torch.core.seeds import Draw, complex_normal, uniform
from gfra_torch.core.tensors import from_db
from gfra_torch.core.waveforms.waveform import phasor
from gfra_torch.prach.cell import PrachCell
from gfra_torch.simulation.path_delays import LIGHT_M_PER_S

#: The delays of TDLC300's strongest path and of its last.
STRONGEST_PATH_S, LAST_PATH_S = 65e-9, 2595e-9
_DOPPLER_HZ, _CARRIER_HZ = 100.0, 3e9
# Fading is drawn at this many times over a preamble, and is linear between them.
_KNOTS = 5


class Senders(NamedTuple):
    """Who sends in each occasion.

    Attributes:
        preamble, carrier_offset_hz: [occasion, sender].
        delay_s, snr_db: [occasion, sender, ap]; the mean SNR on a subcarrier at each antenna.
    """

    preamble: Tensor
    carrier_offset_hz: Tensor
    delay_s: Tensor
    snr_db: Tensor


def simulate(
    cell: PrachCell, senders: Senders, num_antennas: int, fading: bool, draw: Draw
) -> Tensor:
    """[occasion, ap, repetition, subcarrier, antenna], in noise of power 1. Each path's delay is
    taken to lie within the prefix."""
    count, num_senders, num_aps = senders.delay_s.shape
    length, num_repetitions = cell.length, cell.num_repetitions
    shape = count, num_aps, num_repetitions, length, num_antennas
    noise = complex_normal(draw.generator("noise"), *shape).to(torch.complex64)
    if not num_senders:
        return noise
    gains, delays_s = (_fading if fading else _plain)(
        cell, (*senders.delay_s.shape, num_antennas), draw
    )
    gains = gains * from_db(senders.snr_db).sqrt()[..., None, None, None].float()
    frequencies_hz = cell.subcarrier_spacing_hz * torch.arange(length, device="cpu")
    response = gains @ phasor(-delays_s[:, None] * frequencies_hz).to(gains)
    sent = cell.preambles()[senders.preamble, None]
    sent = sent * phasor(-senders.delay_s[..., None] * frequencies_hz).to(sent)
    size = next_fast_len(2 * length)
    signals = torch.fft.ifft(response * sent[..., None, None, :], size)
    time = torch.arange(num_repetitions * size, device="cpu").view(-1, size) / size
    knots = torch.arange(gains.shape[-2], device="cpu")[:, None, None]
    hats = (1 - (time / num_repetitions * (len(knots) - 1) - knots).abs()).clamp_min(0)
    turns = phasor((senders.carrier_offset_hz / cell.subcarrier_spacing_hz)[..., None, None] * time)
    summed = noise.new_zeros(count, num_aps, num_antennas, num_repetitions, size)
    for signal, turn in zip(signals.unbind(1), turns.to(noise).unbind(1), strict=True):
        for knot, hat in enumerate(hats):
            summed.addcmul_(signal[..., knot, None, :], (turn * hat)[:, None, None])
    return noise + torch.fft.fft(summed)[..., :length].movedim(2, -1)


def _plain(_: PrachCell, shape: tuple[int, ...], draw: Draw) -> tuple[Tensor, Tensor]:
    gains = phasor(uniform(draw.generator("fading"), *shape, 1, 1))
    return gains.to(torch.complex64), torch.zeros(1, device="cpu")


def _fading(cell: PrachCell, shape: tuple[int, ...], draw: Draw) -> tuple[Tensor, Tensor]:
    """Gains [occasion, sender, ap, antenna, knot, path], and the paths' delays."""
    seed = int(torch.randint(2**62, (), generator=draw.generator("fading"), device="cpu"))
    knots_hz = (_KNOTS - 1) * cell.subcarrier_spacing_hz / cell.num_repetitions
    with seeded_sionna(seed, "the test of preambles needs Sionna's TDL channel") as phy:
        model = phy.channel.tr38901.TDL(
            "C300",
            carrier_frequency=_CARRIER_HZ,
            min_speed=_DOPPLER_HZ * LIGHT_M_PER_S / _CARRIER_HZ,
            num_rx_ant=shape[-1],
            precision="single",
            device="cpu",
        )
        gains, delays_s = model(torch.Size(shape[:-1]).numel(), _KNOTS, knots_hz)
    return gains.reshape(*shape, -1, _KNOTS).mT, delays_s[0, 0, 0]
