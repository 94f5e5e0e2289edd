"""Gradients through the simulator, against finite differences."""

import pytest
import torch
from helpers import SIZES, needs_codes

import gfra_torch as gfra
from gfra_torch.channel.delay_statistics import PROFILES

UNRULED = {k: v for k, v in SIZES.items() if "pilot" not in k}
GRID = {"num_subcarriers": 6, "subcarrier_spacing_hz": 30e3}
SETTINGS = [{"profile": name} for name in PROFILES] + [
    {},
    GRID,
    GRID | {"profile": "urban"},
    {"links_per_ap": 10},
    {"profile": "urban", "rician_factor": 3, "antenna_correlation": 0.5, "gain_error_db": 2},
    {"faulty_aps": [2], "iq_image_db": -15, "dc_offset_db": 5, "tone_db": 5},
    pytest.param({"payload_bits": 24, "num_symbols": 32}, marks=needs_codes),
]


def start():
    generator = torch.Generator().manual_seed(0)
    pilots = torch.randn(24, 12, dtype=torch.complex128, generator=generator)
    return {"pilots": pilots, "power_mw": 5 + torch.rand(24, generator=generator).double()}


def loss_of(scenario):
    received = scenario.sample(2, seed=3).observation.received
    weights = torch.randn(
        received.shape, dtype=received.dtype, generator=torch.Generator().manual_seed(1)
    )
    return (received * weights).real.double().sum()


@pytest.mark.parametrize("name", ["pilots", "power_mw"])
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_the_samples_gradient_is_their_slope(settings, name):
    def loss(value):
        return loss_of(gfra.Scenario(**UNRULED | settings | start() | {name: value}))

    value = start()[name].requires_grad_()
    (gradient,) = torch.autograd.grad(loss(value), value)
    step = 0.02 * gradient / gradient.abs().max()
    slope = (loss(value.detach() + step) - loss(value.detach() - step)) / 2
    assert float((gradient.conj() * step).real.sum()) == pytest.approx(float(slope), rel=0.02)
    assert slope > 0


@pytest.mark.parametrize("name", ["evidence", "robust", "unfolded-vb"])
def test_a_scenario_follows_its_parameters_and_a_receiver_passes_their_gradients_on(name):
    weights = {key: torch.nn.Parameter(value) for key, value in start().items()}
    scenario = gfra.Scenario(**UNRULED, **weights, adc_bits=6)
    optimiser = torch.optim.SGD(weights.values(), 1e-3)
    scores = []
    for _ in range(2):
        optimiser.zero_grad()
        batch = scenario.sample(2)
        scores.append(gfra.receiver(name)(batch.observation).score[batch.truth.active].mean())
        scores[-1].backward()
        assert all(w.grad.isfinite().all() and w.grad.any() for w in weights.values())
        optimiser.step()
    assert scores[0] != scores[1]


def test_a_gradient_that_cannot_be_passed_on_is_warned_of():
    positions = torch.rand(5, 2, requires_grad=True) * 400
    with pytest.warns(gfra.InputWarning, match="ap_positions"):
        gfra.Scenario(**SIZES, ap_positions=positions).sample(1)
