import csv
import json

import numpy as np
import pytest
from helpers import may_warn, needs_codes
from oracles import prach_signal

import gfra_torch as gfra

CELL = gfra.PrachCell("A1", 30e3, 3, 23)
FLAGS = "--format A1 --subcarrier-spacing-hz 30e3 --root-index 3 --cyclic-shift 23"
RATE_HZ, CENTRE_HZ = 6.25e6, 4e5
# Two occasions in every 0.25 ms, which is no whole number of samples.
WHERE = "--centre-hz 4e5 --first-sample 100 600 --period-s 2.5e-4"
SENT = {(1, 12): (0.5, 2.6), (2, 63): (1.3, 0.0), (2, 0): (3.1, 3.9), (7, 40): (2.1, 1.0)}


def streams():
    """[ap, sample, antenna]. The delays in `SENT` are in µs, at each AP."""
    random = np.random.default_rng(0)
    samples = random.normal(size=(2, 6250, 2, 2)) @ [1, 1j]
    for (occasion, preamble), delays_us in SENT.items():
        start, late = divmod(1562.5 * (occasion // 2) + (100, 600)[occasion % 2], 1)
        for ap, delay_us in enumerate(delays_us):
            delay_s = 1e-6 * delay_us + late / RATE_HZ
            signal = prach_signal(CELL, preamble, RATE_HZ, delay_s, centre_hz=CENTRE_HZ)
            gains = 3 * np.exp(2j * np.pi * random.random(2))
            samples[ap, int(start) : int(start) + len(signal)] += signal[:, None] * gains
    return samples.astype(np.complex64)


def found(path):
    with path.open() as stream:
        rows = list(csv.DictReader(stream))
    return {(int(r["occasion"]), int(r["preamble"]), int(r["ap"])): r for r in rows}


@pytest.fixture
def raw(cli):
    for ap, samples in enumerate(streams()):
        samples.tofile(f"ap{ap}.cf32")
    return ["prach", "ap0.cf32", "ap1.cf32", "--num-antennas=2", *FLAGS.split(), *WHERE.split()]


def test_it_finds_each_preamble_with_its_timing_advance_at_each_ap(cli, raw, tmp_path):
    said = cli(*raw, "--sample-rate-hz", RATE_HZ, "--out", "found.csv", "--plot")
    assert "4 preamble(s) in 8 occasion(s)" in said
    assert (tmp_path / "found.png").exists()
    rows = found(tmp_path / "found.csv")
    assert set(rows) == {(*key, ap) for key in SENT for ap in (0, 1)}
    for (occasion, preamble, ap), row in rows.items():
        delay_us = SENT[occasion, preamble][ap]
        assert float(row["delay_us"]) == pytest.approx(delay_us, abs=0.02)
        assert int(row["timing_advance"]) == round(delay_us / 0.2604)
    printed = cli(*raw, "--sample-rate-hz", RATE_HZ, "--uplink-spacing-hz", 15e3).splitlines()
    assert [printed[2].split()[place] for place in (0, 2, 4, 6)] == ["1", "12", "1", "5"]


@may_warn("are left out where")
def test_sigmf_states_its_rate_and_occasions_keep_their_numbers_over_a_gap(cli, tmp_path):
    pytest.importorskip("sigmf")
    np.delete(streams()[0], np.s_[1600:3000], 0).tofile("ap.sigmf-data")
    meta = {
        "global": {"core:datatype": "cf32_le", "core:sample_rate": RATE_HZ, "core:num_channels": 2},
        "captures": [
            {"core:sample_start": start, "core:global_index": index}
            for start, index in ((0, 0), (1600, 3000))
        ],
    }
    (tmp_path / "ap.sigmf-meta").write_text(json.dumps(meta))
    words = "prach", "--captures", "ap.sigmf-meta", *FLAGS.split(), *WHERE.split()
    assert "in 6 occasion(s)" in cli(*words, "--out", "found.csv")
    assert set(found(tmp_path / "found.csv")) == {(1, 12, 0), (7, 40, 0)}
    assert "captures state 6250000" in cli(*words, "--sample-rate-hz", 7e6, fails=True)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("", "give sample_rate_hz"),
        ("--sample-rate-hz 4.5e6", "too narrow"),
        ("--sample-rate-hz 6.25e6 --first-sample 6000", "too short"),
        ("--sample-rate-hz 6.25e6 --num-occasions 9", "hold 8 whole occasions"),
        ("--sample-rate-hz 6.25e6 --first-sample 0 100", "do not overlap"),
        ("--sample-rate-hz 6.25e6 --plot --plot-occasion 8", "plot_occasion 8"),
        ("--sample-rate-hz 6.25e6 --restricted-set type-b", "restricted_set type-b"),
    ],
)
def test_bad_input_gets_one_clear_line(cli, raw, more, message):
    assert message in cli(*raw, *more.split(), "--out", "found.csv", fails=True)


def test_a_nan_is_placed_and_leaves_no_output(cli, raw):
    samples = streams()[1]
    samples[3300] = np.nan
    samples.tofile("ap1.cf32")
    words = *raw, "--sample-rate-hz", RATE_HZ, "--out", "found.csv"
    assert "occasion at sample 3225" in cli(*words, fails=True)


@needs_codes
def test_eval_prach_writes_its_table_and_the_settings_that_repeat_it(cli, tmp_path):
    assert "six senders" in cli("eval", "prach", "--cells", "0", "--num-occasions", 4)
    (usual,) = tmp_path.glob("results/prach-*")
    cli("eval", usual / "settings.yaml", "--out", "again")
    first, second = (folder / "prach.csv" for folder in (usual, tmp_path / "again"))
    assert first.read_text() == second.read_text()
