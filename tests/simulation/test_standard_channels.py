"""Sionna's TR 38.901 drops over our APs and UEs, and its shapes as `paths`."""

import numpy as np
import pytest
import torch
from helpers import needs_codes

import gfra_torch as gfra

LIGHT = 299_792_458
UMI = {"channel_model": "umi", "num_aps": 3, "num_ues": 40, "num_active": 4, "num_drops": 2}


@needs_codes
def test_gains_and_travel_times_follow_the_report():
    """UEs 40 m from one AP and 940 m from the other, where nearly none has a line of sight."""
    ues = np.c_[np.full(150, 40.0), np.linspace(-5, 5, 150)]
    settings = {"ap_positions": [[0, 0], [980, 0]], "ue_positions": ues, "num_drops": 6}
    scenario = gfra.Scenario(channel_model="umi", carrier_frequency_hz=2e9, **settings)
    scenario = scenario.replace(power_control="none", max_power_mw=1, pilot_length=24)
    batch = scenario.sample(6)
    gains_db = 10 * (batch.truth.snr[:, 1] * scenario.noise_power_mw / 24).log10()
    # Table 7.4.1-1, without a line of sight. Neighbours share their shadowing of 7.8 dB.
    assert gains_db.median() == pytest.approx(
        -(35.3 * np.log10(940) + 22.4 + 21.3 * np.log10(2)), abs=7
    )

    def lag_s(batch):
        delays = batch.truth.arrivals.delays.masked_fill(batch.truth.arrivals.shares == 0, np.inf)
        return delays.amin(-1).diff(dim=1) / scenario.bandwidth_hz

    expected = (np.hypot(940, 8.5) - np.hypot(40, 8.5)) / LIGHT
    assert (lag_s(batch) - expected).abs().max() < 5e-9
    assert lag_s(scenario.replace(travel_time=False).sample(1)).abs().max() < 5e-9
    higher = scenario.replace(carrier_frequency_hz=20e9).sample(6).truth.snr[:, 1]
    assert (10 * (higher / batch.truth.snr[:, 1]).log10()).median() == pytest.approx(-21.3, abs=1)


@needs_codes
def test_drops_are_seeded_reused_and_leave_the_random_state_alone(monkeypatch):
    from sionna.phy import config

    from gfra_torch.simulation import tr38901

    scenario = gfra.Scenario(**UMI)
    before = torch.get_rng_state(), config.torch_rng("cpu").get_state()
    first = scenario.sample(3).observation.received
    assert torch.equal(before[0], torch.get_rng_state())
    assert torch.equal(before[1], config.torch_rng("cpu").get_state())
    tr38901._drawn.cache_clear()
    assert torch.equal(scenario.sample(3).observation.received, first)

    monkeypatch.setattr(tr38901, "_links", None)
    scenario.replace(max_power_mw=3, num_ues=70, profile="urban").sample(5, index=9)
    for other in ({"seed": 1}, {"split": "train"}):
        with pytest.raises(TypeError):
            scenario.sample(1, **other)


@needs_codes
@pytest.mark.parametrize("model", ["uma", "rma", "inf-sl", "inf-dh"])
def test_each_model_gives_windows_that_robust_detects(model):
    settings = UMI | {"channel_model": model, "num_drops": 1, "num_antennas": 4}
    scenario = gfra.Scenario(**settings, power_control="target", target_snr_db=10, max_power_mw=1e9)
    batch = scenario.replace(num_subcarriers=12, subcarrier_spacing_hz=15e3).sample(4)
    assert (gfra.Robust()(batch.observation).active != batch.truth.active).sum() <= 1


@needs_codes
def test_one_deployment_keeps_its_gains():
    scenario = gfra.Scenario(**UMI | {"num_drops": 8}, deployment_seed=3, pilot_seed=0)
    one, other = (scenario.sample(2, seed).truth for seed in (0, 1))
    assert torch.equal(one.snr[0], other.snr[1])
    assert not torch.equal(one.active, other.active)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channel_model": "urban"}, "channel_model"),
        ({"carrier_frequency_hz": 2e9}, "without channel_model"),
        ({"channel_model": "umi", "carrier_frequency_hz": 3.5}, "carrier_frequency_hz"),
        ({"channel_model": "umi", "delay_spread_ns": 100}, "with channel_model"),
        ({"channel_model": "umi", "shadowing_db": 8}, "with channel_model"),
        ({"channel_model": "inf-sh", "indoor_share": 0.5}, "factory"),
    ],
)
def test_settings_that_a_model_replaces_are_refused(settings, message):
    with pytest.raises(gfra.InputError, match=message):
        gfra.Scenario(**settings)


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("uplink", [True, False])
def test_sionnas_shapes_are_read_in_either_direction(antennas, uplink):
    rng = np.random.default_rng(0)
    a = 1e-6 * rng.normal(size=(20, 4, antennas, 5, 2)).view(complex)[..., 0]
    tau = 1e-7 * rng.random((20, 4, 5))
    expected = gfra.Scenario(paths=(a, tau), num_active=2).sample(2).observation.received
    # Two batch entries of ten UEs, and a second time that is not read.
    theirs = np.stack([a, 0 * a], -1).reshape(2, 10, 1, 4, antennas, 5, 2)
    delays = tau.reshape(2, 10, 4, 5)
    if uplink:
        theirs, delays = theirs.transpose(0, 3, 4, 1, 2, 5, 6), delays.swapaxes(1, 2)
    found = gfra.Scenario(paths=(theirs, delays), num_active=2).sample(2).observation.received
    assert torch.equal(found, expected)


def traced_site(num_aps, ap_antennas, num_ues, ue_antennas, uplink):
    """Sionna RT's arrays, and ours, [position, ap, antenna, path], of a UE's first antenna."""
    rng = np.random.default_rng(0)
    a = 1e-6 * rng.normal(size=(num_ues, ue_antennas, num_aps, ap_antennas, 2, 2)).view(complex)
    tau = 1e-7 * rng.random((num_ues, num_aps, 2))
    theirs = (a.transpose(2, 3, 0, 1, 4, 5), tau.swapaxes(0, 1)) if uplink else (a, tau)
    return dict(zip(("a", "tau"), theirs, strict=True)), (a[:, 0, ..., 0], tau)


@pytest.mark.parametrize("uplink", [True, False])
@pytest.mark.parametrize("ue_antennas", [1, 2, 4])
@pytest.mark.parametrize("ap_antennas", [1, 2, 8])
@pytest.mark.parametrize(("num_aps", "num_ues"), [(4, 12), (20, 30), (20, 8), (12, 4), (6, 6)])
def test_traced_paths_are_read_rightly_or_refused_with_advice_that_works(
    num_aps, num_ues, ap_antennas, ue_antennas, uplink
):
    theirs, ours = traced_site(num_aps, ap_antennas, num_ues, ue_antennas, uplink)
    expected = gfra.Scenario(paths=ours, num_active=1).arrays("paths")
    ways = [{"paths": theirs | {"uplink": uplink}}]
    # Shapes cannot show an uplink that is a usual downlink's mirror image.
    is_mirrored = uplink and num_ues <= num_aps != 20 and ap_antennas <= ue_antennas
    if is_mirrored and num_aps != num_ues:
        ways.append({"paths": theirs, "num_aps": num_aps})
    elif not is_mirrored:
        try:
            gfra.Scenario(paths=theirs, num_active=1)
            ways.append({"paths": theirs})
        except gfra.InputError as error:
            ways += [{"paths": theirs, "num_aps": num_aps}] * ("set num_aps" in str(error))
    for way in ways:
        found = gfra.Scenario(**way, num_active=1).arrays("paths")
        assert all(torch.equal(found[name], expected[name]) for name in expected)


def test_num_aps_does_not_make_aps_of_the_ues_beside_a_large_array():
    theirs, _ = traced_site(4, 8, 12, 1, uplink=False)
    with pytest.raises(gfra.InputError, match="which are the APs; put uplink"):
        gfra.Scenario(paths=theirs, num_aps=12, num_active=1)


@pytest.mark.parametrize("is_stated", [True, False])
def test_a_sweeps_saved_settings_keep_which_side_is_the_aps(cli, is_stated):
    theirs, _ = traced_site(12, 1, 4, 2, uplink=True)
    way = {"paths": theirs | {"uplink": True}} if is_stated else {"paths": theirs, "num_aps": 12}
    scenario = gfra.Scenario(**way, num_active=1)
    gfra.Experiment(["mmse-genie"], scenario, num_windows=1, figures=[]).run("first")
    assert gfra.Experiment.load("first/settings.yaml").scenario.num_aps == 12


def test_a_direction_that_does_not_show_is_settled_by_num_aps_or_refused():
    a, tau = np.full((1, 6, 1, 3, 1, 2, 1), 1e-6 + 0j), np.zeros((1, 6, 3, 2))
    assert gfra.Scenario(paths=(a, tau), num_active=1).num_aps == 3
    assert gfra.Scenario(paths=(a, tau), num_active=1, num_aps=6).num_ues == 3
    with pytest.raises(gfra.InputError, match="which are the APs"):
        gfra.Scenario(paths=(a[:, :3], tau[:, :3]))


@needs_codes
@pytest.mark.filterwarnings("ignore:.*nearer to an AP")
def test_a_ue_at_an_aps_place_has_the_gain_of_one_metre():
    places = np.c_[50 * np.arange(12.0), np.zeros(12)]
    hall = gfra.Scenario(
        channel_model="inf-sl", ap_positions=places, ue_positions=places, num_active=1
    )
    gains_db = 10 * hall.as_plan().path_gains.diagonal().log10()
    # Table 7.4.1-1, with a line of sight and 4.3 dB of shadowing.
    assert gains_db.mean() == pytest.approx(-(31.84 + 19 * np.log10(3.5)), abs=4)
