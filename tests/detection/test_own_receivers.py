"""Users' receivers: from Python, in sweeps, and by name on the command line."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, SMALL_FLAGS, counts, needs_codes

import gfra_torch as gfra
from gfra_torch.io.checkpoint import read_checkpoint, write_checkpoint
from gfra_torch.io.paths import shipped

SOURCE = """
import torch, gfra_torch as gfra

class Energy(torch.nn.Module):
    def __init__(self, level=0.0):
        super().__init__()
        self.inner, self.level = gfra.receiver("amp-central"), level

    def forward(self, observation):
        return self.inner(observation).score - self.level

class Summed(torch.nn.Module):
    def forward(self, windows, evidence, layer):
        return evidence.sum(1)
"""
RATES = ("misses", "false_alarms", "common_misses", "detected")


class Answers(gfra.Evidence):
    def __init__(self, change):
        super().__init__()
        self.change = change

    def infer(self, windows):
        return self.change(windows, *super().infer(windows))


def per_ue(windows, statistic, _):
    return windows.codebook.per_ue(statistic).logsumexp(-1)


@pytest.fixture
def own_module(cli, monkeypatch):
    Path("my_code.py").write_text(SOURCE)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    yield
    sys.modules.pop("my_code", None)


@pytest.mark.parametrize("scenario", [{}, {"links_per_ap": 16, "num_scheduled": 1}], ids=str)
def test_what_a_receiver_does_not_give_is_blank_and_the_rest_is_counted(scenario):
    receivers = [
        "evidence",
        {"name": Answers(lambda _, statistic, __: (statistic, None)), "label": "columns"},
        {"name": Answers(per_ue), "label": "UEs"},
    ]
    world = SMALL.replace(max_power_mw=1, offset_bits=True, **scenario)
    results = gfra.evaluate(gfra.Experiment(receivers, world, num_windows=24))
    full, columns, ues = counts(results)
    assert full["misses"] > 0
    for name in RATES:
        assert full[name] == columns[name] == pytest.approx(ues[name], abs=len(scenario))
    assert columns["offset_error_rate"] == full["offset_error_rate"] is not None
    assert columns["nmse_db"] is ues["nmse_db"] is None
    assert ues["offset_error_rate"] is ues["bits_per_window"] is None
    assert "UEs" in str(results)


@needs_codes
def test_decoding_needs_offsets_but_no_channels():
    batch = SMALL.replace(payload_bits=32, num_symbols=48).sample(2)
    for joint in (True, False):
        columns = gfra.PacketReceiver(Answers(lambda _, statistic, __: statistic), joint)
        assert torch.equal(columns(batch.observation).delivered, batch.truth.active)
    with pytest.raises(gfra.InputError, match="decode needs each sender's offset"):
        gfra.PacketReceiver(Answers(per_ue))(batch.observation)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda _, statistic, mean: (statistic[:, :3], mean), "real scores of shape"),
        (lambda _, statistic, mean: (statistic, mean[:, 0]), "a mean of shape"),
        (lambda _, statistic, mean: {"score": statistic}, "must return a statistic"),
    ],
)
def test_a_wrong_answer_is_named(change, message):
    with pytest.raises(gfra.InputError, match=message):
        Answers(change)(SMALL.sample(2).observation)


def test_the_command_line_takes_a_class_from_the_working_folder(cli, own_module):
    cli("simulate", "--out", "r.npz", "--num-windows", 4, *SMALL_FLAGS)
    own = [
        "detect",
        "r.npz",
        "--receiver",
        "my_code:Energy",
        "--options.level",
        "3",
        "--plot",
        "--out",
    ]
    cli(*own, "own.npz", "--threshold", -2)
    cli("detect", "r.npz", "--receiver", "amp-central", "--threshold", 1, "--out", "amp.npz")
    assert np.array_equal(np.load("own.npz")["active"], np.load("amp.npz")["active"])
    assert "channels" not in np.load("own.npz")
    cli(*own, "own.csv", "--false-alarm", 0.05)
    cli("detect", "r.npz", "--options.fusion", "my_code:Summed", "--out", "summed.npz")
    words = [
        "eval",
        "--receivers",
        "my_code:Energy",
        "--num-windows",
        "2",
        "--workers",
        "1",
        "--figures",
        "[]",
    ]
    assert "Energy" in cli(*words, *SMALL_FLAGS)
    assert str(Path.cwd()) not in sys.path


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("no_such_module:Energy", "cannot import no_such_module"),
        ("my_code:Enrgy", "has no Enrgy"),
        ("os:getcwd", "must be a subclass"),
        ("my_code:Energy --options.levl 1", "levl"),
    ],
)
def test_a_wrong_class_is_named(cli, own_module, monkeypatch, words, message):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert message in cli(
        "detect", "r.npz", "--out", "o.npz", "--receiver", *words.split(), fails=True
    )


def test_no_name_in_a_checkpoint_is_imported(own_module):
    tensors, description = read_checkpoint(
        shipped("checkpoints") / "unfolded-vb.safetensors", "receiver", 6
    )
    named = {"own_steps": {"fusion": {"class": "my_code:Summed"}}}
    write_checkpoint(Path("n.safetensors"), "receiver", tensors, description | named, 6)
    with pytest.raises(gfra.InputError, match="holds no code"):
        gfra.receiver("n.safetensors")
    assert "my_code" not in sys.modules
