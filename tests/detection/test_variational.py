import numpy as np
import oracles
import pytest
import torch
from helpers import SMALL, estimate, may_warn, relative_error

import gfra_torch as gfra
from gfra_torch.runtime.precision import needs_double


def compare(observation, name, num_iterations, fuse_every):
    found = gfra.receiver(name, num_iterations=num_iterations, tolerance=0)(observation)
    matrix, received, snr, owners = oracles.arrays(observation)
    alpha, mean = oracles.variational_bayes(matrix, received, snr, num_iterations, fuse_every)
    by_ue = [alpha[owners == ue] for ue in range(owners.max() + 1)]
    offsets = [int(values.argmin()) if values.min() < 1 else -1 for values in by_ue]
    assert found.offset[0].tolist() == offsets
    score_error = np.abs(found.score[0].numpy() + np.log([values.min() for values in by_ue])).max()
    return score_error, relative_error(found.mean[0], mean)


@pytest.mark.parametrize(("name", "fuse_every"), [("vb", 5), ("vb-local", 0)])
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex64, 2e-3), (torch.complex128, 1e-8)]
)
def test_vb_is_the_m_by_m_algorithm_at_the_papers_snr(name, fuse_every, dtype, tolerance):
    scenario = SMALL.replace(power_control="target", target_snr_db=12)
    errors = compare(scenario.sample(1, dtype=dtype).observation, name, 250, fuse_every)
    assert max(errors) < tolerance


@may_warn("reports nearly all")
def test_vb_is_the_m_by_m_algorithm_at_the_papers_size():
    scenario = gfra.Scenario(num_aps=2, area_side_m=316)
    assert max(compare(scenario.sample(1, dtype=torch.complex128).observation, "vb", 6, 5)) < 1e-9


def test_vb_is_the_m_by_m_algorithm_at_85_db_from_single_precision_input():
    scenario = SMALL.replace(power_control="none", num_active=8)
    truth = scenario.sample(1).truth
    strongest = float(truth.snr[0][:, truth.active[0]].max())
    observation = scenario.replace(max_power_mw=100 * 10**8.5 / strongest).sample(1).observation
    assert needs_double(observation).all()
    score_error, mean_error = compare(observation, "vb", 250, 5)
    assert score_error < 1e-3
    assert mean_error < 1e-6


def test_stopping_early_changes_no_decision():
    observation = SMALL.sample(32).observation
    early, full = (gfra.receiver("vb", **x)(observation) for x in ({}, {"tolerance": 0}))
    assert torch.equal(early.offset, full.offset)


def test_a_random_start_is_seeded_and_finds_the_same_senders():
    batch = SMALL.sample(16)
    plain, first, again = (estimate("vb", batch, start_seed=seed) for seed in (None, 1, 1))
    assert torch.equal(first.score, again.score)
    assert not torch.equal(first.score, plain.score)
    assert (first.active == plain.active)[batch.truth.active].float().mean() > 0.95


def test_the_fast_update_has_the_papers_fixed_points():
    observation = SMALL.sample(4, dtype=torch.complex128).observation
    slow, fast = (
        gfra.VariationalBayes(update=update, fuse_every=0, num_iterations=count, tolerance=0)(
            observation
        )
        for update, count in ((gfra.PaperUpdate(), 3000), (gfra.FastUpdate(step=0.5), 400))
    )
    strong = slow.score > 3
    assert strong.sum() > 8
    assert (slow.score - fast.score)[strong].abs().median() < 0.01


def test_blind_vb_needs_no_gains_and_finds_the_senders():
    batch = SMALL.sample(16)
    blind = gfra.Observation(
        batch.observation.received, batch.observation.codebook, None, batch.observation.noise_power
    )
    found = gfra.receiver("vb")(blind)
    assert torch.equal(found.score, estimate("vb", batch, blind=True).score)
    assert found.active[batch.truth.active].float().mean() > 0.9
    with pytest.raises(gfra.InputError, match="needs gains"):
        gfra.receiver("evidence")(blind)


def test_the_papers_point_is_reproduced():
    """Limits are an independent implementation's figures, widened for 32 windows."""
    experiment = gfra.Experiment(["vb", "vb-genie", "mmse-genie"], num_windows=32)
    vb, genie, floor = gfra.evaluate(experiment).rows
    assert vb["miss_rate"] < 0.02
    assert 0.003 < vb["false_alarm_rate"] < 0.025
    assert floor["nmse_db"] == pytest.approx(-14.6, abs=1)
    assert vb["nmse_db"] - floor["nmse_db"] == pytest.approx(2.2, abs=0.7)
    assert genie["nmse_db"] - floor["nmse_db"] == pytest.approx(1.3, abs=0.4)
