import dataclasses

import pytest
import torch
from helpers import SMALL, in_double, relative_error

import gfra_torch as gfra
from gfra_torch.kernel.precision import needs_double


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


def test_rounded_products_are_escaped_in_double_precision():
    observation, products = at_snr(20), torch.backends.mkldnn.matmul
    before, products.fp32_precision = products.fp32_precision, "tf32"
    try:
        assert needs_double(observation).all()
    finally:
        products.fp32_precision = before
