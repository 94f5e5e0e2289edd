"""What the examination finds is mended, whichever way the samples come in."""

import dataclasses

import numpy as np
import pytest
import torch
from helpers import SMALL, may_warn, needs_codes

import gfra_torch as gfra
from gfra_torch.pipeline.diagnosis import auto

SITE = gfra.Scenario(
    num_aps=6, num_ues=40, num_active=6, area_side_m=500, max_power_mw=60, pilot_seed=0
)
FINDINGS = may_warn("faulty samples", "removed each", "stated .* dB too", "leaves out")
EVERYWHERE = {"faulty_aps": "all"}
FAULTS = {
    "dc": {"dc_offset_db": 0, **EVERYWHERE},
    "faint dc": {"dc_offset_db": -10, **EVERYWHERE},
    "antennas": {"last_antenna": "noise", **EVERYWHERE},
    "noise": {"noise_error_db": -6},
    "swap": {"swap_iq": True},
}


def wrong(found, batch):
    return int((found.active != batch.truth.active).sum())


def with_hiss(observation, level_db, aps, keeps_signal=False):
    """White noise at the last antenna of some APs, in the window and in any block."""
    generator = torch.Generator().manual_seed(0)

    def changed(samples):
        if samples is None:
            return None
        samples, last = samples.clone(), samples[:, aps, :, -1]
        hiss = torch.randn(last.shape, dtype=last.dtype, generator=generator)
        samples[:, aps, :, -1] = keeps_signal * last + 10 ** (level_db / 20) * hiss
        return samples

    return dataclasses.replace(
        observation,
        received=changed(observation.received),
        received_data=changed(observation.received_data),
    )


def in_db(ratio):
    return 10 * ratio.log10()


@FINDINGS
@pytest.mark.parametrize(
    ("level_db", "aps", "keeps_signal", "blind"),
    [
        (-5, slice(None), False, False),
        (8, slice(None), True, False),
        (20, slice(None), False, False),
        (50, slice(2, 3), False, False),
        (14, slice(None), False, True),
        (50, slice(2, 3), True, True),
    ],
)
def test_a_noisy_antenna_is_found_at_any_level(level_db, aps, keeps_signal, blind):
    batch = SITE.replace(num_antennas=4).sample(8)
    observation = with_hiss(batch.observation, level_db, aps, keeps_signal)
    observation = observation.without_gains() if blind else observation
    receiver = gfra.examined(gfra.receiver("auto"), observation)
    wanted = torch.ones(6, 4, dtype=torch.bool)
    wanted[aps, -1] = False
    assert torch.equal(receiver.findings.sound_antennas, wanted)
    assert wrong(receiver(observation), batch) <= 1


@FINDINGS
@needs_codes
def test_the_decoder_leaves_the_antenna_out_too():
    batch = SITE.replace(num_antennas=3, payload_bits=24, num_symbols=48).sample(6)
    observation = with_hiss(batch.observation, 35, slice(None))
    found = gfra.receiver("auto", decode="joint")(observation)
    assert torch.equal(found.payload.bool(), batch.truth.payload)
    assert found.channels.shape == batch.truth.channels.shape


def test_two_windows_of_few_loud_links_show_no_fault():
    rng, table = np.random.default_rng(1), np.full((200, 30), np.nan)
    for row in table:
        row[rng.permutation(30)[:4]] = rng.uniform(-100, -45, 4)
    for seed in range(4):
        batch = gfra.Scenario(gain_table=table).sample(2, seed=seed)
        assert not gfra.diagnose_aps(batch.observation).faults


CROWDS = {
    "more senders than symbols": {"num_antennas": 16, "num_active": 40, "target_snr_db": 10},
    "many antennas": {"num_antennas": 64, "num_ues": 300, "num_active": 45, "target_snr_db": 5},
    "short pilots": {"num_antennas": 64, "num_ues": 100, "num_active": 10, "target_snr_db": 16}
    | {"window_length": 7, "pilot_length": 7},
    "no power control": {"num_antennas": 16, "num_active": 30, "power_control": "none"}
    | {"max_power_mw": 100},
}


@pytest.mark.parametrize("crowd", CROWDS)
@may_warn("too many senders")
def test_senders_that_are_lost_in_a_crowd_are_not_taken_for_noise(crowd):
    array = {"num_aps": 1, "area_side_m": 300, "pilot_length": 24}
    array |= {"power_control": "target", "max_power_mw": 1e12}
    for count in (3, 12):
        observation = gfra.Scenario(**array | CROWDS[crowd]).sample(count, seed=1).observation
        findings = gfra.examined(gfra.receiver("robust"), observation).findings
        assert findings.noise_power is None
        assert findings.sound_antennas.all()


@FINDINGS
def test_noise_under_loud_senders_is_not_taken_for_delays():
    stated = gfra.Scenario(noise_error_db=-15).sample(3, seed=1).observation
    fitted = gfra.examined(gfra.receiver("evidence"), stated).findings.noise_power
    assert (in_db(fitted / stated.noise_power) - 15).abs().max() < 0.5


@FINDINGS
def test_a_crowd_does_not_hide_white_noise():
    array = {"num_aps": 1, "num_antennas": 64, "num_active": 15, "area_side_m": 300}
    power = {"power_control": "target", "target_snr_db": -5, "max_power_mw": 1e12}
    stated = (
        gfra.Scenario(**array, **power, pilot_length=24, noise_error_db=-6).sample(16).observation
    )
    fitted = gfra.examined(gfra.receiver("evidence"), stated).findings.noise_power
    assert in_db(fitted / stated.noise_power).item() == pytest.approx(6, abs=0.5)


def test_windows_of_one_symbol_show_no_fault():
    site = SMALL.replace(window_length=1, min_pilot_length=1, max_pilot_length=1)
    for seed in range(3):
        assert not gfra.diagnose_aps(site.sample(10, seed).observation).faults


@FINDINGS
@pytest.mark.parametrize(
    ("noise_db", "gains_db"),
    [(-3, 0), (4, 0), (0, 10), (60, 60), (-50, -50), (30, 0), (0, -30)],
)
def test_wrong_levels_are_fitted(noise_db, gains_db):
    """The recording states levels that are this far above the true ones."""
    batch = SITE.sample(8)
    true = batch.observation
    stated = dataclasses.replace(true, snr=true.snr * 10 ** (gains_db / 10))
    stated = stated.with_noise(true.noise_power * 10 ** (noise_db / 10))
    receiver = gfra.examined(gfra.receiver("evidence"), stated)
    mended = receiver.findings(stated)
    assert in_db(mended.noise_power / true.noise_power).abs().max() < 0.7
    assert in_db(mended.snr / true.snr).abs().max() < 1.5
    found, best = receiver(stated), gfra.receiver("evidence")(true)
    assert torch.equal(found.active, best.active)
    assert (found.channels - best.channels).norm() < 0.1 * best.channels.norm()


@FINDINGS
def test_an_ap_whose_amplifier_is_off_gets_its_own_levels():
    true = SITE.sample(16).observation
    gain = torch.tensor([1, 1, 1, 30, 1, 1.0])
    louder = dataclasses.replace(true, received=true.received * gain.sqrt()[:, None, None])
    findings = gfra.examined(gfra.receiver("evidence"), louder).findings
    assert in_db(findings.noise_power / true.noise_power / gain).abs().max() < 1
    assert in_db(findings.gain_factor / gain).abs().max() < 1


@pytest.mark.parametrize(("num_active", "error_db"), [(0, -1), (0, -10), (6, -3), (6, 6)])
def test_unknown_gains_fits_the_noise(num_active, error_db):
    scenario = SITE.replace(num_aps=12, num_active=num_active, max_power_mw=5)
    batch = scenario.replace(noise_error_db=error_db).sample(16)
    told = scenario.sample(16).observation
    receiver = gfra.receiver("unknown-gains")
    assert wrong(receiver(batch.observation), batch) <= 1.5 * wrong(receiver(told), batch) + 3


@FINDINGS
@pytest.mark.parametrize("seed", range(3))
def test_auto_does_not_trust_gains_that_it_could_not_fit_beside_the_noise(seed):
    sizes = {"num_aps": 2, "num_antennas": 32, "num_ues": 300, "num_active": 15, "area_side_m": 300}
    faint = {"power_control": "target", "target_snr_db": -8, "max_power_mw": 1e9}
    off = {"gain_bias_db": -6, "gain_error_db": 4, "noise_error_db": 3}
    batch = gfra.Scenario(**sizes, **faint, **off).sample(16, seed)
    ours, adaptive = (gfra.receiver(name)(batch.observation) for name in ("auto", "robust"))
    assert wrong(ours, batch) <= wrong(adaptive, batch) + 5


def at_uneven_noise(observation, errors_db):
    return observation.with_noise(observation.noise_power * 10 ** (torch.tensor(errors_db) / 10))


@FINDINGS
@pytest.mark.parametrize("errors_db", [[0, 0, 0, 0, -4, -4], [0, 0, 0, 0, 0, -6]])
def test_without_gains_each_ap_gets_its_own_noise_power(errors_db):
    batch = SITE.replace(max_power_mw=5).sample(32)
    blind, auto = batch.observation.without_gains(), gfra.receiver("auto")
    assert wrong(auto(at_uneven_noise(blind, errors_db)), batch) <= wrong(auto(blind), batch) + 10


@pytest.mark.parametrize("seed", range(4))
@may_warn("hears only noise")  # in two such windows, one of the 48 antennas may seem so
def test_without_gains_loud_delayed_senders_are_not_taken_for_an_aps_noise(seed):
    loud = SITE.replace(profile="cheap-oscillators", num_antennas=8, power_control="none")
    blind = loud.sample(2, seed).observation.without_gains()
    assert gfra.examined(gfra.receiver("auto"), blind).findings.noise_power is None


@pytest.mark.parametrize(
    "errors_db", [[0, 0, 8, 8, 8, 8], [0, 0, 0, 0, 0, 10], [0, 0, 0, -6, -6, -6]]
)
def test_the_aps_whose_noise_power_is_wrong_are_named_and_no_others(errors_db):
    stated = at_uneven_noise(SITE.replace(max_power_mw=5).sample(32).observation, errors_db)
    with pytest.warns(gfra.InputWarning, match="noise_power is stated") as caught:
        gfra.examined(gfra.receiver("auto"), stated)
    (message,) = (str(each.message) for each in caught)
    assert [f"at AP {ap}" in message for ap in range(6)] == list(map(bool, errors_db))


def test_an_ap_that_recorded_nothing_gets_the_others_noise_power():
    true = SITE.sample(8).observation
    dead = dataclasses.replace(true, received=true.received * torch.arange(6).ne(2)[:, None, None])
    assert in_db(gfra.estimate_noise(dead).noise_power / true.noise_power).abs().max() < 1


def test_guesses_in_pure_noise_are_no_crowd():
    sizes = {
        "num_aps": 3,
        "num_antennas": 4,
        "num_ues": 24,
        "window_length": 12,
        "pilot_length": 12,
    }
    batch = gfra.Scenario(**sizes, num_active=0, noise_error_db=-2).sample(48)
    assert gfra.receiver("unknown-gains")(batch.observation).active.float().mean() < 0.03


@FINDINGS
@pytest.mark.parametrize(
    ("fault", "options"),
    [*((name, {}) for name in FAULTS), ("faint dc", {"remove_dc": True})],
)
def test_a_tracker_does_as_well_as_its_receiver_however_the_slots_are_split(fault, options):
    batch = SITE.replace(**FAULTS[fault]).sample(24, seed=1)
    receiver = gfra.receiver("evidence" if options else "auto", **options)
    alone = wrong(receiver(batch.observation), batch)
    tracker = gfra.Tracker(receiver)
    parts = [batch[first:end] for first, end in ((0, 1), (1, 2), (2, 3), (3, 24))]
    assert sum(wrong(tracker(part.observation), part) for part in parts) <= alone + 2


@FINDINGS
@pytest.mark.parametrize(("aps", "first"), [(slice(None), 20), (slice(2, 3), 66)])
def test_a_tracker_notices_a_dc_offset_that_false_senders_would_explain(aps, first):
    batch = SITE.replace(num_ues=60).sample(first + 10)
    received = batch.observation.received.clone()
    received[first:, aps] += received.std((0, 2, 3), keepdim=True)[:, aps]
    tracker = gfra.Tracker(gfra.receiver("auto"))
    assert wrong(tracker(dataclasses.replace(batch.observation, received=received)), batch) <= 4


@FINDINGS
@may_warn("nearly all UEs")  # in the first try
def test_a_tracker_notices_a_fault_in_the_slot_in_which_it_starts():
    batch = SITE.sample(20, seed=1)
    tracker = gfra.Tracker(gfra.receiver("auto"))
    assert wrong(tracker(batch.observation[:16]), batch[:16]) <= 1
    later = with_hiss(batch.observation[16:], 25, slice(None))
    assert sum(wrong(tracker(later[n]), batch[16 + n]) for n in range(4)) <= 2


def test_later_calls_do_not_examine_again(monkeypatch):
    observation = SITE.sample(70).observation
    tracker = gfra.Tracker(gfra.receiver("auto"))
    tracker(observation[:64])
    receiver = gfra.examined(gfra.receiver("auto"), observation[:16])
    wanted = gfra.receiver("evidence")(observation[64:])
    monkeypatch.setattr(auto, "examine", None)
    assert torch.equal(receiver(observation[64:]).score, wanted.score)
    for slot in range(64, 70):
        assert torch.equal(tracker(observation[slot]).active, wanted.active[slot - 64, None])
    with pytest.raises(gfra.InputError, match="examined windows had"):
        receiver(SITE.replace(num_aps=5).sample(1).observation)


@FINDINGS
@may_warn("nearly all UEs")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_sweep_mends_a_recording_unless_told_not_to(fault):
    batch = SITE.replace(**FAULTS[fault]).sample(24, seed=1)
    if fault == "antennas":
        batch = dataclasses.replace(
            batch, observation=with_hiss(batch.observation, 15, slice(None))
        )
    entries = [{"recording": batch, "label": "hall"}, {"recording": batch, "examine": False}]
    experiment = gfra.Experiment(["evidence"], recordings=entries, chunk_windows=2)
    mended, as_stated = (row["misses"] + row["false_alarms"] for row in experiment.run().rows)
    assert as_stated == wrong(gfra.receiver("evidence")(batch.observation), batch)
    assert mended <= 2 < as_stated


@FINDINGS
@pytest.mark.parametrize("receiver", ["evidence", "auto"])
def test_detect_fits_a_noise_power_that_is_wrong_or_missing(cli, receiver):
    batch = SITE.replace(num_antennas=3).sample(12)
    observation = with_hiss(batch.observation, 20, slice(None))
    book = observation.codebook
    arrays = {
        "received": 3 * observation.received.numpy(),
        "pilots": book.pilots.numpy(),
        "gains": (9 * observation.snr / book.pilot_energy).numpy(),
    }
    for stated in ({}, {"noise_power": 3.0}):
        np.savez("in.npz", **arrays, **stated)
        cli("detect", "in.npz", "--receiver", receiver, "--out", "out.npz")
        result = dict(np.load("out.npz"))
        np.testing.assert_allclose(result["noise_power"], 9, rtol=0.2)
        assert (result["active"] != batch.truth.active.numpy()).sum() <= 1


@FINDINGS
def test_a_site_is_not_made_overconfident_by_a_dead_antenna():
    site = SITE.replace(deployment_seed=0, max_power_mw=3)
    receiver = gfra.SiteReceiver(gfra.fit_site(site.sample(96, split="train").observation))
    batch = site.replace(last_antenna="dead", **EVERYWHERE).sample(64)
    found = gfra.examined(receiver, batch.observation)(batch.observation)
    assert (found.active & ~batch.truth.active).float().mean() < 0.007


@FINDINGS
def test_a_site_is_learned_and_used_without_its_faulty_antennas(cli):
    scenario = SITE.replace(num_ues=20, num_active=4, num_antennas=3, deployment_seed=0)
    for name, count, seed in (("traffic", 96, 0), ("later", 16, 1)):
        batch = scenario.sample(count, seed=seed)
        received = with_hiss(batch.observation, 25, slice(None)).received.numpy()
        pilots = batch.observation.codebook.pilots.numpy()
        np.savez(f"{name}.npz", received=received, pilots=pilots, noise_power=0.4)
    cli("fit", "traffic.npz", "--out", "site.safetensors", "--plot", "false")
    assert in_db(gfra.Site.load("site.safetensors").noise_power).abs().max() < 1.5
    cli("detect", "later.npz", "--site", "site.safetensors", "--out", "out.npz")
    assert (np.load("out.npz")["active"] != batch.truth.active.numpy()).sum() <= 1


@FINDINGS
@needs_codes
@pytest.mark.parametrize("stated", [None, 0.4e-6, 1.0])
def test_unsourced_frames_are_examined(stated):
    code = gfra.UnsourcedCode(64, 512, usual_senders=4, num_antennas=8)
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (4, 64), generator=generator)
    channels, noise = (torch.randn(n, 8, dtype=torch.cfloat, generator=generator) for n in (4, 512))
    noise[:, 5] *= 30
    received = 1e-3 * (0.4 * code.encode(bits).T @ channels + noise + 2j)
    (messages,) = gfra.UnsourcedReceiver(code)(received[None, None], noise_power=stated)
    assert sorted(messages.tolist()) == sorted(bits.tolist())


@FINDINGS
def test_a_threshold_is_set_for_the_mended_samples():
    clean = SITE.replace(max_power_mw=5)
    faulty = clean.replace(dc_offset_db=5, noise_error_db=-6, **EVERYWHERE)
    found, wanted = (
        gfra.calibrate_threshold(
            gfra.receiver(name), each.sample(16).observation, 0.02, num_active=6
        )
        for name, each in (("auto", faulty), ("evidence", clean))
    )
    assert found == pytest.approx(wanted, abs=0.3)
