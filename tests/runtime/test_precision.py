import dataclasses

import numpy as np
import oracles
import pytest
import torch
from helpers import SMALL, in_double, may_warn, relative_error, windows_of

import gfra_torch as gfra
from gfra_torch.detection.ep.ap_fit import filter_by_eigenvalues, filter_by_products
from gfra_torch.ops.pytorch.backend import PyTorch
from gfra_torch.runtime.precision import needs_double


def at_snr(decibels, count=2):
    per_symbol = decibels - 10 * torch.tensor(24.0).log10().item()
    scenario = gfra.Scenario(power_control="target", target_snr_db=per_symbol, max_power_mw=1e12)
    return scenario.sample(count).observation


def test_precision_is_chosen_for_each_window():
    observation = at_snr(20, 3)
    boost = torch.tensor([1, 1e3, 1])[:, None, None]
    assert needs_double(dataclasses.replace(observation, snr=observation.snr * boost)).tolist() == [
        False,
        True,
        False,
    ]
    loud = dataclasses.replace(
        observation, received=observation.received * boost[..., None], snr=None
    )
    assert needs_double(loud).tolist() == [False, True, False]


@pytest.mark.parametrize("name", ["vb", "evidence", "unfolded-vb"])
def test_single_precision_is_right_up_to_its_limit(name):
    observation = at_snr(31)
    assert not needs_double(observation).any()
    single, double = (gfra.receiver(name)(each) for each in (observation, in_double(observation)))
    assert torch.equal(single.offset, double.offset)
    assert relative_error(single.mean, double.mean) < 2e-3


def test_a_level_beyond_double_precision_is_refused():
    with pytest.raises(gfra.InputError, match="only reliable up to 120 dB"):
        gfra.receiver("evidence")(at_snr(130))


def test_autocast_changes_nothing():
    observation, network = SMALL.sample(2).observation, gfra.Architecture().build()
    expected = network(observation).score
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(network(observation).score, expected)


@may_warn("TF32")
def test_rounded_products_are_escaped_in_double_precision():
    observation, products = at_snr(20), torch.backends.mkldnn.matmul
    before, products.fp32_precision = products.fp32_precision, "tf32"
    try:
        assert needs_double(observation).all()
    finally:
        products.fp32_precision = before


@pytest.mark.parametrize("decibels", [20, 60, 84])
def test_the_square_root_form_keeps_the_noise_floor_in_single_precision(decibels):
    batch = SMALL.replace(power_control="none").sample(1)
    observation = batch.observation
    used = observation.codebook.support(batch.truth.offset)
    boost = 10 ** (decibels / 10) / (observation.snr * batch.truth.active[:, None]).max()
    observation = dataclasses.replace(
        observation, received=observation.received * boost.sqrt(), snr=observation.snr * boost
    )
    windows = windows_of(observation)
    variance = windows.snr.where(used[:, None], 0.01)
    windows.backend = PyTorch("square root")
    found = gfra.Kernel()(windows, variance)
    matrix, received, _, _ = oracles.arrays(observation)
    for ap, samples in enumerate(received):
        prior = variance[0, ap].double().numpy()
        mean, spread = oracles.posterior(matrix, samples, prior)
        # The error counts against the posterior's own spread, which is that of the noise.
        assert (abs(found.mean()[0, ap].numpy() - mean) / np.sqrt(spread)[:, None]).max() < 0.1
        np.testing.assert_allclose(found.unexplained[0, ap], spread / prior, rtol=0.01)


@pytest.mark.parametrize("name", ["unfolded-vb", "unfolded-evidence", "unfolded-robust"])
def test_loud_windows_train_in_single_precision_to_the_same_gradient(name):
    scenario = SMALL.replace(power_control="none", profile="urban", num_active=8, max_power_mw=100)
    batch = scenario.sample(4)
    assert needs_double(batch.observation).all()
    model, seen, found = gfra.UnfoldedModel(pretrained=name, backend="torch"), set(), []
    with pytest.MonkeyPatch.context() as patch:
        start = gfra.Kernel.forward

        def forward(self, windows, variance):
            seen.add(windows.received.dtype)
            return start(self, windows, variance)

        patch.setattr(gfra.Kernel, "forward", forward)
        for each, dtypes in ((batch, 1), (batch.double(), 2)):
            model.zero_grad()
            model.losses(model.network(each.observation), each)["total"].backward()
            found.append(torch.cat([p.grad for p in model.parameters() if p.grad is not None]))
            assert len(seen) == dtypes
    assert relative_error(*found) < 0.01


def test_a_users_own_kernel_gets_loud_windows_in_double_precision():
    class Own(torch.nn.Module):
        def forward(self, windows, variance):
            return gfra.Kernel("factored")(windows, variance)

    observation = at_snr(50, 1)
    networks = (gfra.Architecture("evidence", 2).build(kernel=each) for each in (None, Own()))
    assert [n.use_backend("torch")(observation).precision for n in networks] == ["single", "double"]


def test_both_forms_of_the_spatial_filter_agree():
    generator = torch.Generator().manual_seed(0)
    basis = torch.linalg.qr(torch.randn(6, 6, dtype=torch.complex128, generator=generator)).Q
    values = torch.tensor([0, 0.3, 0.999, 1.001, 40, 1e7], dtype=torch.float64)
    for form in (filter_by_eigenvalues, filter_by_products):
        found = form(basis * values @ basis.mH)
        kept = (basis.mH @ found @ found.mH @ basis).diagonal().real
        torch.testing.assert_close(kept, 1 / values.clamp_min(1), rtol=1e-4, atol=0)


@pytest.mark.parametrize("stage", [{}, {"remove_dc": True}])
@may_warn("reports nearly all")
def test_an_estimate_says_which_windows_ran_in_double_precision(stage, caplog):
    quiet = SMALL.replace(max_power_mw=1).sample(3).observation
    boost = torch.tensor([1.0, 1e3, 1.0])[:, None, None]
    mixed = dataclasses.replace(
        quiet, received=quiet.received * boost[..., None], snr=quiet.snr * boost**2
    )
    receiver = gfra.receiver("evidence", **stage)
    with caplog.at_level("INFO", "gfra_torch"):
        found = [receiver(each) for each in (quiet, mixed, quiet.double())]
    assert [each.precision for each in found] == ["single", "single and double", "double"]
    assert found[1].in_double.tolist() == [False, True, False]
    assert [m for m in caplog.messages if "double" in m] == [
        "1 of 3 windows run in double precision"
    ]


def test_coarse_products_move_the_work_to_double_precision_with_a_warning():
    observation = SMALL.replace(max_power_mw=1).sample(1).observation
    torch.set_float32_matmul_precision("high")
    try:
        with pytest.warns(gfra.InputWarning, match="double precision"):
            assert gfra.receiver("evidence")(observation).precision == "double"
    finally:
        torch.set_float32_matmul_precision("highest")
