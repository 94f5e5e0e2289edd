"""Headerless files, a file for each antenna, and radios that were tuned apart."""

import json
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL_FLAGS

import gfra_torch as gfra

SAMPLES = np.random.default_rng(0).uniform(-0.9, 0.9, (3, 24, 2, 2)) @ [
    1,
    1j,
]  # [ap, time, antenna]
WINDOWS = SAMPLES.reshape(3, 2, 12, 2).swapaxes(0, 1)


def sigmf(path, samples, frequencies=(None,), rate=1e6):
    samples.astype("<c8").tofile(f"{path}.sigmf-data")
    info = {
        "core:datatype": "cf32_le",
        "core:num_channels": samples.shape[1],
        "core:sample_rate": rate,
    }
    step = len(samples) // len(frequencies)
    captures = [
        {"core:sample_start": place * step} | ({} if hz is None else {"core:frequency": hz})
        for place, hz in enumerate(frequencies)
    ]
    Path(f"{path}.sigmf-meta").write_text(json.dumps({"global": info, "captures": captures}))
    return f"{path}.sigmf-meta"


@pytest.mark.parametrize(
    ("name", "data", "expected"),
    [
        ("a.cf32", struct.pack("<4f", 0.5, -2, 0, 1), [0.5 - 2j, 1j]),
        ("a.CFILE", struct.pack("<4f", 0.5, -2, 0, 1), [0.5 - 2j, 1j]),
        ("a.sc16", struct.pack("<4h", 16384, -32768, 0, 8192), [0.5 - 1j, 0.25j]),
        ("a.cs8", struct.pack("4b", 64, -128, 0, 32), [0.5 - 1j, 0.25j]),
        ("a.cu8", bytes([255, 0, 127, 128]), [127.5 / 128 * (1 - 1j), (-1 + 1j) / 256]),
    ],
)
def test_each_type_is_read_by_its_suffix_without_sigmf(tmp_path, monkeypatch, name, data, expected):
    monkeypatch.setitem(sys.modules, "sigmf.sigmffile", None)
    (tmp_path / name).write_bytes(data)
    assert gfra.read_captures([tmp_path / name], 2).ravel().tolist() == expected


def test_antennas_may_be_interleaved_or_have_a_file_each(tmp_path):
    whole = [tmp_path / f"ap{ap}.dat" for ap in range(3)]
    split = [tmp_path / f"ap{ap}-{antenna}.cf32" for ap in range(3) for antenna in range(2)]
    single = SAMPLES.swapaxes(1, 2).reshape(6, 24)
    for path, samples in (*zip(whole, SAMPLES, strict=True), *zip(split, single, strict=True)):
        samples.astype("<c8").tofile(path)
    for found in (
        gfra.read_captures(whole, 12, sample_type="cf32", num_antennas=2),
        gfra.read_captures(split, 12, num_aps=3),
        gfra.read_captures(split, 12, num_aps=3, num_antennas=2),
    ):
        np.testing.assert_allclose(found, WINDOWS, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "size", "options", "message"),
    [
        ("a.cf32", 100, {}, "100 bytes, which is no whole number of cf32"),
        ("a.cs16", 100, {"num_antennas": 2}, "of 2 antenna"),
        ("a.bin", 96, {}, "give sample_type"),
        ("a.cu8", 96, {"sample_type": "cs8"}, "says cu8"),
        ("a.bin", 96, {"sample_type": "cf23"}, "did you mean 'cf32'"),
        ("a.cu8", 96, {"num_aps": 2}, "among 2 APs"),
    ],
)
def test_a_file_that_does_not_fit_is_named(tmp_path, name, size, options, message):
    (tmp_path / name).write_bytes(bytes(size))
    with pytest.raises(gfra.InputError, match=message):
        gfra.read_captures([tmp_path / name], 4, **options)


def test_detect_and_fit_share_the_files_among_the_aps_that_they_know_of(cli):
    pytest.importorskip("sigmf")
    cli("simulate", "--out", "r.npz", "--scenario.deployment_seed=0", *SMALL_FLAGS)
    arrays = dict(np.load("r.npz"))
    streams = np.concatenate(arrays.pop("received"), 1)
    np.savez("site.npz", **arrays)
    np.savez("pilots.npz", pilots=arrays["pilots"])
    for ap, stream in enumerate(streams):
        for antenna in range(2):
            sigmf(f"ap{ap}-{antenna}", stream[:, antenna, None])
            stream[:, antenna].tofile(f"ap{ap}-{antenna}.cf32")
        named = [{"name": f"ap{ap}-{antenna}"} for antenna in range(2)]
        Path(f"ap{ap}.sigmf-collection").write_text(
            json.dumps({"collection": {"core:streams": named}})
        )
    with pytest.warns(gfra.InputWarning, match="taken as 10 APs"):
        gfra.read_captures(sorted(Path().glob("*.sigmf-collection")), 12)
    cli("detect", "r.npz", "--out", "a.csv")
    for pattern in ("*.sigmf-collection", "*.cf32"):
        captures = "--captures", *sorted(Path().glob(pattern)), "--window-length", 12
        cli("detect", "site.npz", *captures, "--out", "b.csv")
        assert Path("a.csv").read_text() == Path("b.csv").read_text()
    fit = (
        "fit",
        "pilots.npz",
        *captures,
        "--num-aps",
        5,
        "--num-passes",
        3,
        "--out",
        "s.safetensors",
    )
    assert "Site(5 APs" in cli(*fit)
    assert "16 windows" in cli(
        "detect", "pilots.npz", *captures, "--site", "s.safetensors", "--out", "c.csv"
    )


@pytest.mark.parametrize(("ratio", "offset_hz"), [(1, 5e3), (4, -3e5)])
def test_a_radio_that_was_tuned_a_little_apart_is_shifted(tmp_path, ratio, offset_hz):
    pytest.importorskip("sigmf")
    samples = np.random.default_rng(0).normal(size=(400, 2, 2)) @ [1, 1j]
    # It is retuned half-way. A radio that is tuned higher sees the signal lower.
    seen = samples * np.exp(-2j * np.pi * offset_hz / 1e6 * np.r_[[0] * 200, 200:400])[:, None]
    paths = [
        sigmf(tmp_path / "ap0", samples, [2.4e9]),
        sigmf(tmp_path / "ap1", seen, [2.4e9, 2.4e9 + offset_hz]),
    ]
    with pytest.warns(gfra.InputWarning, match=r"ap1\.sigmf-meta: shifted"):
        found = gfra.read_captures(paths, 10, samples_per_symbol=ratio)
    np.testing.assert_allclose(found[:, 1], found[:, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("other", "ratio", "message"),
    [
        ({"frequencies": [2.4001e9]}, 1, "ap2.sigmf-meta has core:frequency 2400100000"),
        ({"frequencies": [2.4004e9]}, 4, "whole band"),
        ({"rate": 2e6}, 1, "2000000 in .*ap2"),
    ],
)
def test_a_radio_on_another_band_or_rate_is_named(tmp_path, other, ratio, message):
    pytest.importorskip("sigmf")
    usual = {"frequencies": [2.4e9]}
    paths = [
        sigmf(tmp_path / f"ap{ap}", SAMPLES[ap], **usual | (other if ap == 2 else {}))
        for ap in range(3)
    ]
    with pytest.raises(gfra.InputError, match=message):
        gfra.read_captures(paths, 2, samples_per_symbol=ratio)


@pytest.mark.parametrize("suffix", ["gz", "xz", "zip"])
def test_a_compressed_archive_reads_as_the_plain_one(tmp_path, suffix):
    sigmf = pytest.importorskip("sigmf")
    samples = np.arange(96, dtype=np.float32).view(np.complex64)
    samples.tofile(tmp_path / "r.sigmf-data")
    meta = sigmf.SigMFFile(
        data_file=tmp_path / "r.sigmf-data", global_info={"core:datatype": "cf32_le"}
    )
    meta.add_capture(0)
    meta.archive(path := tmp_path / f"z.sigmf.{suffix}")
    np.testing.assert_array_equal(gfra.read_captures([path], 24).ravel(), samples)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(gfra.InputError, match="damaged"):
        gfra.read_captures([path], 24)
    with pytest.raises(gfra.InputError, match="is compressed"):
        gfra.read_captures([path.rename(tmp_path / f"a.cf32.{suffix}")], 24, sample_type="cf32")
