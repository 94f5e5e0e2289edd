import math

import numpy as np
import pytest
import torch
from helpers import SMALL, relative_error

import gfra_torch as gfra


def rows_of(batch):
    return batch.truth.channels / batch.observation.channel_unit


def master_snr_per_symbol(batch):
    return batch.truth.snr.amax(1) / batch.observation.codebook.pilot_lengths


def residual(batch):
    """The samples less each sender's h times its shifted pilot, in units of the noise."""
    observation, truth, book = batch.observation, batch.truth, batch.observation.codebook
    left = observation.received.clone()
    for window, ue in truth.active.nonzero().tolist():
        start, length = int(truth.offset[window, ue]), int(book.pilot_lengths[ue])
        h = truth.channels[window, :, ue] / observation.noise_power.sqrt()[:, None]
        left[window, :, start : start + length] -= h[:, None] * book.pilots[ue, :length, None]
    return left


def test_samples_are_shifted_pilots_through_the_channels_plus_unit_noise():
    noise = residual(SMALL.replace(max_power_mw=1e5).sample(200, dtype=torch.complex128))
    assert noise.abs().square().mean() == pytest.approx(1, abs=0.03)
    assert noise.square().mean().abs() < 0.03


def test_fading_is_rayleigh_with_variance_rho_and_offsets_are_uniform():
    batch = gfra.Scenario().sample(100)
    power = rows_of(batch).abs().square() / batch.truth.snr[..., None]
    power = power.transpose(1, 2)[batch.truth.active]
    assert power.mean() == pytest.approx(1, abs=0.02)
    assert power.var() == pytest.approx(1, abs=0.05)
    assert (batch.truth.active.sum(1) == 20).all()
    five = batch.truth.active & (batch.observation.codebook.num_offsets == 5)
    shares = batch.truth.offset[five].bincount() / five.sum()
    np.testing.assert_allclose(shares, [0.2] * 5, atol=0.06)


def test_path_gain_has_the_papers_constants():
    scenario = gfra.Scenario(area_side_m=1e-3, power_control="none", pilot_length=24)
    snr_db = 10 * scenario.sample(8).truth.snr.log10()
    at_10_m = 20 - 140.6 + 2 * 36.7 + 109 + 10 * math.log10(24)
    assert snr_db.mean() == pytest.approx(at_10_m, abs=0.1)
    assert snr_db.std() == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(("wrap", "mean_square_km2"), [(True, 1 / 6), (False, 1 / 3)])
def test_distances_have_their_closed_form_mean(wrap, mean_square_km2):
    scenario = gfra.Scenario(
        wrap_around=wrap,
        shadowing_db=0,
        path_loss_exponent=2,
        gain_at_1km_db=-109,
        max_power_mw=1,
        power_control="none",
        pilot_energy="per-pilot",
    )
    assert (1 / scenario.sample(100).truth.snr).mean() == pytest.approx(mean_square_km2, rel=0.03)


def test_each_power_control_rule():
    full = master_snr_per_symbol(SMALL.replace(power_control="none").sample(8))
    active = SMALL.sample(8).truth.active
    expected = {
        "all": full.amin(1, keepdim=True),
        "active": full.where(active, torch.inf).amin(1, keepdim=True),
    }
    for rule, level in expected.items():
        found = master_snr_per_symbol(SMALL.replace(power_control=rule).sample(8))
        torch.testing.assert_close(found, level.expand_as(full))
    target = SMALL.replace(power_control="target", target_snr_db=20).sample(8)
    assert (full < 100).any()
    torch.testing.assert_close(master_snr_per_symbol(target), full.clamp_max(100))


def test_a_position_without_links_is_left_out_of_power_control():
    table = np.array([[-100, -110], [np.nan, np.nan], [-120, np.nan]])
    scenario = gfra.Scenario(gain_table=table, num_ues=3, num_active=2, pilot_length=24)
    level = master_snr_per_symbol(scenario.sample(5)).sort().values
    torch.testing.assert_close(level, torch.tensor([0, 10**0.9, 10**0.9]).expand(5, -1))
    assert scenario.num_aps == 2


def test_activity_by_probability_is_binomial():
    counts = (
        gfra.Scenario(activity_probability=0.2, num_aps=1).sample(600).truth.active.sum(1).float()
    )
    assert counts.mean() == pytest.approx(40, abs=1)
    assert counts.var() == pytest.approx(32, rel=0.2)


def test_draws_follow_seed_split_and_index_alone():
    state = torch.get_rng_state()
    addresses = [{}, {"seed": 1}, {"index": 1}, {"split": "train"}, {"split": "validation"}, {}]
    firsts = [
        complex(SMALL.sample(1, **address).observation.received.sum()) for address in addresses
    ]
    assert firsts[0] == firsts[-1]
    assert len(set(firsts)) == 5
    assert torch.equal(torch.get_rng_state(), state)


def test_pilots_and_deployment_can_be_fixed():
    fixed = SMALL.replace(pilot_seed=3, deployment_seed=4)
    first, second = fixed.sample(2, 0), fixed.sample(2, 1)
    assert torch.equal(first.observation.codebook.pilots, second.observation.codebook.pilots)
    assert torch.equal(first.truth.snr[0], second.truth.snr[1])
    assert not torch.equal(first.truth.active, second.truth.active)


def test_flaws_change_what_the_receiver_is_told_and_not_the_truth():
    flawed = SMALL.replace(gain_error_db=3, gain_bias_db=2, noise_error_db=6).sample(100)
    error_db = 10 * (flawed.observation.snr / flawed.truth.snr).log10()
    assert error_db.mean() == pytest.approx(2 - 6, abs=0.1)
    assert error_db.std() == pytest.approx(3, abs=0.1)
    assert relative_error(flawed.truth.channels, SMALL.sample(100).truth.channels) < 1e-6
    assert residual(flawed).abs().square().mean() == pytest.approx(10**-0.6, rel=0.05)


def test_rician_and_correlated_fading_have_their_moments():
    def fading(**changes):
        batch = gfra.Scenario(**changes).sample(60)
        return (rows_of(batch) / batch.truth.snr[..., None].sqrt()).transpose(1, 2)[
            batch.truth.active
        ]

    power = fading(rician_factor=4).abs().square()
    assert power.mean() == pytest.approx(1, abs=0.02)
    assert power.var() == pytest.approx((1 + 2 * 4) / (1 + 4) ** 2, abs=0.02)
    power = fading(antenna_correlation=0.8).abs().square().flatten(0, 1)
    assert power.mean() == pytest.approx(1, abs=0.03)
    assert power.T.corrcoef()[0, 1] == pytest.approx(0.8**2, abs=0.03)


def test_a_carrier_offset_turns_the_phase_at_a_steady_rate():
    lone = SMALL.replace(
        num_active=1, min_pilot_length=12, max_power_mw=1e10, frequency_offset_hz=1e4
    )
    batch = lone.sample(100, dtype=torch.complex128)
    pilots = batch.observation.codebook.pilots[batch.truth.active.byte().argmax(1)]
    channel = batch.observation.received[:, 0, :, 0] / pilots
    hertz = (channel[:, 1:] / channel[:, :-1]).angle() / (2 * math.pi) * 1e6
    assert hertz.std(1).median() < 100
    assert 9e3 < hertz.mean(1).abs().max() < 1.01e4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_active": 201}, r"num_active must be at most num_ues \(200\)"),
        ({"max_pilot_length": 25}, "must fit in the window"),
        ({"min_pilot_length": 25}, "min_pilot_length must be at most"),
        ({"max_power_mw": -3}, "max_power_mw must be at least"),
        ({"max_power_mw": math.nan}, "finite number"),
        ({"num_aps": 2.5}, "whole number"),
        ({"power_control": "non"}, "did you mean 'none'"),
        ({"target_snr_db": 3}, "go together"),
        ({"table_unit": "gain"}, "no effect without gain_table"),
        ({"num_user": 3}, "unknown scenario setting 'num_user'"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(gfra.InputError, match=message):
        gfra.Scenario(**settings)


def test_no_path_delivers_more_power_than_was_sent():
    steep = gfra.Scenario(area_side_m=20, ap_height_m=0.1, path_loss_exponent=5, shadowing_db=12)
    gains = steep.as_plan().path_gains
    assert gains.max() == 1 > gains.median()
