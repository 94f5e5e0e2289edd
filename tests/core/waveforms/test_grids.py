"""Every feature on a grid, and on a waveform of the user's own."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from features import as_matlab_saves_it
from helpers import errors, estimate, needs_codes
from oracles import ofdm_signal

import gfra_torch as gfra
from gfra_torch.experiments.metrics.tally import channel_errors

SIZES = {"num_aps": 8, "num_ues": 60, "num_active": 8, "area_side_m": 550, "max_power_mw": 50}
STATED = {"num_subcarriers": 24, "subcarrier_spacing_hz": 30e3}
CARRIER = gfra.Scenario(**SIZES, profile="unsynchronised")
GRID = CARRIER.replace(**STATED)
FLAGS = [f"--scenario.{name}={value}" for name, value in (SIZES | STATED).items()]
FLAGS += ["--scenario.profile=unsynchronised"]


@dataclass(frozen=True)
class Reversed(gfra.Waveform):
    """A single carrier whose samples are listed backwards."""

    def delayed(self, samples, delay):
        return gfra.SingleCarrier().delayed(samples, -delay)

    def turned(self, samples, carrier):
        return super().turned(samples, -carrier)


def without_grid(observation):
    book = observation.codebook
    plain = gfra.Codebook(book.pilots, book.window_length, book.pilot_lengths)
    return gfra.Observation(observation.received, plain, observation.snr, observation.noise_power)


def wrong(found, batch):
    return int((found.active != batch.truth.active).sum())


@pytest.mark.parametrize("name", ["robust", "unfolded-robust", "auto", "air-bound"])
def test_receivers_hold_on_a_grid(name):
    batch = GRID.sample(16)
    missed, invented = errors(estimate(name, batch), batch)
    assert missed <= 0.02
    assert invented < 0.005
    silent = GRID.replace(num_active=0).sample(2)
    assert not estimate(name, silent).active.any()


def test_the_grids_modes_beat_those_of_a_single_carrier():
    batch = GRID.replace(num_subcarriers=12, subcarrier_spacing_hz=60e3, max_power_mw=4000).sample(
        8
    )
    told, untold = (gfra.Robust()(o) for o in (batch.observation, without_grid(batch.observation)))
    ours, theirs = (channel_errors(found, batch)[0].sum() for found in (told, untold))
    assert 3 * ours < theirs
    assert wrong(told, batch) == 0


@pytest.mark.parametrize("grid", [STATED, {"num_subcarriers": 8, "subcarrier_spacing_hz": 60e3}])
def test_timing_comes_in_seconds(grid):
    batch = CARRIER.replace(**grid, delay_spread_ns=0, max_power_mw=400).sample(8)
    found, sent = estimate("robust", batch), batch.truth.active
    rate = grid["num_subcarriers"] * grid["subcarrier_spacing_hz"]
    true_s = (batch.truth.timing - batch.truth.offset) / rate
    assert 400e-9 < true_s.abs().max() <= 500e-9
    assert (found.timing_s(batch.observation) - true_s)[sent].abs().median() < 50e-9
    with pytest.raises(gfra.InputError, match="needs a grid"):
        found.timing_s(without_grid(batch.observation))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (STATED | {"num_subcarriers": 10}, r"does not divide window_length \(24\)"),
        ({"num_subcarriers": 12}, "subcarrier_spacing_hz go together"),
        ({"cyclic_prefix": 0.25}, "without num_subcarriers"),
        (STATED | {"bandwidth_hz": 5e6}, "bandwidth_hz is 5000000.0, but the grid"),
        (STATED | {"waveform": Reversed()}, "not both"),
        (STATED | {"payload_bits": 40, "num_symbols": 100}, "does not divide num_symbols"),
        ({"waveform": Reversed(), "payload_bits": 40}, "payload_bits needs"),
        ({"waveform": "ofdm"}, "subclass of gfra.Waveform"),
    ],
)
def test_what_cannot_be_sent_is_refused(settings, message):
    with pytest.raises(gfra.InputError, match=message):
        gfra.Scenario(**settings)


def test_a_wide_grid_says_that_it_needs_more_modes():
    wide = GRID.replace(num_ues=10, num_active=1, subcarrier_spacing_hz=240e3)
    with pytest.warns(gfra.InputWarning, match="use robust with num_modes 8"):
        estimate("robust", wide.sample(1))
    estimate("robust", wide.sample(1), num_modes=8)


@needs_codes
@pytest.mark.parametrize(
    "settings",
    [{}, {"num_subcarriers": 12, "frequency_offset_hz": 1500}, {"modulation": "16qam"}],
    ids=["delays", "carrier offsets", "16qam"],
)
def test_packets_arrive_on_a_grid(settings):
    batch = GRID.replace(payload_bits=80, max_power_mw=200, **settings).sample(6)
    assert batch.observation.received_data.shape[2] == 96
    found = gfra.receiver("robust", decode="joint")(batch.observation)
    assert (found.payload == batch.truth.payload)[found.delivered].all()
    assert (batch.truth.active & ~found.delivered).sum() <= 1
    told = gfra.evaluate(
        gfra.Experiment(
            [{"name": "mmse-genie", "decode": "genie"}],
            GRID.replace(payload_bits=80, max_power_mw=200, **settings),
            num_windows=2,
        )
    )
    assert told.rows[0]["packet_loss_rate"] == 0


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({}, None),
        ({"dc_offset_db": -3}, "dc offset"),
        ({"tone_db": 5}, "tone"),
        ({"swap_iq": True}, "iq swap"),
        ({"iq_image_db": -10}, "iq imbalance"),
        ({"late_samples": 4}, "shift"),
        ({"ap_frequency_offset_hz": 45e3}, "carrier offset"),
    ],
    ids=str,
)
def test_a_fault_is_named_on_a_grid(fault, cause):
    observation = GRID.replace(max_power_mw=200, **fault).sample(16).observation
    found = [(fault.ap, fault.cause) for fault in gfra.diagnose_aps(observation).faults]
    assert found == ([(0, cause)] if cause else [])


def test_swapped_radios_are_told_from_conjugated_pilots_on_a_grid():
    observation = (
        GRID.replace(max_power_mw=400, swap_iq=True, faulty_aps="all").sample(8).observation
    )
    with pytest.warns(gfra.InputWarning, match="Likely: I and Q are swapped at every AP"):
        gfra.check_fit(observation, gfra.Robust())


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_recording_keeps_its_grid(cli, suffix):
    cli("simulate", "--out", f"r{suffix}", "--num-windows", 4, *FLAGS)
    if suffix == ".mat":
        as_matlab_saves_it("r.mat")
    assert gfra.read_recording(f"r{suffix}").codebook.waveform == gfra.Ofdm(24, 30e3)
    cli("detect", f"r{suffix}", "--receiver", "robust", "--out", "found.csv")
    batch = GRID.sample(4)
    expected = estimate("robust", batch)
    with Path("found.csv").open() as file:
        seconds = [float(row["timing_s"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(
        seconds, expected.timing_s(batch.observation)[expected.active], atol=2e-9
    )


def test_flags_give_a_recording_its_grid(cli):
    cli("simulate", "--out", "r.npz", "--num-windows", 2, *FLAGS)
    np.savez(
        "bare.npz",
        **{
            k: v
            for k, v in np.load("r.npz").items()
            if "subcarrier" not in k and k != "cyclic_prefix"
        },
    )
    cli("detect", "r.npz", "--receiver", "robust", "--out", "a.npz")
    flags = "detect", "bare.npz", "--receiver", "robust", "--out", "b.npz", "--num-subcarriers"
    cli(*flags, 24, "--subcarrier-spacing-hz", 30e3)
    np.testing.assert_array_equal(np.load("a.npz")["score"], np.load("b.npz")["score"])
    np.savez("half.npz", **np.load("bare.npz"), num_subcarriers=24, cyclic_prefix=16)
    with pytest.warns(gfra.InputWarning, match="no subcarrier_spacing_hz"):
        assert gfra.read_recording("half.npz").codebook.waveform is None
    assert "does not divide" in cli(*flags, 5, "--subcarrier-spacing-hz", 30e3, fails=True)


@pytest.mark.parametrize(
    ("prefixes", "first_bin", "packets"),
    [([9], None, ()), ([12, 9], 20, ()), ([9], -40, ("--scenario.payload_bits=40",))],
    ids=["centred", "a longer first prefix", "packets"],
)
def test_captures_in_time_are_demodulated(cli, prefixes, first_bin, packets):
    if packets:
        pytest.importorskip("sionna")
    cli(
        "simulate",
        "--out",
        "r.npz",
        "--num-windows",
        3,
        *FLAGS,
        "--scenario.num_subcarriers=12",
        *packets,
    )
    arrays = np.load("r.npz")
    frames = np.concatenate([arrays[k] for k in ("received", "received_data") if k in arrays], 2)
    names = []
    for ap, antenna in np.ndindex(8, 2):
        grid = frames[:, ap, :, antenna].reshape(-1, 12)
        signal = ofdm_signal(grid, 128, prefixes, -6 if first_bin is None else first_bin)
        names.append(f"radio{len(names):02}.cf32")
        np.concatenate([np.zeros(50), signal]).astype(np.complex64).tofile(names[-1])
    stated = {"num_subcarriers": 12, "fft_size": 128, "first_subcarrier": first_bin}
    step = len(signal) // 3
    cut = gfra.read_captures(names, 24, 50, step, num_aps=8, prefix_length=prefixes, **stated)
    np.testing.assert_allclose(cut, arrays["received"], atol=1e-5 * abs(cut).max())

    common = "detect", "r.npz", "--receiver", "robust", *["--decode"] * bool(packets)
    flags = [
        "--window-length=24",
        "--first-sample=50",
        "--fft-size=128",
        f"--prefix-length={prefixes}",
    ]
    flags += [f"--first-subcarrier={first_bin}"] * (first_bin is not None)
    cli(*common, "--out", "grid.npz")
    cli(*common, "--out", "time.npz", *flags, "--captures", *names)
    for name in ("offset", *["payload"] * bool(packets)):
        np.testing.assert_array_equal(np.load("time.npz")[name], np.load("grid.npz")[name])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prefix_length": None}, "needs all of"),
        ({"first_subcarrier": 60}, "pass the edge"),
        ({"fft_size": 8}, "fft_size must be"),
        ({"prefix_length": [12, 9, 9]}, "give window_step"),
        ({"samples_per_symbol": 2}, "not both"),
        ({"num_subcarriers": 7}, "does not divide"),
    ],
)
def test_captures_that_cannot_be_demodulated_are_refused(tmp_path, options, message):
    np.ones(1000, np.complex64).tofile(tmp_path / "a.cf32")
    options = {"num_subcarriers": 12, "fft_size": 128, "prefix_length": 9} | options
    with pytest.raises(gfra.InputError, match=message):
        gfra.read_captures([tmp_path / "a.cf32"], 24, **options)


def test_sigmf_captures_state_the_spacing(cli):
    pytest.importorskip("sigmf")
    cli("simulate", "--out", "r.npz", "--num-windows", 2, *FLAGS, "--scenario.num_antennas=1")
    arrays = {k: v for k, v in np.load("r.npz").items() if k != "subcarrier_spacing_hz"}
    for ap, grid in enumerate(arrays.pop("received")[..., 0].swapaxes(0, 1)):
        ofdm_signal(grid, 128, [9], -12).astype("<c8").tofile(f"ap{ap}.sigmf-data")
        stated = {"core:datatype": "cf32_le", "core:sample_rate": 3.84e6, "core:version": "1.2.0"}
        meta = {"global": stated, "captures": [{"core:sample_start": 0}], "annotations": []}
        Path(f"ap{ap}.sigmf-meta").write_text(json.dumps(meta))
    np.savez("bare.npz", **arrays)
    flags = "--window-length=24", "--fft-size=128", "--prefix-length=9", "--captures"
    command = "detect", "bare.npz", "--out=b.npz", "--receiver=robust", *flags
    command += tuple(f"ap{ap}.sigmf-meta" for ap in range(8))
    cli("detect", "r.npz", "--receiver=robust", "--out=a.npz")
    cli(*command)
    np.testing.assert_allclose(*(np.load(f"{n}.npz")["timing_s"] for n in "ab"), atol=2e-9)
    assert "over fft_size is 30000" in cli(*command, "--subcarrier-spacing-hz=15e3", fails=True)


@pytest.mark.parametrize("waveform", [STATED, {"waveform": Reversed()}], ids=["grid", "own"])
def test_a_site_is_learned_and_kept_with_its_waveform(tmp_path, waveform):
    scenario = CARRIER.replace(num_ues=30, deployment_seed=0, pilot_seed=0, **waveform)
    traffic = scenario.sample(96, split="train").observation
    gfra.fit_site(traffic).save(tmp_path / "site.safetensors")
    site, batch = gfra.Site.load(tmp_path / "site.safetensors"), scenario.sample(16)
    assert wrong(estimate(gfra.SiteReceiver(site), batch), batch) <= 3
    assert gfra.fit_site(traffic[:8], start=site, num_passes=1).num_windows == 104
    with pytest.raises(gfra.InputError, match="another waveform: a single carrier"):
        gfra.SiteReceiver(site)(without_grid(batch.observation))


def test_a_plan_keeps_its_grid_through_a_design(cli):
    cli("simulate", "--plan", "plan.mat", *FLAGS)
    flags = "--num-active=8", "--num-steps=3", "--profile=urban"
    cli("design", "plan.mat", "--out", "grid.npz", *flags)
    scenario = gfra.Scenario(plan="grid.npz", num_active=8)
    assert (scenario.num_subcarriers, scenario.bandwidth_hz) == (24, 720e3)
    other = "--num-subcarriers=6", "--subcarrier-spacing-hz=15e3"
    cli("design", "plan.mat", "--out", "other.npz", *flags, *other)
    assert gfra.Plan.load("other.npz").waveform == gfra.Ofdm(6, 15e3)
    assert abs(np.load("grid.npz")["pilots"] - np.load("other.npz")["pilots"]).max() > 0.01


def test_a_sweep_over_grids_runs_again_from_its_settings(cli):
    flags = "--receivers=robust", "--num-windows=2", "--figures=[]"
    cli("eval", *FLAGS, *flags, "--sweep.num_subcarriers", 6, 24, "--out", "first")
    cli("eval", "first/settings.yaml", "--out", "again")
    first, again = (
        [row["nmse_db"] for row in gfra.load_results(f).rows] for f in ("first", "again")
    )
    assert first == again
    assert first[0] != first[1]


def test_a_network_trains_on_a_grid():
    model = gfra.UnfoldedModel(gfra.Architecture("robust", 2))
    batch = GRID.sample(2)
    model.losses(model.network(batch.observation), batch)["total"].backward()
    gradients = torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])
    assert gradients.isfinite().all()
    assert gradients.count_nonzero() > len(gradients) / 2


def test_an_own_waveform_gives_what_the_built_in_one_does_on_mirrored_samples():
    batch = CARRIER.replace(pilot_length=24, waveform=Reversed()).sample(8, dtype=torch.complex128)
    own = batch.observation
    book = gfra.Codebook(own.codebook.pilots.flip(1), 24)
    mirrored = gfra.Observation(own.received.flip(2), book, own.snr, own.noise_power)
    found, expected = (gfra.Robust()(observation) for observation in (own, mirrored))
    assert torch.equal(found.active, expected.active)
    assert (found.score - expected.score).abs().median() < 0.02 * expected.score.abs().median()
    assert (found.timing - expected.timing).abs().max() < 0.03
    assert wrong(found, batch) <= 3
    assert wrong(estimate("air-bound", batch), batch) <= 2


def test_a_sweep_knows_an_own_waveform_by_what_it_does(tmp_path):
    @dataclass(frozen=True)
    class Renamed(Reversed):
        speed: float = 1.0

        def delayed(self, samples, delay):
            return super().delayed(samples, self.speed * delay)

    def run(waveform):
        scenario = CARRIER.replace(waveform=waveform)
        return gfra.evaluate(
            gfra.Experiment(["evidence"], scenario, num_windows=1, figures=[]), tmp_path
        )

    assert run(Reversed()).rows == run(Renamed()).rows
    with pytest.raises(gfra.InputError, match="waveform"):
        run(Renamed(0.5))


def test_ltes_half_subcarrier_and_nrs_symbol_phases_are_undone(tmp_path):
    grid = np.exp(2j * np.pi * np.random.default_rng(0).random((3, 12)))
    carrier_hz, parts = 3619.215e6, []
    for prefix, symbols in zip((12, 9, 9), grid, strict=True):
        start = sum(map(len, parts)) + prefix
        tones = np.exp(2j * np.pi * np.outer(np.arange(-prefix, 128), np.arange(12) - 8.5) / 128)
        parts.append(tones @ symbols * np.exp(-2j * np.pi * carrier_hz * start / 3.84e6) / 128**0.5)
    np.concatenate(parts).astype(np.complex64).tofile(tmp_path / "a.cf32")
    stated = {"num_subcarriers": 12, "fft_size": 128, "prefix_length": [12, 9, 9]}
    stated |= {"first_subcarrier": -8.5, "phase_compensation_hz": carrier_hz}
    found = gfra.read_captures([tmp_path / "a.cf32"], 36, subcarrier_spacing_hz=30e3, **stated)
    np.testing.assert_allclose(found.ravel(), grid.ravel(), atol=1e-5)
    with pytest.raises(gfra.InputError, match="give subcarrier_spacing_hz"):
        gfra.read_captures([tmp_path / "a.cf32"], 36, **stated)
