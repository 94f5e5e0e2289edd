"""The commands on a device other than the CPU. `test_second_device.py` runs these in a process of
their own, and `make test-gpu` runs them on CUDA."""

import os

import numpy as np
import pytest
import torch
from devices import second_device
from devices.traffic import Traffic
from helpers import DETECTORS, SIZES, SMALL, SMALL_FLAGS, counts, estimate, may_warn, needs_codes
from lightning.pytorch import Callback
from lightning.pytorch.strategies import SingleDeviceStrategy
from oracles import prach_signal
from scipy import stats

import gfra_torch as gfra
from gfra_torch.ops.numba.backend import Numba
from gfra_torch.ops.triton.backend import Triton

DEVICE = os.environ.get("GFRA_TEST_DEVICE", second_device.NAME)
if DEVICE == second_device.NAME:
    second_device.register()
URBAN = SMALL.replace(profile="urban", max_power_mw=2)
GRID = {"num_subcarriers": 6, "subcarrier_spacing_hz": 6e4}


def on_device():
    """The trainer's options."""
    if DEVICE == "cuda":
        return {"accelerator": "gpu", "devices": 1}
    strategy = SingleDeviceStrategy(f"{DEVICE}:0", second_device.SecondAccelerator())
    return {"accelerator": "auto", "strategy": strategy}


@pytest.fixture
def never_compiles(monkeypatch):
    """Call it once all that is meant for the CPU is done."""

    def refuse(*_):
        raise AssertionError("it compiles for the CPU")

    return lambda: monkeypatch.setattr(Numba, "obstacle", refuse)


def test_the_device_keeps_apart_from_the_host_and_its_traffic_is_seen():
    values = torch.arange(3.0).to(DEVICE)
    with pytest.raises(RuntimeError, match="device"):
        values + torch.ones(3)
    with Traffic() as traffic:
        assert float((2 * values).sum()) == 6
        assert values[values > 0].tolist() == [1, 2]
        torch.ones(2).to(DEVICE)
    assert (traffic.waits.total(), traffic.transfers.total()) == (3, 1)


@pytest.mark.parametrize("name", DETECTORS)
@may_warn("trained for other sizes")
def test_a_receiver_gives_the_cpus_scores(name):
    batch = SMALL.replace(max_power_mw=2).sample(2, dtype=torch.complex128)
    receiver = gfra.receiver(name, backend="torch")
    if isinstance(receiver, gfra.VariationalBayes):  # each operation is slow on the emulated device
        receiver.num_iterations = min(receiver.num_iterations, 11)
    expected = estimate(receiver, batch).score
    found = estimate(receiver.use_backend("auto").to(DEVICE), batch.to(DEVICE))
    assert found.score.device.type == DEVICE
    torch.testing.assert_close(found.score.cpu(), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("algorithm", ["vb", "evidence", "robust", "neural"])
@pytest.mark.parametrize(
    "changes", [{}, {"num_antennas": 8, "power_control": "none"}, {"links_per_ap": 9, **GRID}]
)
def test_layers_never_wait_for_the_host_and_give_the_cpus_gradient(algorithm, changes):
    batch = URBAN.replace(**changes).sample(2)
    fusion = {"fusion": "master"} if algorithm == "vb" and "links_per_ap" in changes else {}
    model = gfra.UnfoldedModel(gfra.Architecture(algorithm, 2, **fusion))

    def gradient(batch):
        model.zero_grad()
        model.losses(model.network(batch.observation), batch)["total"].backward()
        return torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])

    expected = gradient(batch.double())
    model.to(DEVICE)
    batch = batch.to(DEVICE)
    with Traffic() as traffic:
        found = gradient(batch)
    assert (found.cpu() - expected).norm() < 0.02 * expected.norm()
    assert not traffic.within("advanced", "mode_mean", "losses")
    assert not traffic.waits["elsewhere",], "the backward pass waits"
    if not changes:
        # Precision, and finite results; then the front's loop, and the candidates.
        assert traffic.waits.total() == (5 if algorithm == "neural" else 2)


class Watch(Callback):
    """The traffic of each whole step, and where its batch was."""

    def __init__(self):
        self.steps, self.samples = [], []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.samples.append(batch.observation.received.cpu())
        self.workers = trainer.train_dataloader.num_workers
        self.steps.append(Traffic().__enter__())

    def on_train_batch_end(self, *_):
        self.steps[-1].__exit__(None, None, None)


@pytest.mark.parametrize("algorithm", ["evidence", "neural"])
def test_training_follows_the_cpu_with_workers_and_few_waits(tmp_path, algorithm):
    runs = []
    for name, options in (("cpu", {}), ("device", on_device())):
        watch = Watch()
        best = gfra.train(
            gfra.UnfoldedModel(gfra.Architecture(algorithm, 1), learning_rate=1e-3),
            gfra.SimulatedData(
                URBAN, batch_size=1, steps_per_epoch=2, validation_batches=1, draw="host"
            ),
            tmp_path / name,
            max_epochs=2,
            callbacks=[watch],
            enable_progress_bar=False,
            **options,
        )
        runs.append((watch, gfra.receiver(best)(URBAN.sample(2, 5).observation).score))
    (cpu, expected), (device, found) = runs
    torch.testing.assert_close(found, expected, rtol=0.02, atol=0.02)
    assert cpu.workers == 0 < device.workers
    assert len(device.samples) == 4 and all(map(torch.equal, cpu.samples, device.samples))
    ours = [n for calls, n in device.steps[-1].waits.items() if calls != ("elsewhere",)]
    assert sum(ours) <= {"evidence": 3, "neural": 10}[algorithm]


def drawn_there(scenario, count, seed=0):
    return scenario.sample(count, seed, device=DEVICE, draw="device")


@pytest.mark.parametrize(
    ("changes", "most"),
    [
        ({}, 0),
        ({"profile": "cheap-oscillators", "num_scheduled": 2, "adc_bits": 4, "tone_db": 0}, 0),
        ({"deployment_seed": 0, "links_per_ap": 9, "speed_m_per_s": 3}, 0),
        ({"num_active": 20, "activity_probability": 0.1}, 1),  # for the number of senders
        ({"radio": lambda samples, _: samples}, 1),  # for its check
    ],
)
def test_drawing_on_the_device_does_not_wait_for_it(changes, most):
    with Traffic() as traffic:
        batch = drawn_there(SMALL.replace(**changes), 2)
    assert batch.device.type == DEVICE and traffic.waits.total() == most


class Hiss(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, samples, generator):
        return samples + self.level * torch.randn(samples.shape, generator=generator)


OWN = {
    "path_gain": lambda distance_m, g: distance_m**-4 * torch.rand(distance_m.shape, generator=g),
    "activity": lambda drop, g: torch.rand(drop.gains[:, 0].shape, generator=g) < 0.2,
    "fading": lambda drop, t, g: torch.randn(*drop.gains.shape, len(t), 2, generator=g),
    "radio": Hiss(),
    "num_active": 20,
}


@pytest.mark.parametrize("changes", [{}, {"profile": "urban"}, {"profile": "cell-free-book"}, OWN])
def test_both_streams_have_the_same_statistics(changes):
    def quantities(batch):
        """One of each window, as the windows are independent."""
        observation, truth = batch.detach().cpu().observation, batch.detach().cpu().truth
        first = torch.arange(len(batch)), truth.active.int().argmax(1)
        fading = (truth.channels / observation.channel_unit)[:, 0, :, 0] / truth.snr[:, 0].sqrt()
        samples = observation.received[:, 0, 5, 0].real
        return truth.snr[:, 1, 2], first[1], truth.timing[first], fading[first].real, samples

    scenario = SMALL.replace(pilot_seed=0, **changes)
    ours, theirs = scenario.sample(500), drawn_there(scenario, 500)
    assert not torch.equal(ours.truth.active, theirs.truth.active.cpu())
    for here, there in zip(quantities(ours), quantities(theirs), strict=True):
        assert stats.ks_2samp(here, there, method="asymp").pvalue > 1e-3


@pytest.mark.parametrize(("name", "waits"), [("path_gain", 2), ("activity", 4), ("fading", 1)])
def test_a_stage_waits_as_often_as_the_manual_says(name, waits):
    with Traffic() as traffic:
        drawn_there(SMALL.replace(num_active=20, **{name: OWN[name]}), 2)
    assert traffic.waits.total() == waits


def test_a_fixed_site_is_the_same_on_both_and_a_stage_gets_its_gradient():
    radio = Hiss()
    scenario = SMALL.replace(deployment_seed=1, pilot_seed=1, radio=radio)
    batch = drawn_there(scenario, 2)
    torch.testing.assert_close(batch.truth.snr.cpu(), scenario.sample(2).truth.snr)
    batch.observation.received.real.square().sum().backward()
    assert radio.level.grad > 0


def test_a_sweep_draws_on_its_device_and_never_mixes_the_streams(tmp_path):
    def sweep(folder, count, device):
        sizes = {"num_windows": count, "chunk_windows": 2, "figures": []}
        experiment = gfra.Experiment(["mmse-genie"], SMALL, **sizes)
        return gfra.evaluate(experiment, tmp_path / folder, device=device).rows[0]["nmse_db"]

    batch = drawn_there(SMALL, 2)
    wanted = gfra.measure(estimate(gfra.receiver("mmse-genie").to(DEVICE), batch), batch)["nmse_db"]
    assert sweep("there", 2, DEVICE) == pytest.approx(wanted)
    with pytest.raises(gfra.InputError, match="the device that draws was"):
        sweep("there", 4, "cpu")
    sweep("here", 2, "cpu")
    assert sweep("here", 4, DEVICE) == pytest.approx(sweep("whole", 4, "cpu"), abs=1e-3)


def test_training_draws_on_its_device_unless_its_run_began_on_the_host(tmp_path):
    def samples(folder, epochs, **options):
        watch = Watch()
        data = gfra.SimulatedData(SMALL, batch_size=1, steps_per_epoch=1, validation_batches=1)
        model = gfra.UnfoldedModel(gfra.Architecture("evidence", 1))
        steps = {"max_epochs": 2, "max_steps": epochs, "enable_progress_bar": False}
        gfra.train(model, data, tmp_path / folder, callbacks=[watch], **steps, **options)
        return watch.samples[-1], watch.workers

    there, workers = samples("there", 2, **on_device())
    here = samples("here", 2)[0]
    assert workers == 0 and not torch.equal(here, there)
    samples("moved", 1)
    assert torch.equal(samples("moved", 2, **on_device())[0], here)
    with pytest.raises(gfra.InputError, match="drawn_on"):
        samples("there", 2)


def test_a_sweep_with_a_site_counts_as_on_the_cpu(never_compiles):
    scenario = URBAN.replace(deployment_seed=0, pilot_seed=0)
    short = {"num_iterations": 5}
    receivers = [
        short | {"name": "vb"},
        short | {"name": "robust", "site_windows": 4},
        "mmse-genie",
    ]
    experiment = gfra.Experiment(receivers, scenario, num_windows=4, figures=[], draw="host")
    expected = counts(gfra.evaluate(experiment, backend="torch"))
    never_compiles()
    found = counts(gfra.evaluate(experiment, device=DEVICE, work_mib=1))
    for ours, theirs in zip(found, expected, strict=True):
        assert ours["miss_rate"] == theirs["miss_rate"]
        assert ours["nmse_db"] == pytest.approx(theirs["nmse_db"], abs=0.01)


@pytest.mark.parametrize(
    ("simulated", "flags"),
    [
        ([], ["--estimate-noise"]),
        (["--scenario.profile=urban"], ["--receiver=unfolded-neural", "--work-mib=1"]),
        ([], ["--receiver=evidence", "--false-alarm=0.05"]),
        pytest.param(
            ["--scenario.payload_bits=16", "--scenario.num_symbols=32"],
            ["--decode"],
            marks=needs_codes,
        ),
    ],
)
def test_detect_reports_as_on_the_cpu_and_compiles_nothing(cli, never_compiles, simulated, flags):
    cli("simulate", "--out=in.npz", "--num-windows=4", *SMALL_FLAGS, *simulated)
    cli("detect", "in.npz", "--out=cpu.npz", "--backend=torch", *flags)
    never_compiles()
    cli("detect", "in.npz", "--out=device.npz", f"--device={DEVICE}", *flags)
    expected, found = np.load("cpu.npz"), np.load("device.npz")
    assert expected["active"].any()
    for name in {"active", "offset", "delivered", "payload"} & set(expected):
        assert np.array_equal(found[name], expected[name])


def test_fit_learns_the_cpus_site(cli, never_compiles):
    fixed = "--scenario.deployment_seed=0", "--scenario.pilot_seed=0"
    cli("simulate", "--out=in.npz", "--num-windows=8", *SMALL_FLAGS, *fixed)
    flags = "fit", "in.npz", "--num-passes=2", "--plot=false"
    cli(*flags, "--out=cpu.safetensors", "--backend=torch")
    never_compiles()
    cli(*flags, "--out=device.safetensors", f"--device={DEVICE}")
    expected, found = (gfra.Site.load(f"{name}.safetensors") for name in ("cpu", "device"))
    torch.testing.assert_close(found.gains.log(), expected.gains.log(), rtol=0, atol=0.05)


def test_triton_is_never_asked_for_the_work_that_stays_on_the_host(cli, tmp_path, monkeypatch):
    if DEVICE != "cuda":  # as on a GPU, it is refused for the host's tensors
        monkeypatch.setattr(
            Triton,
            "unavailable",
            lambda _, task: None if task.device.type == DEVICE else "they are on the host",
        )
        monkeypatch.setattr(Triton, "obstacle", lambda *_: "the device is emulated")
    fixed = "--scenario.deployment_seed=0", "--scenario.pilot_seed=0"
    cli("simulate", "--out=in.npz", "--num-windows=2", *SMALL_FLAGS, *fixed)
    there = f"--device={DEVICE}", "--backend=triton"
    cli("detect", "in.npz", "--out=found.npz", "--false-alarm=0.2", "--estimate-noise", *there)
    assert np.array_equal(
        np.load("found.npz")["active"] | np.load("in.truth.npz")["active"],
        np.load("found.npz")["active"],
    )
    cli("fit", "in.npz", "--out=site.safetensors", "--num-passes=1", "--plot=false", *there)
    cli("eval", "--receivers=evidence", "--num-windows=1", "--figures=[]", *SMALL_FLAGS, *there)
    model = gfra.UnfoldedModel(gfra.Architecture("evidence", 2), backend="triton")
    data = gfra.SimulatedData(
        SMALL, batch_size=1, steps_per_epoch=1, validation_batches=1, num_workers=0
    )
    gfra.train(
        model, data, tmp_path / "run", max_epochs=1, enable_progress_bar=False, **on_device()
    )


@pytest.mark.parametrize("flags", [[], ["--profile=urban"]])
def test_design_finds_the_cpus_pilots(cli, flags):
    gfra.Scenario(**SIZES).as_plan().save("plan.npz")
    words = "design", "plan.npz", "--num-active=3", "--num-steps=3", *flags
    cli(*words, "--out=cpu.npz")
    with Traffic() as traffic:
        cli(*words, "--out=device.npz", f"--device={DEVICE}")
    assert traffic.within("log_miss_bound")
    expected, found = (gfra.Plan.load(f"{name}.npz") for name in ("cpu", "device"))
    torch.testing.assert_close(found.pilots, expected.pilots, rtol=0, atol=0.01)


def test_preambles_are_found_as_on_the_cpu():
    cell = gfra.PrachCell("A1", 30e3, cyclic_shift=23)
    signal = prach_signal(cell, 5, 10e6, 1e-6, 9e3) + 0.1 * prach_signal(cell, 44, 10e6)
    noise = torch.randn(2, 1, len(signal), 2, generator=torch.Generator().manual_seed(0))
    samples = torch.tensor(signal)[:, None] * torch.tensor([1, 0]).view(2, 1, 1, 1) + noise / 20
    detector = gfra.PrachDetector(cell)
    expected = detector(cell.demodulate(samples, 10e6))
    found = detector(cell.demodulate(samples.to(DEVICE), 10e6))
    assert found.device.type == DEVICE
    assert found.active.cpu().nonzero().tolist() == [[0, 5], [0, 44]]
    torch.testing.assert_close(found.delay_s.cpu(), expected.delay_s, rtol=0, atol=1e-10)
