"""A machine that has a GPU, where the work is meant for the CPU."""

import subprocess
import sys

import pytest
import torch
from helpers import SIZES, SMALL, needs_codes

import gfra_torch as gfra
from gfra_torch.core import limits
from gfra_torch.core.devices import cuda_left_alone
from gfra_torch.experiments.windows.job import WindowJob
from gfra_torch.runtime.execution import Request

CPU_WORK = f"""
import sys, torch, gfra_torch as gfra

def start(*_):
    raise RuntimeError("CUDA was started")

is_available = torch.cuda.is_available = lambda: sys.argv[1] == "usable"
torch.cuda.device_count = lambda: 1
torch.cuda._lazy_init = torch.cuda.random._lazy_init = start

small = gfra.Scenario(**{SIZES})
small.replace(payload_bits=16, num_symbols=32).sample(1)
small.replace(channel_model="umi", num_drops=1).sample(1)
gfra.evaluate(gfra.Experiment(["correlator"], small, num_windows=1, figures=[]), "sweep")
data = gfra.SimulatedData(small, batch_size=1, steps_per_epoch=1, validation_batches=1)
model = gfra.UnfoldedModel(gfra.Architecture("evidence", 2), backend="torch")
gfra.train(model, data, "run", max_epochs=1)
assert torch.cuda.is_available is is_available
"""


@needs_codes
@pytest.mark.parametrize("card", ["usable", "old driver"])
def test_it_never_starts_cuda(card, tmp_path):
    command = [sys.executable, "-c", CPU_WORK, card]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_cuda_is_hidden_only_from_work_on_the_cpu_and_only_meanwhile(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    with cuda_left_alone():
        imported_by_name = torch.cuda.is_available
        assert not imported_by_name()
    assert imported_by_name()
    with cuda_left_alone("cuda"):
        assert torch.cuda.is_available()


@pytest.fixture
def gpu_of(monkeypatch):
    def with_memory(gib):
        card = type("Card", (), {"total_memory": gib * 2**30})
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)

    return with_memory


def test_the_work_space_is_an_eighth_of_a_gpu_unless_it_is_given(gpu_of):
    gpu_of(80)
    cuda, cpu = torch.device("cuda"), torch.device("cpu")
    assert (Request().space(cuda), Request().space(cpu)) == (10 * 2**30, limits.WORK_BYTES)
    assert Request(work_bytes=1000).space(cuda) == 1000


@pytest.mark.parametrize(
    ("gib", "settings", "expected"),
    [
        (80, {"num_windows": 8192}, 1024),
        (24, {"num_windows": 8192}, 256),
        (80, {"num_windows": 1000}, 64),
        (80, {"num_windows": 8192, "chunk_windows": 32}, 32),
    ],
)
def test_a_sweeps_chunks_are_sized_from_the_gpu(gpu_of, monkeypatch, gib, settings, expected):
    def stop(job, *_):
        raise StopIteration(job.identity.chunk_windows, job.experiment.settings()["chunk_windows"])

    gpu_of(gib)
    monkeypatch.setattr("gfra_torch.experiments.study.run_job", stop)
    with pytest.raises(StopIteration) as stopped:
        gfra.evaluate(gfra.Experiment(["correlator"], **settings), device="cuda")
    assert stopped.value.args == (expected, expected)


def test_a_sweep_goes_on_with_the_chunks_that_it_began_with(tmp_path, monkeypatch):
    def experiment(count, **more):
        return gfra.Experiment(["correlator"], SMALL, num_windows=count, figures=[], **more)

    gfra.evaluate(experiment(3, chunk_windows=3), tmp_path)
    chunks = []

    def run(job, point, chunk, wanted, original=WindowJob.run):
        chunks.append(chunk)
        return original(job, point, chunk, wanted)

    monkeypatch.setattr(WindowJob, "run", run)
    assert gfra.evaluate(experiment(9), tmp_path).rows[0]["windows"] == 9
    assert chunks == [1, 2]
