import dataclasses

import pytest
import torch
from helpers import SMALL, estimate, may_warn

import gfra_torch as gfra

NETWORKS = [
    gfra.Architecture(num_layers=3),
    gfra.Architecture(num_layers=3, fusion="consensus", shared=True),
    gfra.Architecture(num_layers=6, update="paper", fusion="master"),
    gfra.Architecture("evidence", 3),
]


def gradients(network, observation):
    found = network(observation)
    (found.column_score.tanh().sum() + found.mean.real.square().sum().log()).backward()
    return {name: p.grad for name, p in network.named_parameters() if p.requires_grad}


@may_warn("reports nearly all")
def test_the_untrained_paper_network_is_vb_at_the_same_depth():
    batch = SMALL.sample(4, dtype=torch.complex128)
    network = estimate(
        gfra.Architecture(num_layers=10, update="paper", fusion="master").build(), batch
    )
    fixed = estimate("vb", batch, num_iterations=10)
    torch.testing.assert_close(network.score, fixed.score)
    torch.testing.assert_close(network.channels, fixed.channels)


@pytest.mark.parametrize("architecture", NETWORKS)
def test_gradients_reach_every_constant_and_survive_missing_links(architecture):
    observation = SMALL.replace(power_control="none").sample(3).observation
    snr = observation.snr.clone()
    snr[:, 1], snr[:, :, 2] = 0, 0
    found = gradients(architecture.build(), dataclasses.replace(observation, snr=snr))
    assert all(value.isfinite().all() and value.any() for value in found.values()), found


@pytest.mark.parametrize("architecture", NETWORKS)
def test_gradient_checkpointing_changes_no_gradient(architecture):
    observation = SMALL.sample(2).observation
    kept, recomputed = (
        gradients(architecture.build(gradient_checkpointing=x), observation) for x in (False, True)
    )
    torch.testing.assert_close(kept, recomputed)


def test_the_user_chooses_what_is_trained_and_shared():
    def sizes(**options):
        network = gfra.Architecture(
            num_layers=10, update="paper", fusion="master", **options
        ).build()
        return {name: p.numel() for name, p in network.named_parameters() if p.requires_grad}

    assert sizes(trainable=["fusion"]) == {"fusion.bias.raw": 1, "fusion.slope.raw": 1}
    assert sizes(trainable=["step"]) == {"update.step.raw": 10}
    assert sizes(trainable=["step"], shared=True) == {"update.step.raw": 1}
    with pytest.raises(gfra.InputError, match="did you mean 'threshold'"):
        gfra.Architecture(trainable=["treshold"])
    with pytest.raises(gfra.InputError, match="did you mean 'num_layers'"):
        gfra.Architecture(num_layer=3)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        *(("vb", depth, "paper", "master") for depth in (4, 5, 10, 11)),
        ("vb", 5, "paper", "consensus"),
        ("vb", 2, "fast", "master"),
        ("vb", 2, "fast", "squashed", 3),
        *((algorithm, depth) for algorithm in ("evidence", "robust") for depth in (1, 2, 3)),
    ],
    ids=str,
)
def test_a_value_is_a_parameter_just_if_it_can_get_a_gradient(settings, shared):
    scenario = SMALL.replace(profile="urban", max_power_mw=30)
    observation = scenario.sample(2, dtype=torch.complex128).observation
    network = gfra.Architecture(*settings, shared=shared).build().use_backend("torch")
    # With a value for every layer, as the `state_dict` has them.
    whole = {name: x.clone().requires_grad_() for name, x in network.state_dict().items()}
    for part in network.modules():
        if isinstance(part, gfra.Constant):
            part._fixed = gfra.Constant._fixed
    found = torch.func.functional_call(network, whole, observation)
    (found.score.asinh().sum() + found.mean.real.square().sum()).backward()
    reached = {name: int(x.grad.count_nonzero()) for name, x in whole.items() if x.grad is not None}
    trained = {name: len(x) for name, x in network.named_parameters() if x.requires_grad}
    assert trained == {name: count for name, count in reached.items() if count}


def test_fixed_layers_keep_their_place_in_the_values_and_in_the_state():
    constant, twin = gfra.Constant(0.5, 4), gfra.Constant(0.5, 4)
    for each in (constant, twin):
        each.learn_only(1, 3)
    constant.raw.data += torch.tensor([1.0, 2.0])
    assert constant.state_dict()["raw"].tolist() == [0.5, 1.5, 2.5, 0.5]
    twin.load_state_dict(constant.state_dict())
    assert [twin(layer).item() for layer in range(5)] == [0.5, 1.5, 2.5, 0.5, 0.5]


def test_a_network_in_which_nothing_trainable_matters_is_refused():
    settings = {"update": "paper", "fusion": "master", "trainable": ["fusion"]}
    with pytest.raises(gfra.InputError, match="raise num_layers"):
        gfra.Architecture("vb", 5, **settings).build()
    assert gfra.Architecture("vb", 6, **settings).build().fusion.bias.raw.requires_grad


def test_a_bounded_constant_stays_in_range():
    constant = gfra.Constant(0.5, 2, below=4)
    assert constant(1) == pytest.approx(0.5)
    constant.raw.data = torch.tensor([-1e9, 1e9])
    assert constant.values().tolist() == [0, 4]


def test_the_shipped_networks_are_shallow_and_near_the_floor():
    names = ["unfolded-vb", "unfolded-evidence", "mmse-genie"]
    assert gfra.receiver(names[0]).num_iterations <= 10
    assert gfra.receiver(names[1]).num_iterations <= 4
    *rows, floor = gfra.evaluate(gfra.Experiment(names, num_windows=64)).rows
    for row in rows:
        assert row["miss_rate"] < 0.005
        assert row["false_alarm_rate"] < 0.001
        assert row["nmse_db"] - floor["nmse_db"] < 0.3
