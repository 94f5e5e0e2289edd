import numpy as np
import pytest
import torch
from helpers import outside_data
from oracles import prach_signal

import gfra_torch as gfra
from gfra_torch.prach import cell as tables

B4 = gfra.PrachCell("B4", 30e3, cyclic_shift=46)


def test_the_preambles_equal_the_published_vectors():
    vectors = np.load(outside_data("nr_prach_preambles.npz"))
    names = "root_index", "zero_correlation_zone", "preamble", "symbols"
    for root, zone, preamble, symbols in zip(*(vectors[name] for name in names), strict=True):
        cell = gfra.PrachCell("A1", 15e3, root, zero_correlation_zone=zone)
        np.testing.assert_allclose(cell.preambles()[preamble], symbols / 139**0.5, atol=1e-5)


@pytest.mark.parametrize("length", [839, 139])
def test_each_root_comes_once_and_the_order_wraps_around(length):
    order = tables.root_order(length)
    assert sorted(order) == list(range(1, length))
    cell = gfra.PrachCell(
        "0" if length > 139 else "C0", 1250 if length > 139 else 15e3, length - 2, 0
    )
    assert cell.roots[:3] == {839: [610, 129, 710], 139: [70, 1, 138]}[length]


def test_the_long_roots_rise_and_fall_in_the_shifts_that_a_restricted_set_could_use():
    # The standard sorts them so, by groups: the ghost's distance d_u decides the largest N_CS.
    ghosts = [min(d := pow(root, -1, 839), 839 - d) for root in tables.root_order(839)]
    largest = [min(d, 839 - 2 * d) for d in ghosts]
    limits = (15, 18, 22, 26, 32, 38, 46, 55, 68, 82, 100, 128, 158, 202, 237)
    groups = np.searchsorted(limits, largest, "right")
    assert (np.diff(groups[:456]) >= 0).all()
    assert (np.diff(groups[456:]) <= 0).all()


def test_one_roots_preambles_are_orthogonal_and_two_roots_overlap_by_one_in_the_length():
    preambles = B4.preambles(torch.complex128)
    overlap = (preambles @ preambles.mH).abs().square() / 139**2
    root = torch.arange(64) // 3
    expected = torch.where(root[:, None] == root, torch.eye(64), 1 / 139)
    torch.testing.assert_close(overlap, expected.double())
    torch.testing.assert_close(preambles.abs(), torch.ones(64, 139).double())


@pytest.mark.parametrize(
    ("format", "rate_hz", "centre_hz", "error"),
    [
        ("0", 1.92e6, 0, 1e-9),
        ("0", 839 * 1250, 0, 1e-9),
        ("2", 2.5e6, -311_875, 1e-9),
        ("3", 7.68e6, 1.2e6, 1e-9),
        ("B4", 7.68e6, 15e3, 1e-9),
        ("C2", 10e6, -2.345e6, 2e-3),
        ("A1", 6.25e6, 0, 3e-3),
    ],
)
def test_demodulating_gives_the_preamble_turned_by_its_delay(format, rate_hz, centre_hz, error):
    cell = gfra.PrachCell(format, None if format.isdigit() else 30e3, 7, 13)
    delay_s = 2.3 * cell.sample_s
    samples = prach_signal(cell, 41, rate_hz, delay_s, centre_hz=centre_hz)
    found = cell.demodulate(np.stack([samples, 1j * samples], 1)[None], rate_hz, centre_hz)
    assert found.shape == (1, cell.num_repetitions, cell.length, 2)
    tones_hz = cell.subcarrier_spacing_hz * (np.arange(cell.length) - cell.length // 2) + centre_hz
    expected = cell.preambles(torch.complex128)[41] * torch.tensor(
        np.exp(-2j * np.pi * tones_hz * delay_s)
    )
    expected = expected * (rate_hz * cell.sample_s) ** 0.5
    assert (found[0, ..., 1] / expected - 1j).abs().square().mean() < error


def test_the_prefix_stands_in_for_a_missing_end():
    samples = prach_signal(B4, 5, 7.68e6, 1e-6)[:, None]
    whole = B4.demodulate(samples, 7.68e6)
    torch.testing.assert_close(B4.demodulate(samples[:-25], 7.68e6), whole)
    with pytest.raises(gfra.InputError, match="too short"):
        B4.demodulate(samples[:-40], 7.68e6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"restricted_set": "type-a", "cyclic_shift": 15}, "restricted_set type-a"),
        ({"cyclic_shift": 55}, "restricted sets are not supported"),
        ({"format": "B4", "length": 1151}, "length 1151"),
        ({"format": "B4", "cyclic_shift": 46}, "subcarrier_spacing_hz"),
        ({"subcarrier_spacing_hz": 15e3, "cyclic_shift": 13}, "1250"),
        ({"format": "4"}, "unknown format"),
        ({"root_index": 838, "cyclic_shift": 13}, "at most 837"),
        ({"cyclic_shift": 13, "zero_correlation_zone": 2}, "means cyclic_shift 15"),
        ({}, "give cyclic_shift"),
        ({"cyclic_shifts": 13}, "did you mean"),
    ],
)
def test_other_cells_are_refused_by_name(settings, message):
    with pytest.raises(gfra.InputError, match=message):
        gfra.PrachCell(**settings)


@pytest.mark.parametrize(
    ("samples", "centre_hz", "message"),
    [
        (np.ones((4000, 1), complex), 1.8e6, "too narrow"),
        (np.ones((4000, 2)), 0, "must be complex"),
        (np.ones(4000, complex), 0, "sample, antenna"),
        (np.full((4000, 1), np.nan, complex), 0, "finite"),
    ],
)
def test_bad_samples_are_refused(samples, centre_hz, message):
    with pytest.raises(gfra.InputError, match=message):
        B4.demodulate(samples, 7.68e6, centre_hz)
