"""Receivers and our types behave as PyTorch's users expect."""

import dataclasses
import multiprocessing
import warnings

import numpy as np
import pytest
import torch
from helpers import ALGORITHMS, DETECTORS, SMALL, estimate, may_warn
from torch.utils._python_dispatch import TorchDispatchMode

import gfra_torch as gfra
from gfra_torch.detection import guard, iteration

TINY = SMALL.replace(num_aps=2, num_ues=5, num_active=2, max_power_mw=1)


def raw_inputs():
    observation = TINY.sample(1, dtype=torch.complex128).observation
    gains = observation.snr[0] / observation.codebook.pilot_energy
    gains[0, 1] = gains[:, 3] = 0
    inputs = observation.received, observation.codebook.pilots, torch.ones(2).double(), gains
    return [value.clone() for value in inputs], observation.codebook.pilot_lengths


def loss(receiver, lengths, *inputs):
    found = receiver(gfra.Observation.from_arrays(*inputs, pilot_lengths=lengths))
    return found.score.sigmoid().sum() + found.mean.abs().square().sum() / 100


def shallow(name):
    receiver = gfra.receiver(name)
    receiver.num_iterations, receiver.fallback = 6, None
    return receiver


@pytest.mark.parametrize("name", DETECTORS)
@may_warn("trained for other sizes")
def test_every_input_has_a_finite_gradient_with_links_missing(name):
    inputs, lengths = raw_inputs()
    # Without fusion, the gains only choose the master, and two receivers read none.
    count = 3 if "local" in name or name in ("somp", "unknown-gains") else 4
    tracked = [value.requires_grad_() for value in inputs[:count]]
    for gradient in torch.autograd.grad(loss(shallow(name), lengths, *inputs), tracked):
        assert gradient.isfinite().all()
        assert gradient.any()


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("name", ["vb", "evidence", "robust", "unfolded-vb", "unfolded-neural"])
@may_warn("trained for other sizes")
def test_forward_mode_agrees_with_a_finite_difference(name):
    (received, *rest), lengths = raw_inputs()
    receiver, direction = shallow(name), received.flip(2)

    def value(samples):
        return loss(receiver, lengths, samples, *rest)

    with torch.autograd.forward_ad.dual_level():
        dual = value(torch.autograd.forward_ad.make_dual(received, direction))
        slope = torch.autograd.forward_ad.unpack_dual(dual).tangent
    difference = (value(received + 1e-6 * direction) - value(received - 1e-6 * direction)) / 2e-6
    assert slope == pytest.approx(float(difference), rel=1e-3)


def test_our_types_index_and_cast():
    batch = SMALL.replace(profile="urban").sample(4)
    found = estimate("robust", batch)
    for value, field in ((batch.observation, "received"), (batch.truth, "snr"), (found, "score")):
        whole = getattr(value, field)
        for index in (np.int64(3), -1, [3], slice(3, None), torch.arange(4) == 3):
            assert torch.equal(getattr(value[index], field), whole[3:])
        assert getattr(value.double(), field).real.dtype == torch.float64
        assert getattr(value.double().to("cpu", torch.complex64), field).dtype == whole.dtype
        assert len(repr(value)) < 500
    assert len(list(batch)) == 4


def test_the_usual_calls_work_on_receivers_and_batches():
    batch = SMALL.replace(max_power_mw=2).sample(3)  # loud windows round by more than is allowed
    expected = estimate("robust", batch).score
    for dtype in (torch.complex64, torch.complex128, torch.float64):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Complex modules")
            receiver = torch.nn.Sequential(gfra.receiver("robust")).to(dtype)
        assert {value.dtype for value in receiver.state_dict().values()} == {dtype.to_real()}
        torch.testing.assert_close(
            receiver(batch.observation).score, expected, rtol=1e-3, atol=1e-2
        )
    copied = batch.clone()
    copied.observation.received.zero_()
    assert batch.observation.received.any()
    assert batch.to(torch.ones(1, dtype=torch.float64)).truth.snr.dtype == torch.float64
    assert (batch.device, len(batch.to("meta"))) == (torch.device("cpu"), 3)
    assert [len(one) for one in torch.utils.data.DataLoader(batch, batch_size=None)] == [1, 1, 1]
    two, one = torch.utils.data.DataLoader(batch, batch_size=2)
    assert torch.equal(two.observation.received, batch.observation.received[:2])
    assert torch.equal(one.truth.offset, batch.truth.offset[2:])
    with pytest.raises(gfra.InputError, match="the same codebook"):
        torch.utils.data.default_collate([batch, SMALL.sample(3, seed=1)])
    assert torch.equal(next(reversed(batch)).truth.offset, batch.truth.offset[2:])


def test_numpy_numbers_and_a_tilde_go_wherever_numbers_and_paths_do(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    scenario = SMALL.replace(num_aps=np.int32(3), max_power_mw=np.float32(2))
    entry = {"name": "evidence", "num_iterations": np.int64(4), "threshold": np.float32(1)}
    sweep = {"num_active": np.arange(1, 3)}
    experiment = gfra.Experiment([entry], scenario, sweep, num_windows=np.int64(2), figures=[])
    assert gfra.evaluate(experiment, "~/sweep").rows == gfra.load_results("~/sweep").rows
    scenario.as_plan(np.uint8(1)).save("~/plan.npz")
    assert len(gfra.Scenario(plan="~/plan.npz", num_active=2).sample(np.int64(2), np.int64(1))) == 2
    gfra.FastUpdate(np.int64(2), np.float32(1)), gfra.Start(np.float32(0), seed=np.int64(1))
    gfra.PaperUpdate(np.float32(1), np.float32(1), np.int64(2)), gfra.ConsensusFusion(np.int64(2))
    assert not (tmp_path / "~").exists()


class Neural(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)

    def forward(self, windows, evidence, layer):
        return evidence.sum(1) + self.layer(evidence.mean(1)[..., None])[..., 0].tanh()


def test_a_linear_layer_in_a_step_works_in_both_precisions_at_once():
    observation = SMALL.replace(power_control="none", max_power_mw=0.02).sample(12).observation
    fusion = Neural()
    gfra.Evidence(fusion=fusion, num_iterations=2)(observation).score.sigmoid().sum().backward()
    assert fusion.layer.weight.dtype == fusion.layer.weight.grad.dtype == torch.float32
    assert fusion.layer.weight.grad.abs() > 0


class Waits(TorchDispatchMode):
    """Counts the operations that would make the host wait for a GPU."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name = function.overloadpacket.__name__
        masked = name.startswith("index") and any(
            getattr(index, "dtype", None) == torch.bool
            for index in (arguments[1] if isinstance(arguments[1], list | tuple) else ())
        )
        waiting = "_local_scalar_dense", "nonzero", "_linalg_check_errors", "masked_select", "equal"
        self.count += masked or name in waiting or "unique" in name
        return function(*arguments, **options or {})


@pytest.mark.parametrize("name", ALGORITHMS)
@may_warn("trained for other sizes")
def test_a_gpu_would_be_waited_for_once_in_eight_rounds_and_never_for_each_window(
    name, monkeypatch
):
    monkeypatch.setattr(iteration, "steps_per_wait", lambda _: 8)
    monkeypatch.setattr(guard, "_SPARE", np.inf)  # so that no window falls back
    tolist = torch.Tensor.tolist

    def waits(num_windows, rounds):
        observation = SMALL.sample(num_windows).observation
        receiver = gfra.receiver(name, backend="torch")
        # A gradient keeps it from the shortcuts through NumPy, which a GPU cannot take.
        tracked = dataclasses.replace(observation, received=observation.received.requires_grad_())
        receiver.num_iterations = rounds
        if getattr(receiver, "tolerance", 0):
            receiver.tolerance = 1e-30
        if isinstance(receiver.fallback, gfra.Evidence):
            receiver.schedule = receiver.schedule._replace(undecided=np.inf)
        receiver(tracked)  # builds what a codebook keeps
        with Waits() as counted, monkeypatch.context() as patch:
            patch.setattr(torch.Tensor, "tolist", lambda x: (x.sum().item(), tolist(x))[1])
            receiver(tracked)
        return counted.count

    few = waits(1, 2)
    assert 0 < few <= 3 + name.startswith("unfolded")  # a guard asks which windows to check
    assert waits(6, 2) == few
    assert waits(1, 18) <= few + 2


def test_waiting_less_often_changes_no_result(monkeypatch):
    batch = SMALL.replace(max_power_mw=1).sample(6, dtype=torch.complex128)
    expected = estimate("robust", batch, kernel=gfra.Kernel("table")).score
    monkeypatch.setattr(iteration, "steps_per_wait", lambda _: 8)
    torch.testing.assert_close(
        estimate("robust", batch, kernel=gfra.Kernel("table")).score, expected
    )


def _detections(seed):
    return int(estimate("evidence", SMALL.sample(4, seed)).active.sum())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_runs_after_its_parent_has():
    threads, context = torch.get_num_threads(), multiprocessing.get_context("fork")
    torch.set_num_threads(2)
    try:
        expected, answer = _detections(0), context.Value("i")
        child = context.Process(
            target=lambda: setattr(answer, "value", _detections(0)), daemon=True
        )
        child.start()
        child.join(120)
    finally:
        torch.set_num_threads(threads)
    assert (child.exitcode, answer.value) == (0, expected)


def test_the_helpers_make_nothing_on_the_default_device():
    observation, receiver = SMALL.sample(4).observation, gfra.receiver("evidence")

    def helpers():
        threshold = gfra.calibrate_threshold(receiver, observation, 0.1, num_windows=4)
        return threshold, gfra.estimate_noise(observation).noise_power.tolist()

    expected = helpers()
    with torch.device("meta"):
        assert helpers() == expected
