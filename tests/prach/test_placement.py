import csv
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import gaussian, may_warn, outside_data
from oracles import prach_signal

import gfra_torch as gfra

pytestmark = pytest.mark.usefixtures("cli")
SHORT = {"subcarrier_spacing_hz": 30e3, "zero_correlation_zone": 12}


def find(cell, samples, **settings):
    """The rows, and all warnings in one text."""
    np.asarray(samples, np.complex64).tofile("x.cf32")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = gfra.PrachFinder(cell, **settings)("x.cf32")
    return rows, " ".join(str(each.message) for each in caught)


def capture(cell, rate_hz, size, bursts, snr_db=15, seed=0):
    """Bursts are (preamble, start in samples, centre in Hz)."""
    samples = gaussian(np.random.default_rng(seed), size)
    for preamble, start, centre_hz in bursts:
        signal = prach_signal(cell, preamble, rate_hz, start % 1 / rate_hz, 200, centre_hz)
        signal = signal * (10 ** (snr_db / 10) / rate_hz / cell.sample_s) ** 0.5
        samples[int(start) :][: len(signal)] += signal[: size - int(start)]
    return samples


@pytest.mark.parametrize("row", range(10))
def test_the_toolboxs_occasions_come_out_right(row):
    data = {k: v[row] for k, v in np.load(outside_data("nr_prach_occasions.npz")).items()}
    samples, start_s, preamble, index = map(
        data.pop, ("samples", "start_s", "preamble", "frequency_index")
    )
    data["duplex"] = str(data["duplex"])
    cell = gfra.PrachConfiguration(**data, fdm=4, timing_advance_offset_s=0)
    whole = np.pad(samples, (round(start_s * 30.72e6), 30720))
    for rows, said in (
        find(cell, whole, sample_rate_hz=30.72e6),
        find(cell, samples, sample_rate_hz=30.72e6, first_sample=-start_s * 30.72e6),
    ):
        assert [(r.preamble, r.frequency_index, r.frame) for r in rows] == [(preamble, index, 0)]
        assert abs(rows[0].delay_us) < 0.01 and not said


def test_the_flawed_lte_captures_hold_preamble_0_and_nothing():
    data, cell = np.load(outside_data("lte_prach_flawed.npz")), gfra.PrachCell(cyclic_shift=119)
    settings = {"sample_rate_hz": 30.72e6, "period_s": 0.01}
    rows, said = find(cell, data["image"] @ [1, 1j], first_sample=14410, **settings)
    assert [row.preamble for row in rows] == [0] and "image" in said and "would fit" not in said
    rows, said = find(cell, data["burst_edge"] @ [1, 1j], **settings)
    assert not rows and "interference" in said and "would fit" not in said
    (row,), _ = find(cell, data["image"] @ [1, 1j], sample_rate_hz=30.72e6, search=True)
    assert row.preamble == 0 and row.sample == pytest.approx(14410, abs=100)


@pytest.mark.parametrize(("duplex", "count"), [("fdd", 256), ("tdd", 263)])
def test_every_index_has_occasions_that_do_not_overlap(duplex, count):
    for index in range(count):
        is_long = index < (87 if duplex == "fdd" else 67) or index > 255
        for spacing_hz in [None] if is_long else [15e3, 30e3]:
            cell = gfra.PrachConfiguration(
                index, duplex, 51, 30e3, subcarrier_spacing_hz=spacing_hz, cyclic_shift=13
            )
            own = cell.occasions()
            ends = [o.start_s + gfra.PrachCell(o.format, spacing_hz, 0, 13).duration_s for o in own]
            assert all(end < o.start_s + 1e-12 for end, o in zip(ends, own[1:], strict=False))
            assert len({o.ra_rnti for o in own}) == len(own) > 0
    with pytest.raises(gfra.InputError, match="configuration_index"):
        gfra.PrachConfiguration(count, duplex, 51, 30e3, cyclic_shift=13)


def test_times_and_names_worked_out_by_hand():
    def laid_out(index, duplex, **settings):
        cell = gfra.PrachConfiguration(index, duplex, 106, 15e3, cyclic_shift=13, **settings)
        return [(*o[:6], round(o.start_s * 30.72e6, 6) + 400) for o in cell.occasions()]

    assert laid_out(38, "tdd") == [(1, 6, 7, 0, 92, "2", 307200 + 6 * 30720 + 15360)]
    mixed = laid_out(110, "fdd", subcarrier_spacing_hz=15e3)
    assert [each[5] for each in mixed] == ["A1"] * 6 + ["B1"]
    # The first and the fourth cover the start of a half subframe.
    starts = [16, 4400, 8784, 13168 + 16, 17568, 21952, 26336]
    assert [each[6] - 4 * 30720 for each in mixed] == starts
    second = laid_out(159, "tdd", subcarrier_spacing_hz=30e3, fdm=2)[1]
    assert second == (0, 19, 0, 1, 1 + 14 * 19 + 14 * 80, "B4", 9 * 30720 + 15360 + 16)
    cell = gfra.PrachConfiguration(0, "fdd", 6, 15e3, cyclic_shift=13)
    assert cell.centres_hz == [-7500]


@may_warn("I/Q image was left out")
def test_the_command_names_each_detection_over_a_wrap_of_the_frames(cli):
    flags = (
        "--sample-rate-hz 11.52e6 --configuration-index 211 --duplex tdd --carrier-rbs 24 --fdm 2 "
        "--uplink-spacing-hz 30e3 --subcarrier-spacing-hz 30e3 --zero-correlation-zone 12 "
        "--first-frame 1023 --first-sample 100 --centre-hz 6e4 x.cf32 --out o.csv --plot"
    )
    cell = gfra.PrachConfiguration(211, "tdd", 24, 30e3, fdm=2, **SHORT)
    chosen = [cell.occasions(3, 1023)[place] for place in (0, 11, 14)]
    samples = gaussian(np.random.default_rng(0), 350_000)
    for preamble, each in enumerate(chosen):
        own = gfra.PrachCell(each.format, **SHORT)
        start = 100 + (each.start_s - 10.23 + 1e-6) * 11.52e6
        burst = capture(own, 11.52e6, len(samples), [(preamble, start, each.centre_hz + 6e4)], 25)
        # Its image falls into the other occasion in frequency.
        carrier = np.exp(2j * np.pi * 6e4 / 11.52e6 * np.arange(len(samples)))
        samples += burst + 0.05 * (burst / carrier).conj() * carrier
    samples.astype(np.complex64).tofile("x.cf32")
    assert "3 preamble(s) in 24 occasion(s)" in cli("prach", *flags.split())
    with Path("o.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert [each.format for each in chosen] == ["A1", "B1", "A1"]
    names = "frame", "slot", "symbol", "frequency_index", "ra_rnti"
    assert [tuple(int(row[name]) for name in names) for row in rows] == [o[:5] for o in chosen]
    assert [float(row["delay_us"]) for row in rows] == pytest.approx([1] * 3, abs=0.02)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--format 0", "means format B4"),
        ("--subcarrier-spacing-hz 120e3", "FR2"),
        ("--frequency-range FR2", "FR2"),
        ("--restricted-set type-a", "restricted_set"),
        ("--fdm 4 --frequency-start 4", "carrier_rbs is 51"),
        ("--fdm 3", "fdm must be"),
        ("--period-s 0.01", "period_s has no effect"),
        ("--search --first-sample 5", "first_sample has no effect"),
        ("--configuration-index 0", "needs a subcarrier_spacing_hz of 1250"),
        ("--configuration-index null", "no effect without configuration_index"),
        ("--carrier-rbs null", "needs carrier_rbs"),
        ("--num-preambles 65", "num_preambles"),
    ],
)
def test_settings_that_cannot_hold_are_refused_by_name(cli, flags, message):
    np.zeros(9, np.complex64).tofile("x.cf32")
    usual = (
        "x.cf32 --sample-rate-hz 30.72e6 --configuration-index 159 --duplex tdd --carrier-rbs 51 "
        "--uplink-spacing-hz 30e3 --subcarrier-spacing-hz 30e3 --zero-correlation-zone 12"
    )
    assert message in cli("prach", *usual.split(), *flags.split(), fails=True)


CELLS = {
    "0": (gfra.PrachCell("0", None, 1, 119), 3.84e6),
    "lte-2": (gfra.PrachCell("lte-2", None, 22, 46), 2.5e6),
    "A1": (gfra.PrachCell("A1", 15e3, 7, 13), 7.68e6),
    "B4": (gfra.PrachCell("B4", 30e3, 3, 23), 15.36e6),
}


@pytest.mark.parametrize("name", CELLS)
def test_a_wrong_place_gets_the_shift_that_fits_and_the_right_one_no_warning(name):
    cell, rate_hz = CELLS[name]
    spacing_hz, span = cell.subcarrier_spacing_hz, int(cell.duration_s * rate_hz)
    settings = {"sample_rate_hz": rate_hz, "first_sample": 3 * span, "period_s": 1.0}

    def said(late, higher, snr_db=15):
        burst = 10, 3 * span + late, higher * spacing_hz
        return find(cell, capture(cell, rate_hz, 9 * span, [burst], snr_db), **settings)[1]

    zone = cell.zone * cell.sample_s * rate_hz
    assert not any(said(late, 0, db) for late in (0, 0.7 * zone) for db in (-5, 20, 50))
    for late in (-13e-6 * rate_hz, 0.3 * span, -0.6 * span, 3.1 * span):
        text = said(late, 0)
        shift = float(re.search(r"first_sample by (\S+)", text)[1])
        assert shift == pytest.approx(late, abs=3 * cell.sample_s * rate_hz)
        assert "centre_hz" not in text
    for higher in (1, -12, cell.length // 4, cell.length + 5):
        if (higher + cell.length / 2) * spacing_hz < rate_hz / 2:
            text = said(0, higher)
            assert f"centre_hz by {higher * spacing_hz:+.10g} " in text
            assert "first_sample" not in text


@pytest.mark.parametrize("name", CELLS)
def test_a_search_finds_bursts_with_no_frame_timing(name):
    cell, rate_hz = CELLS[name]
    span = cell.duration_s * rate_hz
    bursts = [(40, 0.21 * span, 0), (3, 2.73 * span, 0), (63, 4.0 * span, 0), (0, 9.4 * span, 0)]
    samples = capture(cell, rate_hz, int(11 * span), bursts, 5) + 2
    rows, said = find(cell, samples, sample_rate_hz=rate_hz, search=True)
    assert [row.preamble for row in rows] == [40, 3, 63, 0] and "would fit" not in said
    assert [row.sample for row in rows] == pytest.approx([each[1] for each in bursts], abs=2)
    assert not find(cell, capture(cell, rate_hz, 20_000, []), sample_rate_hz=rate_hz, search=True)[
        0
    ]


def test_a_dump_of_two_antennas_and_two_frequencies_is_read_and_named():
    cell = gfra.PrachConfiguration(159, "tdd", 51, 30e3, fdm=2, **SHORT)
    dump = gaussian(np.random.default_rng(0), 3, 12, 2, 144, 2)
    dump[2, :, 1, 2:141] += cell.cell.preambles()[33, :, None].numpy()
    (row,), said = find(cell, dump, subcarriers_per_symbol=288, num_antennas=2)
    assert (row.preamble, row.frame, row.frequency_index, row.timing_advance) == (33, 2, 1, 0)
    assert not said
    for size, message in ((290, "give first_subcarrier"), (278, "no whole number of occasions")):
        with pytest.raises(gfra.InputError, match=message):
            find(cell, dump, subcarriers_per_symbol=size, num_antennas=2)


@pytest.mark.parametrize(
    ("name", "prefix", "count"), [("lte-1", 21024, 1), ("lte-2", 6240, 2), ("LTE-3", 21024, 2)]
)
def test_ltes_formats_have_their_lengths(name, prefix, count):
    layout = gfra.PrachCell(name, cyclic_shift=13).layout(30.72e6)
    assert (layout.prefix, layout.span) == (prefix, prefix + count * 24576)
