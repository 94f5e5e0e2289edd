"""A fault is named with its AP, its cause and its size, and nothing else is."""

import dataclasses
import warnings

import numpy as np
import pytest
import torch
from helpers import may_warn

import gfra_torch as gfra

SITE = gfra.Scenario(num_aps=8, num_ues=60, num_active=8, area_side_m=550, max_power_mw=200)
FLAGS = [f"--scenario.{name}={vars(SITE)[name]}" for name in ("num_aps", "num_ues", "num_active")]
FLAGS += ["--scenario.area_side_m=550", "--scenario.max_power_mw=200"]
NETWORK = "unfolded-neural"


def recorded(**settings):
    return SITE.replace(**settings).sample(16).observation


@pytest.mark.parametrize(
    ("ap", "fault", "cause", "size", "within"),
    [
        (0, {"dc_offset_db": -3}, "dc offset", -3, 2),
        (1, {"tone_db": 5}, "tone", 0, 0.5),
        (2, {"clip_db": 0}, "clipping", 0.3, 0.15),
        (3, {"wrap_db": 0}, "wrapping", 0, 0),
        (4, {"swap_iq": True}, "iq swap", 0, 0),
        (5, {"iq_image_db": -10}, "iq imbalance", -10, 3),
        (6, {"late_samples": 3}, "shift", 3, 0),
        (7, {"late_samples": -7, "profile": "urban"}, "shift", -7, 0),
        (0, {"ap_frequency_offset_hz": -6e4}, "carrier offset", -0.06, 0.005),
        (1, {"level_jump_db": 12}, "level jump", 12, 3),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_fault_is_named(ap, fault, cause, size, within):
    (found,) = gfra.diagnose_aps(recorded(faulty_aps=[ap], **fault)).faults
    assert (found.ap, found.cause) == (ap, cause)
    assert abs(found.size - size) <= within


def test_an_unknown_cause_is_not_guessed():
    observation = recorded()
    received = observation.received.clone()
    received[:, 5] = received[:, 5, torch.randperm(24, generator=torch.Generator().manual_seed(0))]
    health = gfra.diagnose_aps(dataclasses.replace(observation, received=received))
    assert [(fault.ap, fault.cause) for fault in health.faults] == [(5, "unknown")]
    assert health.match[5] < 0.3 < 0.7 < health.match[:5].min()


@pytest.mark.parametrize(("late", "words"), [(-5, "5 samples early"), (8, "8 samples late")])
def test_a_shift_of_all_windows_is_named(late, words):
    with pytest.warns(gfra.InputWarning, match=f"all windows are cut {words}"):
        gfra.check_fit(recorded(faulty_aps="all", late_samples=late), gfra.Robust())


@pytest.mark.parametrize("profile", [None, "urban", "unsynchronised", "cheap-oscillators"])
@pytest.mark.parametrize("sizes", [{}, {"num_aps": 1, "num_antennas": 32, "area_side_m": 200}])
def test_clean_windows_show_no_fault(profile, sizes):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not gfra.check_fit(recorded(profile=profile, **sizes), gfra.Robust())


def test_a_deep_fade_in_a_few_windows_is_no_fault():
    observation = recorded(num_antennas=1, max_power_mw=2000)[:4]
    noise = SITE.replace(num_antennas=1, num_active=0).sample(4).observation.received
    faded = observation.received.where(torch.arange(8)[:, None, None] != 3, noise)
    found = gfra.diagnose_aps(dataclasses.replace(observation, received=faded))
    assert "unknown" not in [fault.cause for fault in found.faults]


def test_a_dc_offset_is_removed_and_nothing_else_is():
    clean = recorded()
    assert gfra.remove_dc(clean) is clean
    offset = torch.zeros(8, 1, 2, dtype=torch.complex64)
    offset[3, 0] = torch.tensor([3 - 2j, 4j])
    found = gfra.remove_dc(dataclasses.replace(clean, received=clean.received + offset))
    error = (found.received - clean.received).abs().amax((0, 2, 3))
    assert error[3] < 0.5  # a tenth of the offset; the senders' own mean goes with it
    assert error.count_nonzero() == 1


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, "evidence"),
        ({"num_aps": 1, "num_antennas": 4, "num_active": 16, "max_power_mw": 1e6}, "evidence"),
        ({"profile": "urban"}, NETWORK),
        ({"frequency_offset_hz": 15e3, "max_power_mw": 20}, NETWORK),
    ],
    ids=[
        "flat",
        "flat and crowded",
        "delays",
        "carriers",
    ],
)
def test_auto_gives_the_answer_of_the_receiver_that_it_names(settings, expected):
    observation, auto = recorded(**settings), gfra.receiver("auto", threshold=1.0)
    found, own = auto(observation), gfra.receiver(expected, threshold=1.0)(observation)
    assert auto.ran == expected
    assert torch.equal(found.score, own.score)
    assert torch.equal(found.active, own.active)


@pytest.mark.filterwarnings("ignore:faulty samples")
def test_auto_leaves_out_an_ap_that_hears_something_else():
    with pytest.warns(gfra.InputWarning, match="auto leaves out AP 2 "):
        found = gfra.receiver("auto")(recorded(faulty_aps=[2], swap_iq=True))
    lost = gfra.receiver(NETWORK)(recorded(faulty_aps=[2], lose_aps=True))
    torch.testing.assert_close(found.score, lost.score, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("settings", "options"),
    [({}, {"send_columns": 8}), ({"window_length": 130, "pilot_length": 130, "num_aps": 2}, {})],
    ids=["short fusion", "long windows"],
)
def test_auto_takes_robust_where_the_network_cannot_serve(settings, options):
    observation = recorded(profile="urban", **settings)[:2]
    auto = gfra.receiver("auto", **options)
    assert torch.equal(
        auto(observation).score, gfra.receiver("robust", **options)(observation).score
    )
    assert auto.ran == "robust"


@may_warn("auto leaves out", "faulty samples", "removed each antenna")
def test_detect_says_what_ran_and_what_it_found(cli, capsys):
    faults = "--scenario.faulty_aps=[6]", "--scenario.late_samples=2", "--scenario.dc_offset_db=0"
    cli("simulate", "--out", "clean.npz", "--num-windows", 16, *FLAGS)
    cli("simulate", "--out", "faulty.npz", "--num-windows", 16, *FLAGS, *faults)
    assert cli("detect", "clean.npz", "--out", "auto.npz").startswith("evidence:")
    cli("detect", "clean.npz", "--out", "named.npz", "--receiver", "evidence")
    np.testing.assert_array_equal(np.load("auto.npz")["score"], np.load("named.npz")["score"])

    assert gfra.main(["detect", "faulty.npz", "--out", "o.npz", "--plot"]) == 0
    printed, warned = capsys.readouterr()
    assert printed.startswith(f"{NETWORK}:")
    assert "at AP 6, a DC offset" in warned
    assert "at AP 6, the stream starts 2 samples late" in warned
    assert warned.count("from 0") == 1
    wrong = np.load("o.npz")["active"] != np.load("faulty.truth.npz")["active"]
    assert wrong.mean() < 0.01


@may_warn("faulty samples")
def test_fit_names_a_faulty_ap(cli, capsys):
    site = "--scenario.deployment_seed=0", "--scenario.faulty_aps=[2]", "--scenario.swap_iq=true"
    cli("simulate", "--out", "traffic.npz", "--num-windows", 96, *FLAGS, *site)
    assert gfra.main(["fit", "traffic.npz", "--out", "site.safetensors"]) == 0
    assert "at AP 2, I and Q are swapped" in capsys.readouterr().err
