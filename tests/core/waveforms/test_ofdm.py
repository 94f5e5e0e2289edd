"""The grid's matrices against a transmitter and a receiver in time, and its modes against draws."""

import numpy as np
import pytest
import torch
from helpers import relative_error, windows_of
from oracles import ofdm_link

import gfra_torch as gfra
from gfra_torch.channel.delay_statistics import class_delays
from gfra_torch.packets.equaliser import Equaliser, Symbols
from gfra_torch.packets.responses import Block, SelectiveResponse

FFT, PREFIX = 8192, 576


def symbols(count, size):
    return np.random.default_rng(0).normal(size=(count, size, 2)).view(complex)[..., 0]


@pytest.mark.parametrize("size", [12, 7])
@pytest.mark.parametrize(
    "late",
    [0, 300, -150, 1500, -900, 9500],
    ids=["on time", "late", "early", "past the prefix", "before it", "past a whole symbol"],
)
def test_a_delay_is_that_of_a_real_link(size, late):
    grid = symbols(3, size)
    found = gfra.Ofdm(size, 30e3).matrix(late / FFT * size, 0, grid.size).numpy() @ grid.ravel()
    within = -PREFIX // 3 <= late <= 2 * PREFIX // 3
    expected = ofdm_link(grid, FFT, PREFIX, late, 0).ravel()
    assert relative_error(found, expected) < (1e-12 if within else 2e-3)


@pytest.mark.parametrize("subcarriers", [0.03, -0.3, 1.0])
def test_a_carrier_offset_turns_and_leaks_as_on_a_real_link(subcarriers):
    grid = symbols(3, 12)
    matrix = gfra.Ofdm(12, 30e3).matrix(200 / FFT * 12, subcarriers / 12, 36).numpy()
    expected = ofdm_link(grid, FFT, PREFIX, 200, subcarriers / FFT).ravel()
    assert relative_error(matrix @ grid.ravel(), expected) < 1e-3


def test_the_simulator_sends_each_pilot_over_its_paths():
    scenario = gfra.Scenario(
        num_aps=3,
        num_ues=8,
        num_active=2,
        num_subcarriers=8,
        subcarrier_spacing_hz=120e3,
        profile="cheap-oscillators",
        max_power_mw=1e9,
        power_control="none",
    )
    batch = scenario.sample(1, dtype=torch.complex128)
    book, truth, arrivals = batch.observation.codebook, batch.truth, batch.truth.arrivals
    assert scenario.bandwidth_hz == 960e3
    assert arrivals.delays.max() > 8 * 0.07  # some are past the prefix
    for place, ue in enumerate(arrivals.senders[0, 0].tolist()):
        pilot = book.matrix[:, book.first_column[ue] + truth.offset[0, ue]]
        carrier = float(truth.carrier[0, ue])
        for ap in range(3):
            delays = arrivals.delays[0, ap, ue].tolist()
            copies = [book.waveform.matrix(delay, carrier, 24) @ pilot for delay in delays]
            expected = torch.stack(copies, 1) @ arrivals.amplitudes[0, ap, place]
            found = arrivals.waveforms[0, ap, place]
            phase = (found * expected.conj()).sum().sgn()
            assert relative_error(found, expected * phase) < 1e-9
    noise = batch.observation.received - arrivals.waveforms.sum(2)
    assert noise.abs().square().mean() == pytest.approx(1, abs=0.3)


def test_the_modes_shares_are_those_of_drawn_paths():
    scenario = gfra.Scenario(num_aps=2, num_ues=3, num_active=1)
    scenario = scenario.replace(num_subcarriers=12, subcarrier_spacing_hz=60e3)
    observation, receiver = scenario.sample(1, dtype=torch.complex128).observation, gfra.Robust()
    grid, pilot = observation.codebook.waveform, observation.codebook.matrix[:, 0]
    modes, expected = (
        receiver.channel_prior.modes(windows_of(observation)),
        receiver.channel_prior.expected.on(grid),
    )
    assert (expected.timing_error, expected.carrier_offset) == pytest.approx((0.432, 1 / 720))
    for place in (0, 4):
        delays = class_delays(expected)[0][place]
        carriers = expected.carrier_offset * (torch.arange(len(delays)) % 21 / 10.5 - 20 / 21)
        paths = grid.turned(grid.delayed(pilot, delays), carriers)
        drawn = (paths @ modes.shapes[0].mH).abs().square().mean(0)
        torch.testing.assert_close(modes.shares[place, :4, 0], drawn, atol=3e-3, rtol=0.02)
    assert modes.shares[0, 4, 0] < 0.02


def test_time_and_grid_are_a_unitary_pair():
    grid, values = gfra.Ofdm(12, 15e3), torch.from_numpy(symbols(2, 24))
    torch.testing.assert_close(grid.from_time(grid.in_time(values)), values)
    centre = torch.eye(12, dtype=torch.complex128)[6]
    torch.testing.assert_close(grid.in_time(centre), torch.full_like(centre, 12**-0.5))


def test_each_subcarrier_is_equalised_by_itself():
    """One sender's bits have the log-odds of maximum-ratio combining on their own subcarrier."""
    response, spectrum = torch.from_numpy(symbols(2, 48)).view(2, 1, 1, 24, 2)
    zero = torch.zeros(1, 1, dtype=torch.float64)
    found = Equaliser()(
        spectrum,
        SelectiveResponse(response[:, :, :, None]),
        zero + 0.5,
        Symbols(torch.zeros(1, 1, 24, dtype=torch.complex128), zero + 1, zero, zero),
        zero > 0,
        Block(gfra.Ofdm(12, 30e3), zero),
        bits_per_symbol=2,
        finds_carrier=False,
    )
    matched = (response.conj() * spectrum).sum(-1)
    expected = torch.view_as_real(matched).flatten(2) * 8**0.5 / 0.5
    torch.testing.assert_close(found.log_odds.abs(), expected.abs())
