import numpy as np
import pytest
import scipy.io
from helpers import campus
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import gfra_torch as gfra
from gfra_torch.io.tables.gain_table import read_gain_table

CLEAN = np.array([[-101.5, -88.25, np.nan], [-120.0, np.nan, -95.75], [-77.5, -131.0, -110.5]])


def decibels(table):
    return np.where(table.gains > 0, 10 * np.log10(table.gains + 1e-300), np.nan)


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return decibels(read_gain_table(path, **options))

    return run


@settings(max_examples=300)
@given(
    seed=st.integers(0, 99),
    shape=st.tuples(st.integers(2, 12), st.integers(3, 6)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " .", " ,", ",,"]),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    blank=st.sampled_from(["", "NaN", "#N/A", "-inf", "-999"]),
    labels=st.sampled_from([None, "text", "numbers"]),
    title=st.sampled_from(["", "Mätning på campus", "# exported 2026", "Run 7"]),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_every_way_of_saving_a_table_reads_the_same(
    read, seed, shape, marks, encoding, newline, blank, labels, title, flags
):
    header, quoted, gaps, trailing = flags
    separator, decimal = marks
    # Split at its space, this title is a label and a number: a row that was cut short.
    assume((title, separator, labels, header) != ("Run 7", " ", "text", False))
    random = np.random.default_rng(seed)
    table = random.uniform(-140, -60, shape).round(2)
    table[1:][random.random((shape[0] - 1, shape[1])) < 0.2] = np.nan
    table[:, 0] = np.nan_to_num(table[:, 0], nan=-99.5)
    blank = blank or ("NaN" if separator == " " else "")
    rows = [
        [blank if np.isnan(v) else f"{v:.2f}".replace(".", decimal) for v in row] for row in table
    ]
    names = [f"Gård{ap}" for ap in range(shape[1])]
    if labels:
        rows = [[f"p{i}" if labels == "text" else str(i + 1), *row] for i, row in enumerate(rows)]
        names.insert(0, "position")
    rows = [names, *rows] if header else rows
    if quoted or separator == decimal:
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    lines = [separator.join(row) + separator * trailing for row in rows]
    if gaps:
        lines[1:1] = ["", separator * shape[1]]
    text = newline.join([title, *lines, ""] if title else lines)
    np.testing.assert_allclose(read(text.encode(encoding)), table)


@given(st.text('0123456789-.,; \n"ap#e\t', max_size=60))
@settings(max_examples=400)
def test_any_text_gives_a_table_or_a_clear_error(read, text):
    try:
        table = read(text)
    except gfra.InputError as error:
        assert "table.csv" in str(error)
    else:
        assert np.nanmax(table) < 0


@pytest.mark.parametrize(
    "text",
    [
        ",0,1,2\n0,-101.5,-88.25,\n1,-120,,-95.75\n2,-77.5,-131,-110.5\n",
        '"a","b","c"\n"1",-101.5,-88.25,NA\n"2",-120,NA,-95.75\n"3",-77.5,-131,-110.5\n',
        "sep=;\na;b;c\n\u2212101,5;\u221288,25;\n\u2212120;;\u221295,75\n\u221277,5;\u2212131;\u2212110,5",
        "Survey,,,\n,,,\n,a,b,c\n,dB,dB,dB\n,-101.5,-88.25,\n,-120,,-95.75\n,-77.5,-131,-110.5\n",
        "# a b c\n -1.015e+02  -8.825e+01  nan\n -1.2e2  nan  -95.75\n -77.5  -131  -110.5\n",
        "Exported,2026\nue,a,b,c\n,-,-,-\nx, -101.5 dB, -88.25 dB,\n"
        "y, -120 dB,, -95.75 dB\nz, -77.5, -131, -110.5",
    ],
    ids=["pandas", "R", "typeset", "spreadsheet margins", "numpy", "typed"],
)
def test_tables_as_programs_write_them(read, text):
    np.testing.assert_allclose(read(text), CLEAN)


def test_a_position_without_links_is_kept(read):
    found = read("ue,a,b\np0,,\np1,-90,-100\np2,,\n")
    assert np.isnan(found).all(1).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,a,b\n-50,-60,-90,-100\n-70,-80,-91,-101", "column x looks like a coordinate"),
        ("a,b,Longitude (deg)\n-90,-100,-111.8\n-91,-101,-111.9", "column Longitude"),
        ("ue_x [m],a\n-50,-90\n-70,-91", "looks like a coordinate"),
        ("12.5,40,-90,-100\n17,45,-91,-101", "column 1 looks like a coordinate"),
        ("".join(f"-111.8{i * i % 7},-{90 + i * i}\n" for i in range(9)), "less than 1 dB"),
        ("".join(f"-{50 + 5 * (i % 4)},-{90 + i * i}\n" for i in range(12)), "equal steps"),
        ("a,b\n-90,-100\n-91,oops\n-92,-102", "line 3, column b: expected a number"),
        ("a,b,c\n-90,-100,-80\n-91,-101\n-92,-102,-82", "line 3: expected 3 cells"),
        ("a,b,c\n-90,-100\n-91,-101,-81\n-92,-102,-82", "line 2: expected 3 cells"),
        ("a;b\n-90,5;-100\n-91.5;-101", "another decimal mark"),
        ("ue,a\np0,-90\np1,-80\nMean,-85", "summary"),
        ("-80,5\n-90,25\n", "set table_decimal"),
        ("a,b\n-90,-100\n-91,no link\n-92,no link", "line 3, column b: expected a number"),
        ("a,b\n90,100\n91,101", "set it to loss-db"),
        ("a,b\n1e-9,1e-10\n2e-9,0", "look linear"),
        ("a,b\n", "holds no numbers"),
        ("Survey,,\np1,-90,-100\n", "could be a title"),
        (b"PK\x03\x04\x00\x00", "save it as CSV"),
    ],
)
def test_doubt_ends_in_a_message_that_names_the_cause(read, text, message):
    with pytest.raises(gfra.InputError, match=message):
        read(text)


def test_options_settle_the_doubt(read):
    np.testing.assert_allclose(read("-80,5\n-90,25\n", decimal=","), [[-80.5], [-90.25]])
    numbered = "101,205\n90.5,100\n"
    with pytest.raises(gfra.InputError, match="table_header"):
        read(numbered, unit="loss-db")
    np.testing.assert_allclose(read(numbered, unit="loss-db", header=True), [[-90.5, -100]])


@pytest.mark.parametrize("columns", [["ap1", "ap2"], ["ap*"], [3, 4], ["3-4"]])
def test_columns_can_be_chosen(read, columns):
    text = "x,y,ap1,ap2\n5,6,-90,-100\n7,8,-91,\n"
    np.testing.assert_allclose(read(text, columns=columns), [[-90, -100], [-91, np.nan]])


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
@pytest.mark.parametrize("unit", ["gain-db", "loss-db", "gain", "loss"])
def test_arrays_in_every_unit(tmp_path, suffix, unit):
    linear = np.nan_to_num(10 ** (CLEAN / 10))
    values = {"gain-db": CLEAN, "loss-db": -CLEAN, "gain": linear, "loss": 10 ** (-CLEAN / 10)}[
        unit
    ]
    path = tmp_path / f"table{suffix}"
    if suffix == ".mat":
        scipy.io.savemat(path, {"g": values, "carrier": 3.5e9, "note": "text"})
    else:
        (np.save if suffix == ".npy" else np.savez)(path, values)
    np.testing.assert_allclose(read_gain_table(path, unit=unit).gains, linear)


def test_a_file_of_several_arrays_needs_a_name(tmp_path):
    scipy.io.savemat(tmp_path / "t.mat", {"g": CLEAN, "xy": np.ones((3, 2))})
    with pytest.raises(gfra.InputError, match="table_variable"):
        read_gain_table(tmp_path / "t.mat")
    np.testing.assert_allclose(decibels(read_gain_table(tmp_path / "t.mat", variable="g")), CLEAN)


def test_the_measured_table_reads_as_numpy_reads_it():
    scenario = campus()
    expected = np.genfromtxt(scenario.gain_table, delimiter=",", skip_header=1)[:, 1:]
    np.testing.assert_allclose(decibels(scenario.table), expected)


def test_a_loggers_marker_for_no_link_is_noticed_and_can_be_named():
    table = np.random.default_rng(0).uniform(-100, -60, (60, 4)).round(2)
    table[::3, 1:3] = -101
    with pytest.warns(gfra.InputWarning, match="set table_no_link to -101"):
        gfra.Scenario(gain_table=table)
    gains = gfra.Scenario(gain_table=table, table_no_link=-101).table.gains
    assert np.array_equal(gains == 0, table == -101)


def test_one_very_near_position_and_a_leading_star_are_accepted(cli):
    table = np.random.default_rng(0).uniform(-120, -70, (30, 3))
    table[4, 1] = -8
    np.savetxt("t.csv", table, delimiter=",", header="roof-sdr,mast-sdr,van", comments="")
    flags = (
        "--scenario.gain_table t.csv --scenario.table_columns *-sdr --scenario.max_power_mw 0.01"
    )
    cli("simulate", "--out", "r.npz", "--num-windows", 1, *flags.split())
    assert np.load("r.npz")["received"].shape[1] == 2
