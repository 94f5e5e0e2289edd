import subprocess
import sys

import pytest
import torch
from helpers import SMALL, SMALL_FLAGS, estimate, may_warn

import gfra_torch as gfra
from gfra_torch.detection import chunked
from gfra_torch.ops.numba import fused_rounds as rounds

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


def test_an_error_inside_a_back_end_shows_as_what_it_is(monkeypatch):
    def fails(*_):
        raise ZeroDivisionError("in the loop")

    monkeypatch.setattr(rounds, "run_rounds", fails)
    with pytest.raises(ZeroDivisionError, match="in the loop"):
        estimate("robust", SMALL.sample(4), backend="compiled")


@may_warn("reports nearly all")
def test_each_chunk_is_given_its_back_end_once(monkeypatch):
    tasks = []

    def choose(wanted, task, original=chunked.choose):
        tasks.append(task)
        return original(wanted, task)

    monkeypatch.setattr(chunked, "choose", choose)
    monkeypatch.setattr("gfra_torch.detection.windows.choose", None)
    receiver = gfra.receiver("vb", num_iterations=7)
    receiver.work_bytes = 1
    receiver(SMALL.sample(3).observation)
    assert len(tasks) == 3


class Same(gfra.EvidenceFusion):
    pass


LARGE_ARRAY = gfra.Scenario(
    num_aps=1, num_antennas=64, num_ues=700, window_length=40, pilot_length=40, max_power_mw=1
)


@pytest.mark.parametrize("trains", [False, True])
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    "scenario", [SMALL.replace(power_control="none"), LARGE_ARRAY], ids=["loud", "large array"]
)
def test_a_hook_or_a_users_step_changes_neither_precision_nor_back_end(scenario, backend, trains):
    observation = scenario.sample(1).observation
    plain, hooked = (gfra.Architecture("evidence", 2).build() for _ in range(2))
    hooked.fusion.register_forward_hook(lambda *_: None)
    own = gfra.Architecture("evidence", 2).build(Same(2))
    expected, *others = (
        network.requires_grad_(trains).use_backend(backend)(observation)
        for network in (plain, hooked, own)
    )
    for found in others:
        assert found.precision == expected.precision
        assert found.backend.split()[0] == expected.backend.split()[0]
        torch.testing.assert_close(found.score, expected.score, rtol=1e-4, atol=1e-4)


def test_training_runs_on_the_compiled_kernel():
    found = gfra.Architecture("evidence", 2).build()(SMALL.sample(1).observation)
    assert found.score.requires_grad
    assert found.backend == "compiled kernel"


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
assert not {"numba", "gfra_torch.ops.triton.kernels"} & set(sys.modules)
sys.modules["numba"] = None
assert gfra.main("detect r.npz --out b.npz".split()) == 0
assert gfra.main("detect r.npz --backend compiled --out c.npz".split()) == 2
"""
    done = subprocess.run(
        [sys.executable, "-c", code, *SMALL_FLAGS], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("back end: torch)") == 2
    assert done.stderr.count("warning: Numba cannot be imported") == 2  # once for each command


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
