"""The network's mathematics, against whole matrices and the waveform's own paths."""

import numpy as np
import pytest
import torch
from helpers import SMALL, relative_error, windows_of

import gfra_torch as gfra
from gfra_torch.channel.basis_expansion import tap_basis
from gfra_torch.core.waveforms.single_carrier import raised_cosine
from gfra_torch.detection.neural.path_grid import CARRIERS, DELAYS, Grid, grid_paths, tap_powers
from gfra_torch.detection.posterior.block_covariance import (
    BlockPosterior,
    Shapes,
    log_likelihood_ratio,
)
from gfra_torch.detection.shortlist import Candidates


def problem(links=4, modes=3, length=7, antennas=2):
    generator = torch.Generator().manual_seed(0)

    def drawn(*shape):
        return torch.randn(1, 1, *shape, dtype=torch.complex128, generator=generator)

    share = torch.tensor([[[0.0, 0.3, 0.9, 1.0]]], dtype=torch.float64)
    return drawn(length, antennas), drawn(links, modes, length) / 3, drawn(links, modes, 2), share


def ratios(received, shapes, roots, share):
    covariance = roots @ roots.mH
    posterior = BlockPosterior.of(
        received, Shapes.of(shapes, 1), covariance * share[..., None, None]
    )
    return log_likelihood_ratio(posterior.precision(), posterior.matched(), covariance, share)


def test_the_ratios_and_the_mean_are_those_of_the_whole_covariance():
    received, shapes, roots, share = problem()
    samples, weights = received[0, 0].numpy(), share[0, 0].numpy()
    paths = (shapes.mT @ roots)[0, 0].numpy()
    parts = paths @ paths.conj().swapaxes(1, 2)

    def whole(weights):
        return np.eye(7) + np.tensordot(weights, parts, 1)

    def log_likelihood(link, weight):
        covariance = whole(np.where(np.arange(4) == link, weight, weights))
        fit = np.trace(samples.conj().T @ np.linalg.solve(covariance, samples)).real
        return -fit - 2 * np.linalg.slogdet(covariance)[1]

    expected = [log_likelihood(k, 1) - log_likelihood(k, 1e-3 * weights[k]) for k in range(4)]
    np.testing.assert_allclose(ratios(*problem())[0, 0], expected, rtol=1e-9)

    covariance = roots @ roots.mH * share[..., None, None]
    mean = covariance @ BlockPosterior.of(received, Shapes.of(shapes, 1), covariance).matched()
    waveforms = weights[:, None, None] * parts @ np.linalg.solve(whole(weights), samples)
    assert relative_error((shapes.mT @ mean)[0, 0], waveforms) < 1e-12


@pytest.mark.parametrize("waveform", [None, gfra.Ofdm(6, 60e3), gfra.Ofdm(12, 120e3)])
def test_each_grid_point_is_the_waveforms_own_path(waveform):
    codebook = SMALL.replace(waveform=waveform).sample(1).observation.codebook
    grid, table = Grid.of(codebook), grid_paths(codebook, 6, torch.complex128)
    assert grid.stretch == pytest.approx(1.44 if waveform == gfra.Ofdm(12, 120e3) else 1)
    for carrier, delay in ((0, 3), (4, 11), (2, DELAYS.index(0))):
        turn = CARRIERS[carrier] * grid.expected.carrier_offset
        matrix = codebook.sent_on().matrix(DELAYS[delay] * grid.stretch, turn, 12)
        arrived = (matrix @ codebook.matrix).T
        held = (table.shapes.conj() @ arrived[..., None])[..., 0]
        assert relative_error(table.paths[:, carrier, delay], held) < 1e-9
    assert table.left_out[:, 2, DELAYS.index(0)].max() < 0.02


def test_a_paths_power_on_the_decoders_filters_follows_the_pulse():
    codebook = gfra.Scenario().sample(1).observation.codebook
    taps = tap_basis(codebook, Grid.of(codebook).expected)
    pulses = raised_cosine(taps.lags - torch.tensor(DELAYS, dtype=torch.float64)[:, None], 0.25)
    torch.testing.assert_close(
        tap_powers(codebook), (pulses @ taps.filters).square(), atol=0.12, rtol=0
    )


def test_the_candidates_follow_each_windows_own_load():
    windows = windows_of(SMALL.sample(2).observation)
    codebook = windows.codebook
    log_odds = torch.full((2, codebook.num_columns), -20.0)
    log_odds[1, codebook.first_column[:10]] = 20
    ue = int(codebook.num_offsets.argmax())
    both = codebook.first_column[ue] + torch.arange(2)
    log_odds[0, both] = torch.tensor([20.0, 19.0])
    found = Candidates(windows, log_odds)
    assert found.real.sum(1).tolist() == [10, 24]
    assert torch.equal(found.columns[0, :2], both)

    # A sender that is cleared takes its other offsets down with it.
    lowered = found.all_log_odds(log_odds.gather(1, found.columns) - 30)
    assert lowered[0, codebook.column_ue == ue].tolist()[:3] == [-10, -11, -50]
    assert lowered[0].max() < 0
