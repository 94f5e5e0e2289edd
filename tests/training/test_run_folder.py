"""What a run leaves to look at and to run again, and the devices that it takes."""

import math

import pytest
import torch
from helpers import SMALL, may_warn, own_site
from lightning.pytorch import Callback
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import gfra_torch as gfra
from gfra_torch.training import run as training_run


def train(folder, scenario=SMALL, fusion=None, **options):
    model = gfra.UnfoldedModel(gfra.Architecture("evidence", 2), fusion, learning_rate=0.05)
    ranges = {"max_power_mw": [1, 5]}
    data = gfra.SimulatedData(scenario, ranges, None, 2, 4, validation_batches=1, seed=3)
    return gfra.train(model, data, folder, max_epochs=2, enable_progress_bar=False, **options)


def test_the_board_has_the_rate_and_the_norm_on_the_validations_steps(tmp_path):
    norms = []

    class Norms(Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            gradients = [p.grad.flatten() for p in module.parameters() if p.grad is not None]
            norms.append(float(torch.cat(gradients).norm()))

    train(tmp_path, callbacks=[Norms()], log_every_n_steps=1, accumulate_grad_batches=2)
    events = EventAccumulator(str(tmp_path / "trained")).Reload()
    curves = {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}
    steps = {tag: [point.step for point in curve] for tag, curve in curves.items()}
    assert all(own == sorted(set(own)) and own[-1] == 4 for own in steps.values())
    assert steps["loss_validation/total"] == [0, 2, 4]
    assert steps["loss_train/total"] == steps["optimiser/learning_rate"] == [1, 2, 3, 4]
    rates = [0.05 * (0.02 + 0.49 * (1 + math.cos(math.pi * n / 4))) for n in range(4)]
    assert [point.value for point in curves["optimiser/learning_rate"]] == pytest.approx(rates)
    assert [point.value for point in curves["optimiser/gradient_norm"]] == pytest.approx(norms)


@may_warn("was planned for")
def test_the_settings_of_a_run_from_python_repeat_it(cli):
    gains = SMALL.replace(deployment_seed=0, pilot_seed=0).as_plan().path_gains
    train("python", own_site(gain_table=10 * gains.T.log10()), gradient_clip_val=0.5)
    cli("train", "python/settings.yaml", "--out=again")
    weights = (load_file(f"{name}/last.safetensors") for name in ("python", "again"))
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert "step 12:" in cli(
        "train", "python/settings.yaml", "--out=python", "--trainer.max_epochs=3"
    )


def test_settings_that_lack_a_users_code_run_nothing(cli):
    class Mine(gfra.EvidenceFusion):
        pass

    train("python", fusion=Mine(2))
    assert "Mine" in cli("train", "python/settings.yaml", "--out=again", fails=True)


@pytest.mark.parametrize(
    ("options", "saved", "devices"),
    [
        ({}, None, 1),
        ({}, "1", 1),
        ({"devices": 4}, None, 4),
        ({"devices": "auto"}, None, "auto"),
        ({"strategy": "ddp"}, None, "auto"),
        ({"num_nodes": 2}, None, "auto"),
        ({}, "8", "auto"),
    ],
)
def test_a_gpu_is_one_gpu_unless_more_are_meant(tmp_path, monkeypatch, options, saved, devices):
    def trainer(**given):
        raise RuntimeError(f"devices={given['devices']}")

    monkeypatch.setattr(training_run, "Trainer", trainer)
    if saved:
        state = {
            "settings": {"trainer": {"world_size": saved}, "model": gfra.UnfoldedModel().describe()}
        }
        training_run.SafeCheckpointIO().save_checkpoint(state, tmp_path / "resume.safetensors")
    with pytest.raises(gfra.InputError, match=f"devices={devices}$"):
        train(tmp_path, accelerator="gpu", **options)
