"""Local scattering, correlated shadowing, a line of sight, and fading in time."""

import math

import numpy as np
import pytest
import torch
from helpers import SMALL, needs_codes, own_site, relative_error, traced_paths
from scipy.special import j0

import gfra_torch as gfra
from gfra_torch.simulation.fading import local_scattering

LIGHT = 299_792_458
ALL_SEND = {"power_control": "none", "shadowing_db": 0, "pilot_length": 4, "window_length": 4}


def placed(ues, **settings):
    """One AP at the origin, to which every UE sends."""
    return gfra.Scenario(
        ap_positions=[[0.0, 0]],
        ue_positions=ues,
        num_ues=len(ues),
        num_active=len(ues),
        **ALL_SEND | settings,
    )


def fading(batch):
    """[window, ap, ue, antenna], at a mean power of 1."""
    channels = batch.truth.channels.to(torch.complex128)
    return channels / (batch.observation.channel_unit * batch.truth.snr[..., None].sqrt())


def sample_covariance(values):
    return (values[..., None] * values[..., None, :].conj()).mean(0)


@pytest.mark.parametrize(
    ("spread", "leading_db"),
    [
        (5, [8.05, 1.60, -8.02, -19.93]),
        (10, [6.50, 3.83, -0.60, -6.74]),
        (20, [4.27, 3.42, 1.93, -0.34]),
    ],
)
def test_eigenvalues_are_those_of_the_books_figure(spread, leading_db):
    azimuth, elevation = torch.tensor([30.0, -15.0], dtype=torch.float64).deg2rad()
    covariance = local_scattering(azimuth, elevation, math.radians(spread), 8)
    found = 10 * torch.linalg.eigvalsh(covariance).flip(0)[:4].log10()
    assert found.tolist() == pytest.approx(leading_db, abs=0.011)


@pytest.mark.parametrize(("size", "spread"), [(3, 0.5), (64, 0.03), (5, 0.0)])
def test_the_series_equals_the_integral(size, spread):
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    steps = np.sin(2.0 + spread * nodes)[:, None] * np.cos(-0.4 + spread * nodes)
    lags = np.arange(size)[:, None, None]
    wanted = np.exp(1j * np.pi * lags * steps) @ weights @ weights / (2 * np.pi)
    found = local_scattering(*torch.tensor([2.0, -0.4], dtype=torch.float64), spread, size)
    assert relative_error(found[:, 0], wanted) < 1e-9


def test_an_array_hears_a_ue_from_where_it_stands():
    """The UE lies 50° from the x axis, so 30° from a broadside that points at 20°."""
    angle = math.radians(50)
    ues = [[300 * math.cos(angle), 300 * math.sin(angle)]]
    scenario = placed(ues, angular_spread_deg=0, array_orientation_deg=20, num_antennas=4)
    step = math.pi * 0.5 * 300 / math.hypot(300, 10)
    batch = scenario.sample(1)
    channel = batch.truth.channels[0, 0, 0]
    assert (channel[1:] / channel[:-1]).angle().tolist() == pytest.approx([step] * 3, abs=0.01)
    assert batch.observation.spatial_covariance[0, 0, 0, 1, 0].angle() == pytest.approx(step)


@pytest.mark.parametrize(
    "settings",
    [{"angular_spread_deg": 15}, {"rician_by_distance": True}, {"profile": "cell-free-book"}],
    ids=str,
)
def test_channels_have_the_covariance_that_is_stated(settings):
    batch = placed([[40.0, 30], [-100, 400]], num_antennas=4, **settings).sample(4000)
    stated = batch.observation.spatial_covariance[0]
    assert relative_error(sample_covariance(fading(batch)), stated) < 0.04
    assert relative_error(stated, torch.eye(4).expand_as(stated)) > 0.3


def test_the_rician_factor_falls_with_distance():
    batch = placed([[100.0, 0], [0, 500]], rician_by_distance=True).sample(1)
    common = batch.observation.spatial_covariance[0, 0, :, 0, 1].abs()
    wanted = [10 ** (1.3 - 0.003 * math.hypot(distance, 10)) for distance in (100, 500)]
    assert (common / (1 - common)).tolist() == pytest.approx(wanted, rel=1e-3)


def test_shadowing_halves_its_correlation_with_each_distance():
    ues = [[200.0, 0], [200, 9], [200, 27]]
    batch = placed(ues, shadowing_db=4, shadowing_distance_m=9).sample(4000)
    levels = 10 * batch.truth.snr[:, 0].log10()
    assert levels.std(0).tolist() == pytest.approx([4] * 3, abs=0.2)
    assert levels.T.corrcoef()[0].tolist() == pytest.approx([1, 0.5, 0.125], abs=0.05)


def test_fading_follows_clarkes_correlation_from_slot_to_slot():
    ues = np.c_[np.full(300, 100.0), np.linspace(-50, 50, 300)]
    scenario = placed(ues, speed_m_per_s=10, carrier_frequency_hz=2e9, slot_s=2e-3, num_antennas=8)
    channels = fading(scenario.sample(6))
    found = (channels * channels[:1].conj()).mean((1, 2, 3))
    wanted = j0(2 * np.pi * 10 * 2e9 / LIGHT * 2e-3 * np.arange(6))
    assert (found / found[0]).real.tolist() == pytest.approx(wanted, abs=0.07)


def test_fading_changes_within_a_window():
    """A pilot of ones shows the channel itself, at each of its symbols."""
    settings = {"window_length": 16, "num_ues": 1, "num_active": 1, "num_aps": 200}
    settings |= {"pilots": np.ones((1, 16)), "bandwidth_hz": 15e3, "noise_density_dbm_hz": -260}
    scenario = gfra.Scenario(speed_m_per_s=50, power_control="none", num_antennas=8, **settings)
    batch = scenario.sample(1)
    samples = batch.observation.received[0] / (batch.truth.snr[0, ..., None] / 16).sqrt()
    found = (samples * samples[:, :1].conj()).mean((0, 2)).real
    doppler = 50 * scenario.carrier_frequency_hz / LIGHT
    assert found.tolist() == pytest.approx(j0(2 * np.pi * doppler * np.arange(16) / 15e3), abs=0.08)


def test_what_receivers_are_told_changes_no_window():
    scenario = SMALL.replace(angular_spread_deg=10)
    told, untold, misled = (
        scenario.replace(**more).sample(2).observation
        for more in ({}, {"spatial_covariance": False}, {"angle_error_deg": 20})
    )
    assert torch.equal(told.received, untold.received)
    assert torch.equal(told.received, misled.received)
    assert untold.spatial_covariance is None
    assert relative_error(misled.spatial_covariance, told.spatial_covariance) > 0.1


def test_one_deployment_holds_its_covariance_once():
    scenario = SMALL.replace(angular_spread_deg=10, deployment_seed=0)
    observation = scenario.sample(8).observation
    for each in (observation, observation[[5, 1]], observation.double(), observation.clone()):
        assert each.spatial_covariance.stride(0) == 0


def test_traced_paths_give_their_covariance():
    scenario = own_site(paths=traced_paths(), spatial_covariance=True, deployment_seed=0)
    batch = scenario.replace(num_active=24, power_control="none").sample(1500)
    heard = batch.truth.snr[0] > 0
    found = sample_covariance(fading(batch))[heard]
    stated = batch.observation.spatial_covariance[0][heard]
    assert relative_error(found, stated) < 0.25 * relative_error(found, torch.eye(2))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"angle_error_deg": 5}, "angle_error_deg.*without angular_spread_deg"),
        ({"spatial_covariance": True}, "spatial_covariance needs angular_spread_deg"),
        ({"angular_spread_deg": -1}, "angular_spread_deg"),
        ({"angular_spread_deg": 5, "array_orientation_deg": [0, 1]}, "each of the 5 APs"),
        ({"angular_spread_deg": 5, "antenna_correlation": 0.5}, "antenna_correlation"),
        ({"rician_by_distance": True, "rician_factor": 2}, "rician_factor"),
        ({"slot_s": 0.1}, "slot_s.*without speed_m_per_s"),
    ],
)
def test_settings_that_cannot_hold_are_named(settings, words):
    with pytest.raises(gfra.InputError, match=words):
        SMALL.replace(**settings)


def _model(model, ap, ue, **more):
    return gfra.Scenario(
        channel_model=model, ap_positions=[ap], ue_positions=[ue], num_active=1, **more
    )


@needs_codes
@pytest.mark.parametrize(
    ("model", "ap", "ue", "words"),
    [
        ("umi", [0, 0, 10], [50, 0, 30], "UE heights of 1.5 to 22.5 m"),
        ("uma", [0, 0, 10], [50, 0, 1.5], "AP heights of 25 m"),
        ("umi", [0, 0, 10], [3, 0, 1.5], "distances of 10 to 5000 m.*nearer"),
        ("rma", [0, 0, 35], [20_000, 0, 1.5], "distances of .*farther"),
        ("inf-sl", [0, 0, 1.5], [0.2, 0, 1.5], "distances of 1 to 600 m.*nearer"),
        ("inf-dh", [0, 0, 8], [700, 0, 1.5], "distances of 1 to 600 m.*farther"),
        ("inf-dh", [0, 0, 3], [20, 0, 1.5], "AP heights of 6 to 10 m"),
        ("inf-sh", [0, 0, 8], [20, 0, 5], "UE heights of 0 to 2 m"),
    ],
)
def test_places_beyond_a_standard_models_range_are_named(model, ap, ue, words):
    with pytest.warns(gfra.InputWarning, match=f"{model} is for {words}"):
        _model(model, ap, ue)


@needs_codes
def test_heights_and_carriers_that_a_standard_model_has_no_value_for():
    with pytest.raises(gfra.InputError, match=r"UE heights .* where it has no value"):
        _model("umi", [0, 0, 10], [50, 0, 0])
    with pytest.warns(gfra.InputWarning, match="carrier_frequency_hz of up to 7 GHz"):
        _model("rma", [0, 0, 35], [500, 0, 1.5], carrier_frequency_hz=20e9)
