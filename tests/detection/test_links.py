"""APs that keep only some links, and APs that send only some bits."""

import numpy as np
import pytest
import torch
from helpers import SMALL, SMALL_FLAGS, counts, errors, estimate, relative_error

import gfra_torch as gfra

TOWN = gfra.Scenario(num_aps=40, num_ues=400, num_active=40, area_side_m=1414, links_per_ap=96)


@pytest.mark.parametrize("name", ["evidence", "robust", "vb"])
def test_keeping_every_link_changes_nothing(name):
    observation = SMALL.sample(3, dtype=torch.complex128).observation
    kept, receiver = observation.strongest(24), gfra.receiver(name)
    full, linked = receiver(observation), receiver(kept)
    torch.testing.assert_close(linked.score, full.score, rtol=1e-5, atol=1e-4)
    places = kept.links[..., None].expand(-1, -1, -1, 2)
    assert relative_error(linked.channels, full.channels.gather(2, places)) < 1e-5


@pytest.mark.parametrize(("name", "profile"), [("evidence", None), ("robust", "urban")])
def test_a_quarter_of_the_links_is_nearly_enough(name, profile):
    batch = TOWN.replace(profile=profile).sample(4)
    assert batch.observation.snr.shape == (4, 40, 96)
    misses, alarms = errors(estimate(name, batch), batch)
    assert misses < 0.03
    assert alarms < 0.005


def test_the_ues_that_are_left_out_count_as_noise():
    observation = TOWN.replace(links_per_ap=8, max_power_mw=1000).sample(16).observation
    kept = 0.1 * observation.snr.sum(-1) / 24
    measured = observation.received.abs().square().mean()
    assert observation.extra_noise.mean() > 1
    assert (1 + kept + observation.extra_noise).mean() == pytest.approx(float(measured), rel=0.1)


def test_a_recording_keeps_its_links(cli):
    flags = "--scenario.links_per_ap", 16, "--scenario.max_power_mw", 1000
    cli("simulate", "--out", "r.mat", "--num-windows", 3, *flags, *SMALL_FLAGS)
    cli("detect", "r.mat", "--out", "found.npz")
    batch, found = SMALL.replace(links_per_ap=16, max_power_mw=1000).sample(3), np.load("found.npz")
    assert np.array_equal(found["links"], batch.observation.links)
    assert np.array_equal(found["offset"], estimate("evidence", batch).offset)
    assert "needs all links" in cli(
        "detect", "r.mat", "--out", "o.npz", "--receiver", "amp-central", fails=True
    )


def test_workers_count_a_linked_sweep_as_one_process_does():
    scenario = SMALL.replace(links_per_ap=8, profile="urban")
    experiment = gfra.Experiment(["robust"], scenario, num_windows=4, chunk_windows=2)
    assert counts(gfra.evaluate(experiment, workers=1)) == counts(gfra.evaluate(experiment))


def test_more_bits_on_the_fronthaul_miss_less():
    entries = [{"name": "evidence", "forward_bits": bits} for bits in (1, 8)]
    entries += [{"name": "evidence", "send_columns": count} for count in (1, 16)] + ["evidence"]
    experiment = gfra.Experiment(entries, SMALL.replace(max_power_mw=2), num_windows=96)
    coarse, fine, short, long, whole = gfra.evaluate(experiment).rows
    assert [row["fronthaul_bits"] for row in (coarse, fine)] == [48 + 8, 8 * 48 + 8]
    assert short["fronthaul_bits"] < long["fronthaul_bits"]
    assert coarse["nmse_db"] > fine["nmse_db"] + 1
    assert short["misses"] + short["false_alarms"] > long["misses"] + long["false_alarms"]
    assert fine["misses"] == pytest.approx(whole["misses"], abs=1)
