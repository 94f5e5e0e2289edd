import json
import subprocess
import sys

import pytest
import torch
from helpers import SIZES, SMALL, may_warn
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import gfra_torch as gfra

QUIET = {"enable_progress_bar": False}
NETWORK = gfra.Architecture(num_layers=3)


def data(**options):
    small = {"batch_size": 4, "steps_per_epoch": 3, "validation_batches": 1}
    return gfra.SimulatedData(SMALL, {"max_power_mw": [1, 50]}, **small | options)


def weights(path):
    return torch.cat([value.flatten() for value in gfra.receiver(path).state_dict().values()])


@pytest.mark.parametrize(
    "architecture",
    [
        NETWORK,
        gfra.Architecture(
            num_layers=5, update="paper", fusion="master", trainable=["fusion", "threshold"]
        ),
        gfra.Architecture("evidence", 2),
    ],
)
def test_brief_training_lowers_the_held_out_loss(tmp_path, architecture):
    model, held_out = (
        gfra.UnfoldedModel(architecture),
        SMALL.replace(max_power_mw=7).sample(256, 99),
    )
    before = model.losses(model.network(held_out.observation), held_out)["total"].item()
    frozen = {k: p.clone() for k, p in model.network.named_parameters() if not p.requires_grad}
    best = gfra.train(
        model, data(batch_size=16, steps_per_epoch=30), tmp_path, max_epochs=1, **QUIET
    )
    trained = gfra.receiver(best)
    assert model.losses(trained(held_out.observation), held_out)["total"] < before - 0.03
    assert all(torch.equal(trained.get_parameter(name), value) for name, value in frozen.items())


def test_tensorboard_gets_all_that_is_promised(tmp_path):
    best = gfra.train(gfra.UnfoldedModel(NETWORK), data(), tmp_path, max_epochs=2, **QUIET)
    names = "trained", "untrained", "vb", "mmse-genie"
    runs = {name: EventAccumulator(str(tmp_path / name)).Reload() for name in names}
    assert not list(tmp_path.glob("events.*")), "TensorBoard would name that run '.'"
    events, tags = runs["trained"], sorted(runs["trained"].Tags()["scalars"])
    lead = ["0_overview/1_validation_loss", "0_overview/2_misses", "0_overview/3_nmse_db"]
    assert tags[:3] == lead
    assert len(tags) <= 16
    terms = {
        f"loss_{s}/{t}"
        for s in ("train", "validation")
        for t in ("total", "cross_entropy", "log_nmse")
    }
    rates = {f"validation/{name}" for name in ("misses", "false_alarms", "nmse_db")}
    assert terms | rates <= set(tags)
    assert rates <= set(runs["vb"].Tags()["scalars"])
    assert set(lead) <= set(runs["untrained"].Tags()["scalars"])
    assert set(events.Tags()["images"]) == {
        f"pictures/{n}" for n in ("roc", "fusion_weights", "nmse_by_layer", "learned_values")
    }
    assert b"num_layers" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    nmse = {name: [s.value for s in run.Scalars(lead[2])] for name, run in runs.items()}
    assert nmse["mmse-genie"][-1] < nmse["trained"][-1] < nmse["untrained"][-1]
    assert nmse["trained"][0] == nmse["untrained"][0]
    assert best.exists()


@pytest.mark.parametrize("num_workers", [0, 2])
def test_a_crashed_run_resumes_to_the_same_weights(tmp_path, num_workers):
    class Crash(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 5:
                raise RuntimeError("power cut")

    def train(name, workers, **options):
        gfra.train(
            gfra.UnfoldedModel(NETWORK),
            data(num_workers=workers),
            tmp_path / name,
            max_epochs=3,
            **QUIET,
            **options,
        )
        return weights(tmp_path / name / "last.safetensors")

    with pytest.raises(RuntimeError, match="power cut"):
        train("broken", num_workers, callbacks=[Crash()])
    assert torch.equal(train("broken", num_workers), train("whole", 0))
    with pytest.raises(gfra.InputError, match="seed was 0 and is now 1"):
        gfra.train(gfra.UnfoldedModel(NETWORK), data(seed=1), tmp_path / "whole")


def test_batches_cover_their_ranges_and_cases():
    ranges, cases = {"num_active": [2, 4]}, [{"num_aps": 2}, {"num_aps": 3, "num_active": 9}]
    loader = gfra.SimulatedData(
        SMALL, ranges, cases, batch_size=1, steps_per_epoch=40
    ).train_dataloader()
    seen = {(b.observation.snr.shape[1], int(b.truth.active.sum())) for b in loader}
    assert seen == {(2, 2), (2, 3), (2, 4), (3, 9)}
    with pytest.raises(gfra.InputError, match="num_active must be at most"):
        gfra.SimulatedData(SMALL, {"num_active": [2, 25]})


def test_a_users_fusion_trains_and_must_be_supplied_to_load(tmp_path):
    class Blend(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.share = torch.nn.Parameter(torch.zeros(()))

        def forward(self, windows, variance, layer):
            return variance.lerp(windows.at_master(variance), self.share.sigmoid())

    model = gfra.UnfoldedModel(NETWORK, Blend(), gradient_checkpointing=True)
    best = gfra.train(model, data(), tmp_path, max_epochs=1, precision="bf16-mixed", **QUIET)
    assert gfra.receiver(best, fusion=Blend()).fusion.share == model.network.fusion.share != 0
    with pytest.raises(gfra.InputError, match=r"fusion=Blend\(\.\.\.\)"):
        gfra.receiver(best)


SPY = """
import json, pathlib
from lightning.pytorch import Callback

class Spy(Callback):
    seen = []
    def on_train_batch_start(self, trainer, model, batch, index):
        self.seen.append(float(batch.observation.received.real.sum()))
    def on_train_end(self, trainer, model):
        weights = [p.tolist() for p in model.parameters()]
        pathlib.Path(f"rank{trainer.global_rank}.json").write_text(json.dumps([self.seen, weights]))
"""


def test_two_ddp_processes_share_weights_and_no_draws(tmp_path):
    (tmp_path / "spy.py").write_text(SPY)
    flags = {
        "trainer": {"devices": 2, "strategy": "ddp", "max_epochs": 2, "callbacks": "spy.Spy"},
        "data": {"batch_size": 2, "steps_per_epoch": 3, "validation_batches": 1},
        "data.scenario": SIZES,
        "model.architecture": {"algorithm": "evidence", "num_layers": 1},
    }
    words = [f"--{group}.{k}={v}" for group, values in flags.items() for k, v in values.items()]
    subprocess.run(
        [sys.executable, "-m", "gfra_torch", "train", *words], cwd=tmp_path, check=True, timeout=200
    )
    first, second = (json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert len(set(first[0] + second[0])) == 12
    assert first[1] == second[1]
    assert gfra.receiver(tmp_path / "runs/train/best.safetensors").num_iterations == 1


class _SeesCuda(gfra.Scenario):
    def sample(self, *args, **kwargs):
        assert not torch.cuda.is_available() and not torch.cuda.device_count()
        return super().sample(*args, **kwargs)


def test_no_worker_sees_the_accelerator_that_its_parent_has(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    scenario = _SeesCuda(**SIZES)
    loader = gfra.SimulatedData(scenario, batch_size=1, num_workers=1).train_dataloader()
    assert len(next(iter(loader))) == 1
    with pytest.raises(AssertionError):
        next(iter(gfra.SimulatedData(scenario, batch_size=1).train_dataloader()))


@may_warn("reports nearly all")
def test_a_shipped_recipe_takes_the_papers_update_from_a_flag(cli, tmp_path):
    words = "train unfolded-vb --model.architecture.update paper --model.architecture.num_layers 5"
    words += " --trainer.max_epochs 1 --data.steps_per_epoch 1 --data.batch_size 1"
    words += " --data.validation_batches 1 --data.cases [{}]"
    refusal = cli(*words.split(), "--model.architecture.any_array=true", fails=True)
    assert "needs the fast update" in refusal
    cli(*words.split())
    assert isinstance(gfra.receiver("runs/unfolded-vb/best.safetensors").update, gfra.PaperUpdate)


def test_validation_adds_up_batches_with_different_numbers_of_ues(tmp_path, capsys):
    cases = [{"num_ues": 10}, {"num_ues": 12}]
    data = gfra.SimulatedData(
        SMALL, cases=cases, batch_size=1, steps_per_epoch=1, validation_batches=6
    )
    assert len({batch.truth.active.shape[1] for batch in data.val_dataloader()}) == 2
    model = gfra.UnfoldedModel(gfra.Architecture("evidence", 2))
    gfra.train(model, data, tmp_path, max_epochs=1, enable_progress_bar=False)
    assert "step 1: loss" in capsys.readouterr().out
