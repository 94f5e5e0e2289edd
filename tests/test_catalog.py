import pytest
import safetensors
import safetensors.torch
import torch
from helpers import SMALL

import gfra_torch as gfra
from gfra_torch.io.networks import Description, save_network


@pytest.fixture
def saved(tmp_path):
    architecture = gfra.Architecture(num_layers=3, fusion="consensus")
    network = architecture.build().requires_grad_(False)
    for place, parameter in enumerate(network.parameters()):
        parameter += 0.01 * place
    save_network(tmp_path / "n.safetensors", network, Description.of(network, architecture), {})
    return tmp_path / "n.safetensors", network


def test_a_checkpoint_alone_rebuilds_its_receiver(saved):
    path, network = saved
    observation = SMALL.sample(2).observation
    assert torch.equal(gfra.receiver(path)(observation).score, network(observation).score)
    assert gfra.receiver(str(path), threshold=2).threshold == 2


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-10], "cut short"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: data.replace(b"consensus", b"consensuz"), "checksum"),
        (lambda data: data.replace(b'"format_version":"6"', b'"format_version":"9"'), "upgrade"),
        (lambda _: safetensors.torch.save({"a": torch.ones(1)}), "from elsewhere"),
        (lambda _: b"", "is empty"),
    ],
)
def test_a_damaged_or_newer_checkpoint_is_named(saved, damage, message):
    path, _ = saved
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(gfra.InputError, match=message):
        gfra.receiver(path)


def test_a_pickled_checkpoint_is_not_opened(tmp_path):
    torch.save({"a": 1}, tmp_path / "n.ckpt")
    with pytest.raises(gfra.InputError, match="not a safetensors file"):
        gfra.receiver(tmp_path / "n.ckpt")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("vb-locl", {}, "did you mean 'vb-local'"),
        ("vb", {"num_iteration": 3}, "did you mean 'num_iterations'"),
        ("vb", {"num_iterations": 0}, "at least 1"),
        ("vb", {"blind": "no"}, "true or false"),
        ("vb", {"fusion": "master"}, "nn.Module"),
        ("missing.safetensors", {}, "does not exist"),
    ],
)
def test_bad_names_and_options_are_named(name, options, message):
    with pytest.raises(gfra.InputError, match=message):
        gfra.receiver(name, **options)
