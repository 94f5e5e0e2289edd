import csv
import io
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import SMALL_FLAGS, may_warn, needs_codes, relative_error

import gfra_torch as gfra


@pytest.fixture
def arrays(cli):
    cli(
        "simulate",
        "--out",
        "r.npz",
        "--num-windows",
        5,
        "--scenario.max_power_mw",
        1e4,
        *SMALL_FLAGS,
    )
    return dict(np.load("r.npz"))


def test_the_work_space_is_a_flag(cli, monkeypatch):
    sizes, infer = [], gfra.Evidence.infer
    monkeypatch.setattr(
        gfra.Evidence, "infer", lambda me, w: (sizes.append(len(w)), infer(me, w))[1]
    )
    cli("simulate", "--out=in.npz", "--num-windows=4")
    for words in (
        ("detect", "in.npz", "--receiver=evidence", "--out=out.npz"),
        ("eval", "--receivers=evidence", "--num-windows=4", "--figures=[]"),
    ):
        cli(*words, "--work-mib=1")
        assert sizes[-4:] == [1] * 4
        assert "work_mib must be" in cli(*words, "--work-mib=0", fails=True)
    assert gfra.UnfoldedModel(work_mib=2).network.work_bytes == 2**21


def test_detect_finds_what_simulate_sent(cli, arrays):
    cli("detect", "r.npz", "--out", "out.npz", "--chunk-windows", 2, "--plot")
    result, truth = np.load("out.npz"), np.load("r.truth.npz")
    assert np.array_equal(result["active"], truth["active"])
    assert np.array_equal(result["offset"], truth["offset"])
    assert relative_error(result["channels"], truth["channels"]) < 0.05
    assert np.array_equal(result["score"] > 0, result["active"])
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert not {"active", "offset", "channels"} & arrays.keys()


def test_every_format_holds_the_same_result(cli, arrays):
    scipy.io.savemat("r.mat", arrays)
    for source, out in (("r.npz", "a.npz"), ("r.mat", "a.mat"), ("r.mat", "a.csv")):
        cli("detect", "--receiver", "unfolded-vb", source, "--out", out)
    expected, matlab = np.load("a.npz"), scipy.io.loadmat("a.mat")
    for name in ("active", "offset", "score", "channels"):
        assert np.array_equal(matlab[name], expected[name])
    with Path("a.csv").open() as file:
        rows = [[float(cell) for cell in row.values()] for row in csv.DictReader(file)]
    found = [
        (w, k, expected["offset"][w, k], expected["score"][w, k])
        for w, k in np.argwhere(expected["active"])
    ]
    np.testing.assert_allclose(rows, found, rtol=1e-6)


def test_bits_come_back(cli):
    cli(
        "simulate",
        "--out",
        "r.mat",
        "--scenario.offset_bits",
        "--scenario.max_power_mw",
        1e4,
        *SMALL_FLAGS,
    )
    cli("detect", "r.mat", "--out", "out.npz")
    sent = scipy.io.loadmat("r.truth.mat")["bits"]
    assert set(sent.flat) == {-1, 0, 1}
    assert np.array_equal(np.load("out.npz")["bits"], sent)


def test_flags_stand_in_for_what_the_user_does_not_know(cli, arrays):
    sent = np.load("r.truth.npz")["active"]
    np.savez("no_noise.npz", **{k: v for k, v in arrays.items() if k != "noise_power"})
    np.savez("no_gains.npz", **{k: v for k, v in arrays.items() if k != "gains"})
    assert "--blind" in cli(
        "detect", "no_gains.npz", "--receiver=robust", "--out=b.npz", fails=True
    )
    assert cli("detect", "no_gains.npz", "--out", "c.npz").startswith("unknown-gains: ")
    assert np.array_equal(np.load("c.npz")["active"], sent)
    assert "needs gains" in cli(
        "detect", "no_gains.npz", "--blind", "--receiver", "evidence", "--out", "b.npz", fails=True
    )
    cli("detect", "no_noise.npz", "--out", "a.npz")
    cli("detect", "no_gains.npz", "--blind", "--threshold", 3, "--out", "b.npz")
    np.testing.assert_allclose(np.load("a.npz")["noise_power"], arrays["noise_power"], rtol=0.3)
    assert np.array_equal(np.load("a.npz")["active"], sent)
    assert np.array_equal(np.load("b.npz")["active"], sent)


def test_a_false_alarm_target_sets_the_threshold(cli, arrays):
    cli("detect", "r.npz", "--false-alarm", "5e-2", "--out", "out.npz")
    expected = gfra.calibrate_threshold(
        gfra.receiver("evidence"), gfra.read_recording("r.npz"), 0.05
    )
    result = np.load("out.npz")
    assert result["threshold"] == expected < 0
    assert np.array_equal(result["active"], result["score"] > expected)


def test_an_input_named_from_the_home_folder_is_not_overwritten(cli, arrays, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert "is also an input" in cli("detect", "~/r.npz", "--out", "r.npz", fails=True)


@may_warn("gains are stated")
def test_a_wrong_unit_is_mended_with_a_warning(cli, arrays, capsys):
    np.savez("watts.npz", **arrays | {"gains": arrays["gains"] / 1e3})
    assert gfra.main(["detect", "watts.npz", "--out", "out.npz"]) == 0
    assert "warning: the gains are stated 30 dB too low" in capsys.readouterr().err
    assert np.array_equal(np.load("out.npz")["active"], np.load("r.truth.npz")["active"])


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("received", lambda x: x * np.where(np.arange(2), np.nan, 1), "received must be finite"),
        ("received", lambda x: x[0, 0], "received must have shape"),
        ("received", lambda x: x[:, :, :8], "must fit in the window of 8"),
        ("received", lambda x: x[:0], "none of them empty"),
        ("gains", lambda x: 10 * np.log10(x), "name the array gains_db"),
        ("gains", lambda x: x[:, :3], "gains must have shape [windows, APs, UEs] = [5, 5, 24]"),
        ("noise_power", lambda x: -109.0, "not dB"),
        ("noise_power", lambda x: x * 1e-15, "check the units"),
        ("pilots", None, "has no array pilots"),
        ("format_version", lambda x: x + 9, "upgrade"),
    ],
)
def test_a_bad_recording_gives_the_same_message_as_in_python(cli, arrays, name, change, message):
    value = arrays.pop(name)
    np.savez("bad.npz", **arrays, **({name: change(value)} if change else {}))
    Path("out.npz").write_text("an earlier result")
    said = cli("detect", "bad.npz", "--out", "out.npz", "--plot", fails=True)
    with pytest.raises(gfra.InputError) as raised:
        gfra.receiver("evidence")(gfra.read_recording("bad.npz"))
    assert message in said
    assert said == f"gfra detect: {raised.value}"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("r.npz --out r.npz", "is also an input"),
        ("r.npz --out link.npz", "is also an input"),
        ("r.npz --out a.txt", "must end in .npz or .mat or .csv"),
        ("r.npz --out r.npz/a.npz", "is not a folder"),
        ("r.npz", "--out is missing"),
        ("gone.npz --out a.npz", "does not exist"),
        ("r.npz --out a.npz --receiver mmse-genie", "reads the truth"),
        ("r.npz --out a.npz --receiver vbb", "did you mean 'vb'"),
        ("r.npz --out a.npz --device abacus", "device 'abacus' cannot be used"),
        ("r.npz --out a.npz --false-alarm 5", "below 1"),
        ("r.npz --out a.npz --plot --plot-window 5", "plot_window"),
        ("r.npz --out a.npz --plot a.jpg", "must end in .png"),
    ],
)
def test_bad_flags_are_named(cli, arrays, words, message):
    Path("link.npz").symlink_to("r.npz")
    assert message in cli("detect", *words.split(), fails=True)


def test_a_csv_has_the_bits_and_the_timing_of_the_arrays(cli):
    cli("simulate", "--out", "r.npz", "--num-windows", 4, "--scenario.offset_bits", *SMALL_FLAGS)
    for out in ("o.npz", "o.csv"):
        cli("detect", "r.npz", "--receiver", "robust", "--out", out)
    arrays, rows = np.load("o.npz"), list(csv.DictReader(Path("o.csv").read_text().splitlines()))
    assert {len(row["bits"]) for row in rows} == {0, 3, 4}
    for row in rows:
        at = int(row["window"]), int(row["ue"])
        assert [int(bit) for bit in row["bits"][:1:-1]] == [b for b in arrays["bits"][at] if b >= 0]
        assert float(row["timing"]) == pytest.approx(arrays["timing"][at])


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_any_encoding_of_the_output_takes_a_table(cli, monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr("sys.stdout", stream)
    words = ["eval", "--receivers", "evidence", "--num-windows", "2", "--figures", "[]"]
    assert gfra.main([*words, *SMALL_FLAGS]) == 0
    assert b"-----\nevidence" in stream.buffer.getvalue()
    assert stream.errors == "strict"


def test_a_file_of_another_kind_is_named_so_whatever_its_version(cli):
    cli("simulate", "--out", "r.npz", "--plan", "p.npz", "--scenario.adc_bits", 4, *SMALL_FLAGS)
    np.savez("new.npz", **dict(np.load("r.npz")) | {"format_version": 9})
    for name in ("r.npz", "new.npz"):
        assert "not a plan" in cli("design", name, "--num-active", 2, "--out", "d.npz", fails=True)
    assert "no array received" in cli("detect", "p.npz", "--out", "o.npz", fails=True)


@needs_codes
@may_warn("received is all zero")
def test_a_window_that_one_ap_lost_goes_with_all_else(cli, capsys):
    packets = "--scenario.payload_bits=32", "--scenario.num_symbols=48"
    cli("simulate", "--out", "r.npz", "--num-windows", 4, *packets, *SMALL_FLAGS)
    arrays = dict(np.load("r.npz"))
    arrays["received"][1, 2] = arrays["received_data"][1, 2] = 0
    np.savez("lost.npz", **arrays)
    words = "detect lost.npz --decode --false-alarm 0.01 --estimate-noise --options.forward_bits 8"
    assert gfra.main([*words.split(), "--out", "o.npz"]) == 0
    assert "all zero at AP 2" in capsys.readouterr().err
    found = np.load("o.npz")
    assert np.array_equal(found["payload"], np.load("r.truth.npz")["payload"])
    np.testing.assert_allclose(found["noise_power"], arrays["noise_power"], rtol=0.3)
