import pytest
import torch
from helpers import SMALL, errors

import gfra_torch as gfra

SITE = SMALL.replace(profile="urban", deployment_seed=0, pilot_seed=0)


@pytest.fixture(scope="module")
def site():
    return gfra.fit_site(SITE.sample(128, split="train").observation)


def test_robust_is_evidence_with_other_modules():
    robust = gfra.Robust()
    by_hand = gfra.Evidence(
        channel_prior=robust.channel_prior,
        doubt=gfra.GainUncertainty(5.0),
        adaptation=gfra.Adaptation(4),
        ap_fit=gfra.ApFit(),
        schedule=gfra.Schedule(-9.0, 2, 4, annealing_start=0.1, annealing_decay=0.5),
        num_iterations=40,
        tolerance=0.02,
    )
    observation = SITE.sample(3).observation.double()
    torch.testing.assert_close(
        by_hand(observation).score, robust(observation).score, rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize(
    ("modules", "words"),
    [
        ({"adaptation": gfra.Adaptation(4)}, "1 mode"),
        ({"log_factors": gfra.Constant(0.0, 6)}, "1 mode"),
        ({"schedule": {"look_every": 2}}, "schedule must be a gfra.Schedule"),
        ({"schedule": gfra.Schedule(look_every=0)}, "look_every"),
        ({"schedule": gfra.Schedule(annealing_start=-1)}, "annealing_start"),
        ({"ap_fit": True}, "ap_fit must be a gfra.ApFit"),
        ({"fallback": gfra.Robust()}, "fallback"),
    ],
)
def test_a_module_that_does_not_fit_is_refused(modules, words):
    with pytest.raises(gfra.InputError, match=words):
        gfra.Evidence(**modules)


@pytest.mark.parametrize("name", ["unfolded-neural", "unfolded-robust"])
@pytest.mark.parametrize("unit", [1, 2.0**40])
@pytest.mark.filterwarnings("ignore::gfra_torch.InputWarning")
def test_a_network_at_a_site_needs_no_gains_in_any_unit(name, unit, site):
    batch = SITE.sample(16)
    blind = batch.observation.without_gains()
    blind = gfra.Observation(blind.received, blind.codebook, None, unit * blind.noise_power)
    found = gfra.receiver(name, site=site)(blind)
    assert max(errors(found, batch)) < 0.02
    assert (
        found.channels / unit**0.5 - batch.truth.channels
    ).norm() < 0.5 * batch.truth.channels.norm()


def test_a_sweep_tells_a_networks_sites_apart(site):
    other = gfra.fit_site(SITE.sample(8).observation, num_passes=1)
    entries = [[{"name": "unfolded-neural", "site": each}] for each in (site, other)]
    first, second = (gfra.Experiment(entry, SITE).identity() for entry in entries)
    assert first != second


def test_detect_runs_the_network_at_a_site(cli, site):
    site.save("site.safetensors")
    flags = [
        f"--scenario.{name}={value}" for name, value in SITE.given().items() if SITE.is_set(name)
    ]
    cli("simulate", "--out", "r.npz", *flags)
    printed = cli(
        "detect", "r.npz", "--site=site.safetensors", "--receiver=unfolded-neural", "--out=f.npz"
    )
    assert printed.startswith("unfolded-neural at site.safetensors: 6")
    refused = cli(
        "detect", "r.npz", "--site=site.safetensors", "--receiver=vb", "--out=g.npz", fails=True
    )
    assert "a site runs with robust or a network" in refused


def test_the_network_runs_a_users_kernel_and_a_checkpoint_asks_for_it(tmp_path):
    model = gfra.UnfoldedModel(gfra.Architecture("neural", 1), kernel=gfra.Kernel("factored"))
    data = gfra.SimulatedData(SMALL, batch_size=1, steps_per_epoch=1, validation_batches=1)
    best = gfra.train(model, data, tmp_path, max_epochs=1, enable_progress_bar=False)
    with pytest.raises(gfra.InputError, match="your own kernel"):
        gfra.receiver(best)
    assert (
        gfra.receiver(best, kernel=gfra.Kernel("factored"))(SMALL.sample(1).observation).backend
        == "torch"
    )
