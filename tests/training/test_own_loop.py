"""Training with plain PyTorch: new windows in each epoch, and a receiver that can be saved."""

import shutil

import pytest
import torch
from helpers import ROOT, SIZES, SMALL, SMALL_FLAGS

import gfra_torch as gfra

OBSERVATION = SMALL.sample(2).observation


def data(**options):
    return gfra.SimulatedData(SMALL, batch_size=1, steps_per_epoch=2, **options)


def marks(loader):
    return [complex(batch.observation.received.sum()) for batch in loader]


def test_each_pass_is_the_epoch_that_lightning_would_draw():
    told = data().train_dataloader()
    epochs = []
    for epoch in (0, 1, 2, 2):
        told.sampler.set_epoch(epoch)
        epochs.append(marks(told))
    assert len({mark for epoch in epochs for mark in epoch}) == 6
    loader, asked_again = data(num_workers=1).train_dataloader(), data()
    assert [marks(loader) for _ in range(3)] == epochs[:3]
    assert [marks(asked_again.train_dataloader()) for _ in range(3)] == epochs[:3]
    assert marks(asked_again.val_dataloader()) == marks(asked_again.val_dataloader())


@pytest.mark.parametrize("name", [name for name in gfra.RECEIVERS if name.startswith("unfolded")])
def test_a_network_that_was_tuned_by_hand_loads_by_its_path(name, tmp_path):
    network = gfra.receiver(name).requires_grad_()
    before = network(OBSERVATION).score
    optimiser = torch.optim.Adam(network.parameters(), 0.01)
    before.tanh().sum().backward()
    optimiser.step()
    network.threshold = 1.5
    gfra.save_receiver(network, tmp_path / "new/n.safetensors")
    loaded = gfra.receiver(tmp_path / "new/n.safetensors", fallback=True)
    scores = [each.requires_grad_(False)(OBSERVATION).score for each in (loaded, network)]
    torch.testing.assert_close(*scores)
    assert not torch.allclose(scores[0], before)
    assert loaded.threshold == 1.5


@pytest.mark.filterwarnings("ignore:BlackBox reports nearly all")
def test_a_class_with_arguments_is_saved_and_used_by_name(cli):
    shutil.copy(ROOT / "train/black_box.py", "saved_box.py")
    own = gfra.receiver("saved_box:BlackBox", width=5)
    gfra.save_receiver(own, "box.safetensors")
    loaded = gfra.receiver("box.safetensors", receiver="saved_box:BlackBox", width=5)
    torch.testing.assert_close(loaded(OBSERVATION).score, own(OBSERVATION).score)
    entry = "[{name: box.safetensors, receiver: 'saved_box:BlackBox', width: 5, label: mine}]"
    assert "mine" in cli("eval", "--receivers", entry, "--num-windows=2", *SMALL_FLAGS)
    with pytest.raises(gfra.InputError, match="do not fit"):
        gfra.receiver("box.safetensors", receiver="saved_box:BlackBox")


@pytest.mark.parametrize(
    ("module", "words"),
    [
        (gfra.receiver("unfolded-vb", forward_bits=4), "holds no stages"),
        (
            gfra.receiver("unfolded-evidence", channel_prior=gfra.Robust().channel_prior),
            "could not rebuild",
        ),
        (torch.nn.LazyLinear(1), "never run"),
        (torch.nn.Tanh(), "no weights"),
        ("n.safetensors", "a module and then a path"),
    ],
)
def test_what_would_not_load_is_not_saved(module, words, tmp_path):
    with pytest.raises(gfra.InputError, match=words):
        gfra.save_receiver(module, tmp_path / "n.safetensors")
    assert not list(tmp_path.iterdir())


def test_lightning_learns_pilots_that_the_model_holds(tmp_path):
    class Sender(gfra.UnfoldedModel):
        def __init__(self):
            super().__init__(gfra.Architecture("evidence", 2))
            self.pilots = torch.nn.Parameter(SMALL.sample(1).observation.codebook.pilots.cfloat())

    model = Sender()
    start = model.pilots.detach().clone()
    sizes = {name: value for name, value in SIZES.items() if "pilot" not in name}
    scenario = gfra.Scenario(**sizes, pilots=model.pilots, max_power_mw=2)
    windows = gfra.SimulatedData(scenario, batch_size=2, steps_per_epoch=2, validation_batches=1)
    gfra.train(model, windows, tmp_path, max_epochs=1, enable_progress_bar=False)
    assert not torch.equal(model.pilots, start)
    with pytest.raises(gfra.InputError, match="num_workers=0"):
        gfra.SimulatedData(scenario, num_workers=1).train_dataloader()
