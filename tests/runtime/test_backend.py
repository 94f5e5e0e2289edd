import dataclasses
import subprocess
import sys

import pytest
import torch
from helpers import SMALL, SMALL_FLAGS, estimate

import gfra_torch as gfra
from gfra_torch.detection.receiver import configured
from gfra_torch.ops.numba import fused_rounds as rounds
from gfra_torch.runtime.compiler import Compiler

RUNS = {
    "evidence": "compiled rounds",
    "unfolded-robust": "compiled rounds",
    "vb": "compiled kernel",
    "vb-gamp": "compiled kernel",
    "amp-central": "torch",
}


@pytest.mark.parametrize("name", RUNS)
def test_an_estimate_says_what_ran_and_either_gives_the_same(name):
    batch = SMALL.replace(max_power_mw=5).sample(4)
    usual, plain = estimate(name, batch), estimate(name, batch, backend="torch")
    assert (usual.backend, plain.backend) == (RUNS[name], "torch")
    torch.testing.assert_close(plain.column_score, usual.column_score, rtol=2e-3, atol=5e-3)


@pytest.mark.parametrize(
    ("receiver", "why"),
    [
        (gfra.receiver("amp-central"), "no compiled form"),
        (gfra.Evidence(kernel=gfra.Kernel("table")), "form is table"),
        (gfra.Architecture("evidence", 2).build(), "no gradient"),
    ],
)
def test_compiled_is_refused_with_the_reason_where_it_cannot_run(receiver, why):
    with pytest.raises(gfra.InputError, match=why):
        receiver.use_backend("compiled")(SMALL.sample(1).observation)


def test_a_subclass_of_a_step_is_run_and_not_its_compiled_parent():
    class Halved(gfra.EvidenceFusion):
        def forward(self, windows, evidence, layer):
            return super().forward(windows, evidence, layer) / 2

    assert estimate("evidence", SMALL.sample(1), fusion=Halved()).backend == "compiled kernel"


def test_a_failure_to_compile_costs_one_warning(monkeypatch):
    def fails(*_):
        raise RuntimeError("LLVM IR parsing error")

    batch = SMALL.sample(4)
    expected = estimate("robust", batch, backend="torch")
    monkeypatch.setattr(rounds, "run_rounds", fails)
    shared = Compiler()
    with pytest.warns(gfra.InputWarning, match="LLVM IR") as caught:
        found = [
            estimate(configured(gfra.receiver(name), compiler=shared), batch)
            for name in ("robust", "evidence", "vb-gamp")
        ]
    assert len(caught) == 1
    assert {each.backend for each in found} == {"torch"}
    assert torch.equal(found[0].score, expected.score)


def test_asking_for_torch_never_loads_numba_and_a_broken_numba_is_done_without(tmp_path):
    code = """
import sys, pytest, gfra_torch as gfra
small = " ".join(sys.argv[1:])
for command in (
    f"simulate --out r.npz --num-windows 8 --scenario.deployment_seed 0 {small}",
    "detect r.npz --backend torch --estimate-noise --false-alarm 0.1 --out a.npz",
    "fit r.npz --backend torch --num-passes 1 --plot false --out s.safetensors",
    f"eval --backend torch --receivers evidence mmse-genie --num-windows 1 --figures [] {small}",
):
    assert gfra.main(command.split()) == 0
assert "numba" not in sys.modules
sys.modules["numba"] = None
assert gfra.main("detect r.npz --out b.npz".split()) == 0
assert gfra.main("detect r.npz --backend compiled --out c.npz".split()) == 2
"""
    done = subprocess.run(
        [sys.executable, "-c", code, *SMALL_FLAGS], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("back end: torch)") == 2
    assert done.stderr.count("warning: Numba does not work") == 2  # once for each command


@pytest.mark.parametrize("name", ["evidence", "unfolded-robust"])
@pytest.mark.parametrize("log_odds", [True, False])
def test_the_compiled_decision_is_that_of_the_modules(name, log_odds, monkeypatch):
    observation = SMALL.replace(max_power_mw=2).sample(5, dtype=torch.complex128).observation
    prior = torch.tensor([0, 1, 0.3] + [torch.nan] * 21).expand(5, -1)
    observation = dataclasses.replace(
        observation.with_noise(observation.noise_power * torch.linspace(1, 2, 5)),
        activity_probability=prior,
        snr=observation.snr * (torch.arange(24) != 7),
    )
    receiver = gfra.receiver(name, threshold=-2.0)
    receiver.decision = gfra.Decision(log_odds, log_scale=0.3, level=1.5)
    with monkeypatch.context() as patch:
        patch.setattr(gfra.Receiver, "_decided", None)
        found = receiver(observation)
    monkeypatch.setattr(gfra.Receiver, "_compiled_decision", lambda *_: None)
    torch.testing.assert_close(vars(found), vars(receiver(observation)), rtol=1e-6, atol=1e-12)


def test_the_compiled_rounds_follow_any_change_of_a_setting():
    observation = SMALL.replace(max_power_mw=2).sample(2, dtype=torch.complex128).observation
    receiver = gfra.receiver("robust")
    changes = [
        lambda: receiver.fusion.bias.raw.data.add_(1),
        lambda: setattr(receiver.step, "below", 0.5),
        lambda: setattr(receiver, "num_iterations", 3),
        lambda: setattr(receiver, "schedule", receiver.schedule._replace(full_rounds=0)),
        lambda: setattr(receiver, "ap_fit", None),
    ]
    for change in changes:
        before = receiver.use_backend("compiled")(observation).score
        change()
        found, expected = (
            receiver.use_backend(b)(observation).score for b in ("compiled", "torch")
        )
        assert not torch.allclose(found, before, atol=1e-3)
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
