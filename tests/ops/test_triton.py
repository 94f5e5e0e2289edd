"""The Triton back end: under its interpreter, or on the GPU with `make test-gpu`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT, counts, estimate, relative_error
from ops.problems import answers, by_definition, posed, require_near, tensors

import gfra_torch as gfra
from gfra_torch.ops.triton.backend import Triton

pytest.importorskip("triton")
DEVICE = os.environ.get("GFRA_TEST_DEVICE", "cpu")
SIZES = {"num_aps": 2, "num_ues": 6, "num_active": 2, "window_length": 5, "area_side_m": 250.0}
SIZES |= {"min_pilot_length": 4, "max_pilot_length": 5}
TINY = gfra.Scenario(**SIZES, max_power_mw=2)
FLAGS = [f"--scenario.{name}={value}" for name, value in SIZES.items()]


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(
    ("sizes", "links"),
    [
        ((2, 1, 1, 1), False),
        ((3, 5, 3, 400), False),
        ((3, 7, 2, 12), True),
        ((1, 24, 2, 40), False),
        ((1, 33, 17, 20), True),
        ((1, 64, 1, 90), False),
    ],
)
def test_values_and_gradients_are_those_of_the_definition(sizes, links, dtype):
    problem = tensors(*sizes, links)
    found = answers(Triton().posterior, problem, dtype, DEVICE)
    require_near(found, answers(by_definition, problem), dtype)


@pytest.mark.skipif(DEVICE == "cpu", reason="too many for the interpreter")
def test_more_problems_than_a_grids_second_axis_takes():
    problem = tensors(70_000, 4, 2, 6)
    found = answers(Triton().posterior, problem, torch.complex64, DEVICE)
    require_near(found, answers(by_definition, problem), torch.complex64)


def test_a_covariance_that_is_not_positive_gives_nan():
    matrix, received, variance, _ = tensors(2, 3, 1, 4)
    variance[0, 1] = -50
    found = Triton().posterior(posed(*(x.to(DEVICE) for x in (matrix, received, variance))))
    assert found.precision.isnan().all(-1).tolist() == [[False, True]]


@pytest.mark.filterwarnings("ignore:this network was trained for other sizes")
@pytest.mark.parametrize(
    ("name", "options", "changes"),
    [
        ("vb", {"num_iterations": 10}, {}),
        ("vb", {"num_iterations": 5}, {"power_control": "none", "max_power_mw": 1000}),
        ("evidence", {}, {}),
        ("evidence", {"fusion": gfra.ShortFusion(4), "num_iterations": 4}, {"links_per_ap": 4}),
        ("robust", {"num_iterations": 4}, {"profile": "urban", "num_antennas": 9}),
        ("unfolded-neural", {}, {}),
    ],
)
def test_a_receiver_gives_pytorchs_estimate_and_says_what_ran(name, options, changes):
    batch = TINY.replace(**changes).sample(1)
    expected = estimate(name, batch, backend="torch", **options)
    found = estimate(gfra.receiver(name, backend="triton", **options).to(DEVICE), batch.to(DEVICE))
    assert (found.backend, found.precision) == ("triton", expected.precision)
    torch.testing.assert_close(found.score.cpu(), expected.score, rtol=5e-3, atol=5e-3)
    assert relative_error(found.mean.cpu(), expected.mean) < 5e-3


class Softened(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(0.9))

    def forward(self, windows, evidence, layer):
        return self.weight * windows.over_aps(evidence)


@pytest.mark.parametrize(
    ("architecture", "steps"),
    [
        (gfra.Architecture("vb", 3, "paper", "master", fuse_every=2), {}),
        (gfra.Architecture("vb", 2), {}),
        (gfra.Architecture("evidence", 2), {"fusion": Softened()}),
        (gfra.Architecture("robust", 2), {}),
    ],
    ids=["paper", "vb", "own step", "robust"],
)
def test_a_network_gets_pytorchs_gradient(architecture, steps):
    def gradient(backend, batch):
        model = gfra.UnfoldedModel(architecture, backend=backend, **steps)
        found = model.to(batch.observation.device).network(batch.observation)
        assert found.backend == backend
        weights = [weight for weight in model.parameters() if weight.requires_grad]
        parts = torch.autograd.grad(model.losses(found, batch)["total"], weights)
        return torch.cat([part.flatten().cpu() for part in parts])

    batch = TINY.sample(1)
    found = gradient("triton", batch.to(DEVICE))
    assert relative_error(found, gradient("torch", batch.double())) < 5e-3


@pytest.mark.parametrize(
    ("name", "changes"),
    [("vb-gamp", {}), ("amp-central", {}), ("evidence", {"window_length": 65})],
)
def test_what_it_cannot_take_goes_to_pytorch(name, changes):
    batch = TINY.replace(**changes).sample(1).to(DEVICE)
    found, expected = (
        estimate(gfra.receiver(name, backend=each).to(DEVICE), batch)
        for each in ("triton", "torch")
    )
    assert found.backend == "torch"
    assert torch.equal(found.score, expected.score)


def test_the_papers_sweep_and_its_training_run_on_it(cli, monkeypatch):
    launched = set()

    def launch(self, kernel, *more, original=Triton.launch, **sizes):
        launched.add(kernel.__name__)
        original(self, kernel, *more, **sizes)

    monkeypatch.setattr(Triton, "launch", launch)
    sweep = "eval", "paper", *FLAGS, "--num-windows=1", "--figures=[]", "--sweep.max_power_mw=[2]"
    sweep += ("--receivers=[{name: vb, num_iterations: 5}, vb-gamp, mmse-genie]",)
    cli(*sweep, "--out=triton", "--backend=triton", f"--device={DEVICE}")
    assert "invert" in launched
    cli(*sweep, "--out=torch", "--backend=torch")
    rows = (counts(gfra.load_results(name)) for name in ("triton", "torch"))
    for found, expected in zip(*rows, strict=True):
        assert found["nmse_db"] == pytest.approx(expected["nmse_db"], abs=0.01)

    flags = [flag.replace("--", "--data.") for flag in FLAGS]
    flags += ["--data.batch_size=1", "--data.steps_per_epoch=1", "--data.validation_batches=1"]
    flags += ["--model.architecture.num_layers=3", "--model.architecture.fuse_every=2"]
    flags += [f"--trainer.accelerator={DEVICE}", "--trainer.max_epochs=1"]
    cli("train", "unfolded-paper", *flags, "--backend=triton", "--out=run")
    assert {"through_inverse", "second_moment_gradients"} < launched
    assert gfra.receiver("run/last.safetensors").fusion.bias.values().all()


def without_the_interpreter(*arguments):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    environment["PYTHONPATH"] = str(ROOT / "tests")
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_every_kernel_compiles_for_sm_80_and_sm_90():
    done = without_the_interpreter(Path(__file__).with_name("compile_for_gpus.py"))
    assert done.returncode == 0, done.stderr


def test_it_is_refused_on_a_cpu_without_the_interpreter():
    words = "eval", "--backend=triton", "--receivers=evidence", "--num-windows=1", *FLAGS
    code = "import sys, tempfile, gfra_torch as gfra\nwith tempfile.TemporaryDirectory() as out:"
    done = without_the_interpreter("-c", f"{code} gfra.main([*sys.argv[1:], '--out', out])", *words)
    assert "backend triton cannot run: it needs tensors on a CUDA device" in done.stderr
