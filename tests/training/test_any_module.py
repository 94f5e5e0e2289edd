"""Modules as PyTorch's users write them: each trains, resumes and loads, or is refused first."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from helpers import SIZES, SMALL
from lightning.pytorch import Callback
from torch import nn

import gfra_torch as gfra

pytestmark = pytest.mark.filterwarnings("ignore:.*reports nearly all", "ignore::FutureWarning")


class Layers(nn.Module):
    """Of each kind that has been hard to copy, to save or to know again."""

    def __init__(self):
        super().__init__()
        self.lazy = nn.LazyLinear(4)
        self.norm = nn.LazyBatchNorm1d()
        self.attention = nn.TransformerEncoderLayer(4, 2, 8, dropout=0.1, batch_first=True)
        self.old = nn.utils.weight_norm(nn.Linear(4, 4))
        self.new = nn.utils.parametrizations.weight_norm(nn.Linear(4, 4))
        self.tied = nn.Linear(4, 4)
        self.again = self.tied
        self.out = nn.Parameter(torch.randn(4))
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(24))
        self.register_buffer("order", torch.randperm(24))
        self.register_buffer("dft", torch.from_numpy(np.fft.fft(np.eye(2))))

    def forward(self, matched):
        """From [window, ue, ap, antenna] to [window, ue]."""
        x = self.lazy((matched @ self.dft.to(matched.dtype)).abs().log1p().flatten(2))
        x = self.attention(self.norm(x.mT).mT[:, self.order], self.mask)
        self.last = self.again(self.tied(self.new(self.old(x))))
        return self.last @ self.out


def matched(observation):
    first = observation.codebook.matrix[:, observation.codebook.first_column]
    return torch.einsum("wk,blwn->bkln", first.conj().cfloat(), observation.received)


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = Layers()

    def forward(self, observation):
        return self.layers(matched(observation))


class OnGrid(gfra.Receiver):
    def __init__(self):
        super().__init__(gfra.Decision(log_odds=True))
        self.layers = Layers()

    def infer(self, windows):
        columns = windows.dictionary.correlate(windows.received)[:, :, :24]
        return self.layers(columns.transpose(1, 2)) / windows.codebook.waveform.num_subcarriers


class Stop(Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = True


def train(own, folder, scenario=SMALL, **options):
    data = gfra.SimulatedData(scenario, batch_size=2, steps_per_epoch=2, validation_batches=1)
    options = {"max_epochs": 2, "enable_progress_bar": False} | options
    return gfra.train(gfra.UnfoldedModel(receiver=own), data, folder, **options)


def seeded(kind, seed):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return kind()


@pytest.mark.parametrize(
    ("kind", "scenario"),
    [(Plain, SMALL), (OnGrid, SMALL.replace(num_subcarriers=6, subcarrier_spacing_hz=30e3))],
)
def test_it_resumes_from_another_random_start_and_loads(tmp_path, kind, scenario, recwarn):
    whole, resumed = seeded(kind, 0), seeded(kind, 1)
    train(whole, tmp_path / "whole", scenario)
    train(seeded(kind, 0), tmp_path / "stopped", scenario, callbacks=[Stop()])
    train(resumed, tmp_path / "stopped", scenario)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    loaded = gfra.receiver(tmp_path / "stopped/last.safetensors", receiver=kind())
    observation = scenario.sample(2).observation
    scores = [gfra.Pipeline(each.eval())(observation).score for each in (loaded, whole)]
    torch.testing.assert_close(*scores)
    ours = [str(each.message) for each in recwarn if each.category is gfra.InputWarning]
    assert [text for text in ours if "nearly all" not in text] == [
        f"{tmp_path / 'stopped'} started from other random weights than this model's, and goes on "
        "from its own"
    ]
    assert gfra.evaluate(gfra.Experiment([whole], scenario, num_windows=2), tmp_path / "s").rows


class Sparse(Plain):
    def __init__(self):
        super().__init__()
        self.register_buffer("graph", torch.eye(3).to_sparse())


class Extra(Plain):
    def get_extra_state(self):
        return {"notes": 1}


class Locked(Plain):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


class Unused(Plain):
    def __init__(self):
        super().__init__()
        self.spare = nn.LazyLinear(1)


class Keeps(Callback):
    def state_dict(self):
        return {"history": np.zeros(3)}


@pytest.mark.parametrize(
    ("kind", "callbacks", "words"),
    [
        (Sparse, [], "graph cannot be saved"),
        (Extra, [], "_extra_state cannot be saved"),
        (Locked, [], "cannot be copied"),
        (Unused, [], "spare.weight cannot be saved"),
        (Plain, [Keeps()], "Keeps/history cannot be saved"),
    ],
)
def test_what_cannot_be_saved_is_refused_before_the_first_step(tmp_path, kind, callbacks, words):
    class NoStep(Callback):
        def on_train_batch_start(self, *_):
            raise AssertionError

    with pytest.raises(gfra.InputError, match=words):
        train(kind(), tmp_path, callbacks=[*callbacks, NoStep()])


def test_a_random_tensor_that_no_checkpoint_holds_is_warned_of_first(tmp_path):
    own = Plain()
    own.projection = torch.randn(3, 3)
    with pytest.warns(gfra.InputWarning, match="does not hold projection, and"):
        train(own, tmp_path, max_epochs=1)


def test_spawned_workers_train_and_a_script_without_its_guard_is_told(tmp_path):
    (tmp_path / "script.py").write_text(f"""
import multiprocessing, sys
import gfra_torch as gfra
def train(out):
    data = gfra.SimulatedData(gfra.Scenario(**{SIZES}), None, None, 1, 1, 1, num_workers=1)
    model = gfra.UnfoldedModel(gfra.Architecture("evidence", 1))
    gfra.train(model, data, out, max_epochs=1, limit_val_batches=0)
if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    train("guarded")
    open("now", "w").close()
if __import__("os").path.exists("now"):
    train("unguarded")
""")
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert (tmp_path / "guarded/best.safetensors").exists()
    assert 'put the script\'s work under if __name__ == "__main__":' in done.stderr
