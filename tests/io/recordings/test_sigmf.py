"""SigMF's finer points, on files that are written here from its specification."""

import json
import tarfile
import warnings

import numpy as np
import oracles
import pytest
from helpers import gaussian, relative_error
from scipy.io import loadmat
from scipy.signal import resample

import gfra_torch as gfra

RAMP = np.arange(64) + 0j
START = "2026-01-01T00:00:00"


def save(folder, name, pieces, segments=({},), **more):
    """`pieces` are samples, or bytes that are none."""
    data = (p if isinstance(p, bytes) else p.astype("<c8").tobytes() for p in pieces)
    (folder / f"{name}.sigmf-data").write_bytes(b"".join(data))

    def core(values):
        return {f"core:{key}": value for key, value in values.items()}

    meta = {
        "global": core({"datatype": "cf32_le", "sample_rate": 1e6, "version": "1.2.0"} | more),
        "captures": [core({"sample_start": 0} | segment) for segment in segments],
        "annotations": [],
    }
    (folder / f"{name}.sigmf-meta").write_text(json.dumps(meta))
    return folder / f"{name}.sigmf-meta"


def firsts(*arguments, **options):
    """[window, ap]: each window's first sample."""
    return gfra.read_captures(*arguments, **options)[:, :, 0, 0].real.tolist()


def test_header_and_trailing_bytes_are_no_samples(tmp_path):
    segments = [{"header_bytes": 5}, {"sample_start": 20.0, "header_bytes": 3}]
    pieces = [b"hello", RAMP[:20], b"abc", RAMP[20:], b"the end"]
    path = save(tmp_path, "a", pieces, segments, trailing_bytes=7)
    assert np.array_equal(gfra.read_captures([path], 8).ravel(), RAMP)


@pytest.mark.parametrize(
    "stamps",
    [
        [{"global_index": 0}, {"global_index": 26}],
        [{"datetime": f"{START}.000000Z"}, {"datetime": f"{START}.000026Z"}],
    ],
)
def test_a_gap_at_one_ap_drops_its_windows_and_shifts_none(tmp_path, stamps):
    segments = [stamps[0], stamps[1] | {"sample_start": 20}]
    paths = [save(tmp_path, "a", [RAMP]), save(tmp_path, "b", [RAMP[:20], RAMP[26:]], segments)]
    with pytest.warns(gfra.InputWarning, match="2 windows are left out"):
        assert firsts(paths, 8) == [[n, n] for n in (0, 8, 32, 40, 48, 56)]
        assert gfra.read_captures(paths, 8, with_numbers=True)[1].tolist() == [0, 1, 4, 5, 6, 7]


@pytest.mark.filterwarnings("ignore:3 windows are left out")
@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_detections_keep_their_time_across_a_gap(cli, tmp_path, suffix):
    """UE n sends in window n, and the radio drops windows 2 to 4."""
    pilots = np.exp(2j * np.pi * np.random.default_rng(0).random((8, 16)))
    samples = 10 * pilots + gaussian(np.random.default_rng(1), 8, 16)
    segments = [{"global_index": 0}, {"sample_start": 32, "global_index": 80}]
    capture = save(tmp_path, "a", [samples[:2], samples[5:]], segments)
    np.savez("site.npz", pilots=pilots, gains=np.full((1, 8), 100.0), noise_power=1.0)
    np.savez("truth.npz", active=np.eye(8))
    words = "site.npz", "--captures", capture, "--window-length=16", "--receiver=evidence"
    printed = cli("detect", *words, "--backend=torch", "--truth=truth.npz", f"--out=found.{suffix}")
    if suffix == "csv":
        windows, ues = np.loadtxt("found.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    else:
        found = np.load("found.npz") if suffix == "npz" else loadmat("found.mat")
        rows, ues = found["active"].nonzero()
        windows = found["window"].ravel()[rows]
    assert windows.tolist() == ues.tolist() == [0, 1, 5, 6, 7]
    assert printed.splitlines()[-2].split()[1].startswith("<")  # no miss


def test_captures_are_lined_up_by_their_start_times(tmp_path):
    early = save(tmp_path, "a", [RAMP], [{"datetime": f"{START}.000000000Z"}])
    late = save(tmp_path, "b", [RAMP[3:]], [{"datetime": f"{START}.000003000Z"}])
    with pytest.warns(gfra.InputWarning, match="3 samples apart"):
        assert firsts([early, late], 8, first_sample=3, num_windows=2) == [[3, 3], [11, 11]]
    assert firsts([early, late], 8, num_windows=1, ignore_times=True) == [[0, 3]]
    late = save(tmp_path, "b", [RAMP[3:]], [{"datetime": f"{START}.000003000Z"}], sample_rate=None)
    with pytest.warns(gfra.InputWarning, match="3 samples apart"):  # at the other's rate
        assert firsts([early, late], 8, first_sample=3, num_windows=1) == [[3, 3]]


def test_each_ap_gets_its_own_samples_from_a_glob_an_archive_or_a_collection(tmp_path):
    numbers = list(range(1, 13))
    paths = [save(tmp_path, f"ap{n}", [np.full(8, n)]) for n in numbers]
    with pytest.warns(gfra.InputWarning, match="shell's order"):
        assert firsts(sorted(paths), 8) == [numbers]
    assert firsts(sorted(paths), 8, keep_order=True)[0][:3] == [1, 10, 11]
    with tarfile.open(tmp_path / "all.sigmf", "w") as archive:
        for file in sorted(tmp_path.glob("ap*")):
            archive.add(file, f"{file.stem}/{file.name}")
    streams = [{"name": f"ap{n}", "hash": ""} for n in (3, 1)]
    collection = tmp_path / "two.sigmf-collection"
    collection.write_text(json.dumps({"collection": {"core:streams": streams}}))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert firsts([tmp_path / "all.sigmf"], 8) == [numbers]
        assert firsts([collection], 8) == [[3, 1]]
        assert firsts(paths[::-1], 8) == [numbers[::-1]]
    with pytest.raises(gfra.InputError, match="twice"):
        firsts([paths[0], paths[0].with_suffix(".sigmf-data")], 8)


@pytest.mark.parametrize("ratio", [2, 2.5, 4, 3.141])
def test_the_matched_filter_gives_back_the_symbols(tmp_path, ratio):
    symbols = np.random.default_rng(0).choice([1, -1, 1j, -1j], 880)
    shaped = np.convolve(np.kron(symbols, np.eye(16)[0]), 4 * oracles.root_pulse(0.35, 16))
    samples = resample(shaped[:16_000], round(1000 * ratio))
    path, first = save(tmp_path, "a", [samples], sample_rate=ratio * 1e5), 64 * ratio
    for rate in ({"samples_per_symbol": ratio}, {"symbol_rate_hz": 1e5}):
        found = gfra.read_captures([path], 24, first, num_windows=36, roll_off=0.35, **rate)
        assert relative_error(found.ravel(), symbols[:864]) < 0.005


def test_detect_and_fit_take_oversampled_captures(cli, tmp_path):
    scenario = gfra.Scenario(
        num_aps=3, num_antennas=1, num_ues=12, num_active=2, area_side_m=200, deployment_seed=0
    )
    batch = scenario.sample(24)
    book, streams = (
        batch.observation.codebook,
        batch.observation.received.transpose(0, 1).flatten(1),
    )
    pulse = 2 * oracles.root_pulse(0.25, 4)
    paths = [
        save(tmp_path, f"ap{ap}", [np.convolve(np.kron(stream, np.eye(4)[0]), pulse)])
        for ap, stream in enumerate(streams.numpy())
    ]
    gains = batch.observation.snr[0] / book.pilot_energy
    np.savez("r.npz", pilots=book.pilots, gains=gains, noise_power=1)
    flags = "--window-length 24 --samples-per-symbol 4 --first-sample 256 --num-windows 24"
    cli("detect", "r.npz", "--captures", *paths, *flags.split(), "--out", "found.npz")
    assert np.array_equal(np.load("found.npz")["offset"], batch.truth.offset)
    words = "--num-passes 1 --plot false --out site.safetensors"
    assert "24 windows" in cli("fit", "r.npz", "--captures", *paths, *flags.split(), *words.split())
