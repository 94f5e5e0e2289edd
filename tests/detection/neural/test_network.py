"""`unfolded-neural` as a user meets it."""

import dataclasses

import numpy as np
import pytest
import torch
from helpers import ROOT, SMALL, estimate, needs_codes, relative_error, traced_paths
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import gfra_torch as gfra
from gfra_torch.experiments.metrics.tally import Tally, channel_errors
from gfra_torch.training.pictures import inferred_delays

SITE = gfra.Scenario(num_aps=8, num_ues=80, num_active=16, area_side_m=630, max_power_mw=12)
GRID = {"num_subcarriers": 12, "subcarrier_spacing_hz": 60e3}
UNGUARDED = str(ROOT / "tests/released/v1.3/shipped-neural.safetensors")
NAME = "unfolded-neural"


@pytest.mark.parametrize(
    "changes", [{"profile": "cheap-oscillators"}, {"profile": "unsynchronised", **GRID}]
)
def test_it_misses_fewer_than_robust_and_its_odds_are_calibrated(changes):
    batch = SITE.replace(**changes).sample(96, seed=3)
    ours, theirs = estimate(NAME, batch), estimate("robust", batch)
    misses = [Tally.of(found, batch).misses_at(2e-3) for found in (ours, theirs)]
    assert misses[0] < misses[1]
    errors = [channel_errors(found, batch)[0].sum() for found in (ours, theirs)]
    assert errors[0] < 0.85 * errors[1]
    doubt = (-ours.score.abs()).sigmoid().sum()
    assert 0.7 < (ours.active != batch.truth.active).sum() / doubt < 1.4


def test_the_layers_bring_a_links_delay_nearer_to_the_true_one():
    scenario = SITE.replace(profile="unsynchronised", delay_spread_ns=0, max_power_mw=200)
    batch = scenario.sample(12)
    links = [inferred_delays(gfra.receiver(NAME), batch[place])[0] for place in range(12)]
    before, after = (
        sum(abs(link.inferred[layer] @ link.grid - link.delays[0]) for link in links) / 12
        for layer in (0, -1)
    )
    assert after < min(0.1, before / 2)


def test_keeping_every_link_changes_nothing():
    observation = SMALL.replace(profile="urban", max_power_mw=2).sample(3).observation.double()
    expected = gfra.receiver(NAME, backend="torch")(observation)
    links = torch.arange(24).flip(0).expand(3, 5, -1)
    listed = dataclasses.replace(observation, links=links, snr=observation.snr.flip(-1))
    found = gfra.receiver(NAME, backend="torch")(listed)
    assert relative_error(found.score, expected.score) < 1e-6
    assert relative_error(found.channels.flip(2), expected.channels) < 1e-6
    assert relative_error(found.tap_shares.flip(2), expected.tap_shares) < 1e-6


def test_what_is_known_of_a_sender_holds():
    batch = SMALL.replace(profile="urban", num_scheduled=2, max_power_mw=1e-3).sample(3)
    found = estimate(NAME, batch)
    assert found.active[:, :2].all() and not found.offset[:, :2].any()


@needs_codes
def test_the_decoder_starts_from_the_inferred_delays():
    scenario = SMALL.replace(profile="unsynchronised", payload_bits=16, num_symbols=48)
    batch = scenario.sample(4)
    found = gfra.receiver(NAME, decode="joint")(batch.observation)
    assert torch.equal(found.delivered, batch.truth.active)
    # Every UE's best link is of one class, so only inference can tell their shares apart.
    window, ue = batch.truth.active.nonzero().T
    shares = found.tap_shares[window, batch.observation.snr.argmax(1)[window, ue], ue]
    assert (shares[:, 0] / shares.sum(1)).std() > 0.05


def test_recomputing_the_layers_gives_the_same_gradient():
    batch = SMALL.replace(profile="urban", max_power_mw=1).sample(2)
    gradients = []
    for again in (False, True):
        model = gfra.UnfoldedModel(pretrained=NAME, gradient_checkpointing=again)
        model.losses(model.network(batch.observation), batch)["total"].backward()
        gradients.append(model.network.layers[0].link.hidden.weight.grad)
    assert gradients[0].any()
    torch.testing.assert_close(*gradients)


def test_training_gains_and_tensorboard_shows_robust_and_the_delays(tmp_path):
    scenario = SMALL.replace(profile="unsynchronised", max_power_mw=4)
    model = gfra.UnfoldedModel(gfra.Architecture("neural", 2))
    data = gfra.SimulatedData(scenario, batch_size=8, steps_per_epoch=30, validation_batches=4)
    best = gfra.train(model, data, tmp_path, max_epochs=1, enable_progress_bar=False)
    runs = {name: EventAccumulator(str(tmp_path / name)).Reload() for name in ("trained", "robust")}
    trained, robust = (run.Scalars("0_overview/3_nmse_db") for run in runs.values())
    assert trained[-1].value < min(trained[0].value, robust[-1].value) - 0.1
    assert "pictures/delays_by_layer" in runs["trained"].Tags()["images"]
    observation = scenario.sample(2).observation
    expected = model.network(observation).score
    torch.testing.assert_close(gfra.receiver(best)(observation).score, expected)


def test_fine_tuning_on_a_users_paths_takes_steps_that_suit_it(cli):
    a, tau = traced_paths()
    np.savez("paths.npz", a=a, tau=tau)
    flags = "--data.scenario={paths: paths.npz, num_aps: 5, num_ues: 24, num_active: 4}"
    flags = flags, "--data.steps_per_epoch=2", "--data.validation_batches=1", "--out=run"
    cli("train", "finetune", f"--model.pretrained={NAME}", "--trainer.max_epochs=1", *flags)
    before, after = (
        torch.nn.utils.parameters_to_vector(gfra.receiver(each).parameters())
        for each in (NAME, "run/last.safetensors")
    )
    assert 1e-4 < (after - before).abs().max() < 1e-3


@pytest.mark.parametrize("wrong", [{"noise_error_db": -6}, {"gain_bias_db": -8}], ids=str)
def test_it_depends_on_stated_levels_no_more_than_robust_does(wrong):
    batch = SITE.replace(profile="urban", max_power_mw=40, num_active=8, **wrong).sample(48)
    ours, theirs, unguarded = (
        (estimate(name, batch).active != batch.truth.active).sum()
        for name in (NAME, "robust", UNGUARDED)
    )
    assert ours <= theirs + 3
    assert ours < unguarded


@pytest.mark.parametrize("links", [None, 60])
def test_robusts_answer_stands_where_the_layers_explain_a_window_worse(links):
    batch = SITE.replace(profile="urban", links_per_ap=links).sample(4)
    observation = batch.observation
    network, fixed = (
        gfra.receiver(NAME, backend="torch"),
        estimate("robust", batch, backend="torch"),
    )
    assert (network(observation).mean != fixed.mean).flatten(1).any(1).all()
    network.layers[-1].link_steps.output.bias[0] -= 20  # every link now seems to be silent
    found = network(observation)
    assert torch.equal(found.mean, fixed.mean)
    assert torch.equal(found.column_score.topk(16).indices, fixed.column_score.topk(16).indices)
    waveforms = (each.waveforms(observation) for each in (found, fixed))
    assert relative_error(*waveforms) < 0.1
    assert not torch.equal(network.train()(observation).mean, fixed.mean)


def test_a_guard_can_be_added_to_a_trained_network(tmp_path):
    guarded = gfra.Architecture("neural", 5, guarded=True)
    model = gfra.UnfoldedModel(guarded, pretrained=UNGUARDED)
    wanted = gfra.receiver(UNGUARDED).state_dict()
    torch.testing.assert_close(model.network.state_dict(), wanted)
    gfra.save_receiver(model.network, tmp_path / "guarded.safetensors")
    observation = SITE.replace(noise_error_db=-6).sample(2).observation
    loaded = gfra.receiver(tmp_path / "guarded.safetensors")(observation)
    torch.testing.assert_close(
        loaded.score, model.network.eval()(observation).score, atol=0.02, rtol=0.01
    )
    with pytest.raises(gfra.InputError, match="may only add guarded"):
        gfra.UnfoldedModel(dataclasses.replace(guarded, num_layers=2), pretrained=NAME)


def test_the_shipped_file_is_small_and_settings_that_do_not_apply_are_refused():
    assert (ROOT / f"checkpoints/{NAME}.safetensors").stat().st_size < 2e6
    with pytest.raises(gfra.InputError, match="apply to algorithm vb only"):
        gfra.Architecture("neural", update="paper")
    with pytest.raises(gfra.InputError, match="unknown step of neural"):
        gfra.UnfoldedModel(gfra.Architecture("neural"), fusion=gfra.EvidenceFusion())
    with pytest.raises(gfra.InputError, match="have a fallback"):
        gfra.receiver(UNGUARDED, fallback=True)
