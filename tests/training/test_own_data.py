"""Training on recordings and on a user's loader."""

import dataclasses

import h5py
import numpy as np
import pytest
import torch
from helpers import SMALL, may_warn
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, Dataset, IterableDataset, WeightedRandomSampler

import gfra_torch as gfra
from gfra_torch.core import limits
from gfra_torch.io.recordings.truth_file import write_recording
from gfra_torch.training import own_data

WEAK = SMALL.replace(max_power_mw=2)
QUIET = {"enable_progress_bar": False}


def model(algorithm="evidence"):
    return gfra.UnfoldedModel(gfra.Architecture(algorithm, num_layers=2))


def who_sent(batch):
    return gfra.Batch(batch.observation, gfra.Truth.from_arrays(batch.truth.active))


def written(path, count=20, seed=0):
    batch = WEAK.sample(count, seed)
    write_recording(path, batch, {})
    return batch


def places(batches, whole):
    """Of each window among those of `whole`; and its gains and truth must be that window's."""
    found = []
    for batch in batches:
        apart = batch.observation.received[:, None] - whole.observation.received
        own = apart.flatten(2).norm(dim=2).argmin(1)
        torch.testing.assert_close(batch.observation.snr, whole.observation.snr[own])
        torch.testing.assert_close(batch.truth.channels, whole.truth.channels[own])
        assert torch.equal(batch.truth.offset, whole.truth.offset[own])
        found += own.tolist()
    return found


class Seen(Callback):
    def __init__(self, stop_at=None):
        self.trained, self.validated, self.stop_at = [], [], stop_at

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step == self.stop_at:
            raise KeyboardInterrupt
        self.trained.append(batch)

    def on_validation_batch_start(self, trainer, module, batch, index):
        self.validated.append(batch)


def test_the_loss_uses_what_the_truth_has():
    batch, network = WEAK.sample(4), model()
    found = network.network(batch.observation)
    bare = network.losses(found, who_sent(batch))
    wanted = torch.nn.functional.binary_cross_entropy_with_logits(
        found.score, batch.truth.active.float()
    )
    torch.testing.assert_close(bare["cross_entropy"], wanted)
    assert bare["log_nmse"] == 0
    truth = gfra.Truth.from_arrays(batch.truth.active, batch.truth.offset, batch.truth.channels)
    full = network.losses(found, gfra.Batch(batch.observation, truth))
    torch.testing.assert_close(full, network.losses(found, batch))
    assert full["cross_entropy"] > bare["cross_entropy"]


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_a_recording_that_cannot_be_read_whole_gives_each_window_once(
    tmp_path, monkeypatch, suffix
):
    whole = written(tmp_path / "a.npz", 90)
    for name in ("a", "a.truth"):
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            file.update(
                {k: v for k, v in np.load(tmp_path / f"{name}.npz").items() if k != "settings"}
            )
    monkeypatch.setattr(own_data, "_PART_BYTES", 50_000)
    monkeypatch.setattr(limits, "MAX_BYTES", 60_000)
    with pytest.raises(gfra.InputError, match="GiB"):
        gfra.read_recording(tmp_path / f"a{suffix}")
    data = gfra.RecordedData([tmp_path / f"a{suffix}"], batch_size=4, examine=False)
    loader = data.train_dataloader()
    first, second = places(loader, whole), places(loader, whole)
    assert sorted(first) == sorted(second) == list(range(81)) and first != second
    assert places(data.val_dataloader(), whole) == list(range(81, 90))


def test_a_recording_keeps_the_links_of_each_window(tmp_path):
    whole = WEAK.replace(links_per_ap=9).sample(10)
    write_recording(tmp_path / "a.npz", whole, {})
    (last,) = gfra.RecordedData([tmp_path / "a.npz"], examine=False).val_dataloader()
    for name in ("links", "snr", "extra_noise"):
        torch.testing.assert_close(vars(last.observation)[name], vars(whole.observation)[name][9:])


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_many_recordings_take_turns(tmp_path, suffix):
    paths = [tmp_path / f"{n}{suffix}" for n in range(10)]
    wholes = [written(path, 4, seed) for seed, path in enumerate(paths)]
    data = gfra.RecordedData(paths[1:], paths[:1], batch_size=1, examine=False)
    pilots = torch.stack([each.observation.codebook.pilots for each in wholes])
    order = [
        int((pilots - batch.observation.codebook.pilots).norm(dim=(1, 2)).argmin())
        for batch in data.train_dataloader()
    ]
    assert np.bincount(order).tolist() == [0] + [4] * 9 and len(set(order[:8])) > 3


def test_a_recording_is_mended_for_training_and_may_lack_its_noise_power(tmp_path):
    clean = WEAK.sample(30)
    write_recording(tmp_path / "a.npz", WEAK.replace(dc_offset_db=0).sample(30), {})
    arrays = dict(np.load(tmp_path / "a.npz"))
    del arrays["noise_power"]
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.warns(gfra.InputWarning, match="removed each antenna's mean over a "):
        (batch,) = gfra.RecordedData([tmp_path / "a.npz"]).val_dataloader()
    assert (batch.observation.received - clean.observation.received[27:]).abs().mean() < 0.3


def test_no_window_is_both_trained_and_validated_on(tmp_path):
    batch = WEAK.sample(12)
    with pytest.raises(gfra.InputError, match="the same window"):
        gfra.RecordedData([batch[:8]], [batch[7:]])
    with pytest.raises(gfra.InputError, match="the same window"):
        loaders = DataLoader(batch[:8], 4), DataLoader(batch[7:], 4)
        gfra.train(model(), loaders[0], tmp_path / "a", validation=loaders[1], **QUIET)
    seen = Seen()
    loader = DataLoader(batch, 4, shuffle=True)
    gfra.train(model(), loader, tmp_path / "b", max_epochs=1, callbacks=[seen], **QUIET)
    assert sorted(places(seen.trained, batch)) == list(range(10))
    assert places(seen.validated, batch) == [10, 11]


class Noisy(Dataset):
    """Adds new noise each time that a window is taken."""

    def __init__(self):
        self.batch = who_sent(WEAK.sample(10))

    def __len__(self):
        return 10

    def __getitem__(self, index):
        one = self.batch[index]
        received = one.observation.received + torch.randn_like(one.observation.received)
        return dataclasses.replace(one.observation, received=received), one.truth


DATA = {
    "recordings": lambda: gfra.RecordedData([WEAK.sample(8), WEAK.sample(6, 1)], batch_size=4),
    "loader": lambda: DataLoader(Noisy(), 3, shuffle=True),
    "generator": lambda: DataLoader(Noisy(), 3, True, generator=torch.Generator().manual_seed(1)),
}


@pytest.mark.parametrize("kind", DATA)
def test_a_stopped_run_ends_with_the_same_weights(tmp_path, kind):
    def run(folder, seen):
        network = model()
        gfra.train(
            network, DATA[kind](), tmp_path / folder, max_epochs=3, callbacks=[seen], **QUIET
        )
        return network.state_dict()

    seen = Seen()
    unbroken = run("a", seen)
    first, later = (
        each.observation.received for each in seen.trained[:: len(seen.trained) // 3][:2]
    )
    assert not torch.equal(first, later)
    with pytest.raises(KeyboardInterrupt):
        run("b", Seen(stop_at=len(seen.trained) // 3 + 1))
    torch.rand(1)
    torch.testing.assert_close(run("b", Seen()), unbroken, rtol=0, atol=0)


def test_a_run_refuses_other_windows(tmp_path):
    def run(data, folder):
        gfra.train(model(), data, tmp_path / folder, max_epochs=1, **QUIET)

    for folder, make in {"a": lambda b: gfra.RecordedData([b]), "b": DataLoader}.items():
        run(make(WEAK.sample(4)), folder)
        with pytest.raises(gfra.InputError, match="other settings"):
            run(make(WEAK.sample(4, seed=1)), folder)


@pytest.mark.parametrize("algorithm", ["evidence", "neural"])
def test_tensorboard_has_the_usual_views_of_a_truth_that_says_only_who_sent(tmp_path, algorithm):
    data = gfra.RecordedData([who_sent(WEAK.sample(8))], batch_size=4)
    gfra.train(model(algorithm), data, tmp_path, max_epochs=1, **QUIET)
    fixed = "evidence" if algorithm == "evidence" else "robust"
    for run in ("trained", "untrained", fixed):
        tags = EventAccumulator(str(tmp_path / run)).Reload().Tags()
        assert "0_overview/2_misses" in tags["scalars"]
        assert run != "trained" or "pictures/roc" in tags["images"]


def test_a_network_that_needs_no_gains_trains_without_them(tmp_path):
    batch = who_sent(WEAK.sample(6))
    data = gfra.RecordedData([(batch.observation.without_gains(), batch.truth)])
    network = gfra.UnfoldedModel(gfra.Architecture("vb", 6, "paper", "master"))
    assert gfra.train(network, data, tmp_path, max_epochs=1, **QUIET).exists()


class Endless(IterableDataset):
    def __iter__(self):
        while True:
            yield WEAK.sample(1, int(torch.randint(2**30, ())), split="train")


@pytest.mark.parametrize("kind", ["endless", "weighted"])
def test_a_loader_that_cannot_be_split_trains_without_validation(tmp_path, kind):
    loader = DataLoader(Endless(), None)
    if kind == "weighted":
        loader = DataLoader(WEAK.sample(4), 2, sampler=WeightedRandomSampler([1, 2, 3, 4], 6))
    seen = Seen()
    options = {"max_epochs": 2, "limit_train_batches": 3, "callbacks": [seen]}
    with pytest.warns(gfra.InputWarning, match="nothing is validated"):
        best = gfra.train(model(), loader, tmp_path, **options, **QUIET)
    assert best.exists() and (len(seen.trained), len(seen.validated)) == (6, 0)


@may_warn("nothing is validated")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [WEAK.sample(2)], "data must be SimulatedData, RecordedData or a DataLoader"),
        (lambda: DataLoader(torch.ones(4, 3)), "a loader must give gfra.Batch"),
        (lambda: gfra.RecordedData("a.npz"), "recordings must be a list"),
        (lambda: gfra.RecordedData([WEAK.sample(1)]), "which validation would take"),
        (lambda: gfra.RecordedData([WEAK.sample(4).observation]), "needs its truth"),
    ],
)
def test_refusals(tmp_path, make, message):
    with pytest.raises(gfra.InputError, match=message):
        gfra.train(model(), make(), tmp_path, **QUIET)


@pytest.mark.parametrize("count", [19, 21])
def test_a_truth_of_other_windows_is_refused(tmp_path, count):
    written(tmp_path / "a.npz")
    np.savez(tmp_path / "a.truth.npz", active=WEAK.sample(count).truth.active)
    with pytest.raises(gfra.InputError, match=r"a\.truth\.npz.* windows"):
        gfra.RecordedData([tmp_path / "a.npz"])


def test_the_command_takes_recordings_in_place_of_a_recipes_data(cli, tmp_path):
    written(tmp_path / "a.npz", 6), written(tmp_path / "b.npz", 2, seed=1)
    words = "train unfolded-evidence --model.architecture.num_layers 2 --trainer.max_epochs 2"
    cli(*words.split(), "--data.recordings", "a.npz", "--data.validation", "b.npz", "--out", "one")
    cli("train", "one/settings.yaml", "--out", "two")
    weights = (gfra.receiver(f"{out}/last.safetensors").state_dict() for out in ("one", "two"))
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    refusal = cli("train", "--data.recordings=a.npz", "--data.steps_per_epoch=3", fails=True)
    assert "steps_per_epoch" in refusal


def test_a_run_from_python_leaves_settings_that_run_it_again(cli, tmp_path):
    written(tmp_path / "a.npz", 6)
    gfra.train(model(), gfra.RecordedData(["a.npz"], batch_size=2), "one", max_epochs=1, **QUIET)
    cli("train", "one/settings.yaml", "--out", "two")
    weights = (gfra.receiver(f"{out}/last.safetensors").state_dict() for out in ("one", "two"))
    torch.testing.assert_close(*weights, rtol=0, atol=0)
