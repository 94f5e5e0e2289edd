import dataclasses

import numpy as np
import pytest
import torch
from helpers import SMALL, SMALL_FLAGS

import gfra_torch as gfra

SITE = SMALL.replace(deployment_seed=0, pilot_seed=0, mean_power_mw=0.15, num_active=6)
HALFWAY = SITE.replace(power_control="fractional", power_exponent=0.5)


def test_a_design_beats_fractional_control_without_confusing_offsets():
    design = gfra.design_pilots(SITE.as_plan(), 6, num_steps=120)
    fractional, designed = (
        gfra.evaluate(gfra.Experiment(["evidence"], s, num_windows=768, false_alarm=5e-3)).rows[0]
        for s in (HALFWAY, gfra.Scenario(plan=design, num_active=6))
    )
    assert designed["common_miss_rate"] < 0.8 * fractional["common_miss_rate"]
    assert designed["offset_error_rate"] < 0.005


@pytest.mark.parametrize(
    "options",
    [{}, {"constant_modulus": True}, {"keep_pilots": True}, {"profile": "urban"}],
    ids=str,
)
def test_a_design_keeps_the_lengths_the_energy_and_the_cap(options):
    plan = SITE.as_plan()
    plan = dataclasses.replace(plan, path_gains=plan.path_gains * (torch.arange(24) > 0))
    design = gfra.design_pilots(plan, 6, max_power_mw=0.25, num_steps=5, **options)
    sent = torch.arange(12) < plan.pilot_lengths[:, None]
    assert torch.equal(design.pilots != 0, sent)
    torch.testing.assert_close(design.pilots.abs().square().sum(1), plan.pilot_lengths.double())
    assert 0.95 * plan.energy < design.energy <= plan.energy
    assert design.power_mw.max() == 0.25
    assert torch.allclose(design.pilots, plan.pilots) == ("keep_pilots" in options)
    assert bool(design.pilots[sent].abs().std() < 1e-9) == ("constant_modulus" in options)


def test_the_commands_output_is_a_scenario(cli):
    cli("simulate", "--plan", "plan.mat", *SMALL_FLAGS)
    cli("design", "plan.mat", "--num-active", 4, "--num-steps", 2, "--out", "designed.npz")
    design = np.load("designed.npz")
    observation = gfra.Scenario(plan="designed.npz", num_active=4).sample(1).observation
    energy = design["power_mw"] * design["pilot_lengths"]
    expected = design["path_gains"] * energy / design["noise_power"][:, None]
    np.testing.assert_allclose(observation.snr[0], expected, rtol=1e-5)
    np.testing.assert_allclose(observation.codebook.pilots, design["pilots"], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("path_gains", lambda x: 10 * np.log10(x), "not in dB"),
        ("path_gains", np.transpose, "of shape [APs, 24]"),
        ("power_mw", lambda x: x[:5], "each of the 24 UEs"),
        ("noise_power", lambda x: x * 1e12, "in mW"),
    ],
)
def test_a_bad_plan_is_named(cli, name, change, message):
    SITE.as_plan().save("plan.npz")
    arrays = dict(np.load("plan.npz"))
    np.savez("bad.npz", **arrays | {name: change(arrays[name])})
    assert message in cli("design", "bad.npz", "--num-active", 4, "--out", "d.npz", fails=True)
