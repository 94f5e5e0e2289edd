import json

import numpy as np
import pytest
from helpers import SMALL_FLAGS, may_warn

import gfra_torch as gfra


def save_capture(path, samples, datatype="cf32_le", rate=1e6):
    """Samples [time, antenna], written from the SigMF specification and not through its package."""
    parts = np.stack([samples.real, samples.imag], -1)
    stored = (parts * 2**15).round().astype("<i2") if datatype == "ci16_le" else parts.astype("<f4")
    stored.tofile(path.with_suffix(".sigmf-data"))
    info = {
        "datatype": datatype,
        "num_channels": samples.shape[1],
        "sample_rate": rate,
        "version": "1.2.0",
    }
    meta = {
        "global": {f"core:{k}": v for k, v in info.items()},
        "captures": [{"core:sample_start": 0}],
        "annotations": [],
    }
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return path.with_suffix(".sigmf-meta")


@pytest.mark.parametrize("datatype", ["cf32_le", "ci16_le"])
@pytest.mark.parametrize("antennas", [1, 3])
def test_captures_are_cut_into_windows(tmp_path, datatype, antennas):
    samples = np.random.default_rng(0).uniform(-0.9, 0.9, (2, 50, antennas, 2)) @ [1, 1j]
    paths = [save_capture(tmp_path / f"ap{ap}", samples[ap], datatype) for ap in range(2)]
    found = gfra.read_captures(paths, 8, first_sample=5, window_step=10)
    expected = [samples[:, start : start + 8] for start in (5, 15, 25, 35)]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_detect_gives_the_recordings_result_from_its_captures(cli, tmp_path):
    cli("simulate", "--out", "r.npz", "--num_windows", 3, *SMALL_FLAGS)
    arrays = dict(np.load("r.npz"))
    streams = np.pad(np.concatenate(arrays.pop("received"), 1), ((0, 0), (7, 3), (0, 0)))
    paths = [save_capture(tmp_path / f"ap{ap}", stream) for ap, stream in enumerate(streams)]
    np.savez("site.npz", **arrays)
    cli("detect", "r.npz", "--out", "a.csv")
    cli(
        "detect",
        "site.npz",
        "--captures",
        *paths,
        "--window-length",
        12,
        "--first-sample",
        7,
        "--out",
        "b.csv",
    )
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


def test_captures_that_do_not_fit_are_named(tmp_path):
    ones = np.ones((20, 2)) * 0.5j
    first = save_capture(tmp_path / "a", ones)
    others = {
        "core:num_channels": save_capture(tmp_path / "b", ones[:, :1]),
        "core:sample_rate": save_capture(tmp_path / "c", ones, rate=2e6),
        "0 whole windows": save_capture(tmp_path / "d", ones[:5]),
        "cut short": save_capture(tmp_path / "e", ones),
        "missing": save_capture(tmp_path / "f", ones),
    }
    (tmp_path / "e.sigmf-data").write_bytes(bytes(163))
    (tmp_path / "f.sigmf-data").unlink()
    for message, other in others.items():
        with pytest.raises(gfra.InputError, match=message):
            gfra.read_captures([first, other], 8)
    with pytest.warns(gfra.InputWarning, match="ends after 1 windows"):
        gfra.read_captures([first, save_capture(tmp_path / "g", ones[:9])], 8)


@may_warn("do not fit the model")
def test_the_blocks_of_stated_packets_are_stepped_over(cli, tmp_path):
    cli(
        "simulate",
        "--out",
        "r.npz",
        "--num_windows",
        5,
        "--scenario.deployment_seed=0",
        *SMALL_FLAGS,
    )
    arrays = dict(np.load("r.npz"))
    arrays["gains"] = arrays["gains"][0]
    frames = np.pad(arrays.pop("received"), ((0, 0), (0, 0), (0, 36), (0, 0)), "reflect")
    streams = np.concatenate(frames, 1)
    paths = [save_capture(tmp_path / f"ap{ap}", stream) for ap, stream in enumerate(streams)]
    np.savez("site.npz", **arrays, payload_bits=16, num_symbols=32)
    captures = "site.npz", "--captures", *paths, "--window-length", 12
    cli("detect", "r.npz", "--out", "a.csv")
    cli("detect", *captures, "--out", "b.csv")
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()
    assert "5 windows" in cli("fit", *captures, "--out", "s.safetensors", "--plot", "false")
    assert "20 windows" in cli("detect", *captures, "--window-step", 12, "--out", "c.csv")
