import math
import shutil
from pathlib import Path

import pytest

import gfra_torch as gfra
from gfra_torch.io.settings_file import read_settings, write_settings

TEXT = "name: Mätning µ\nfalse_alarm: 1e-10\nseed:\t010 \n\t\n"
TEXT += "sweep:\n  max_power_mw: [1E2, 2.5e+1, 3]\n"
VALUES = {
    "name": "Mätning µ",
    "false_alarm": 1e-10,
    "seed": 10,
    "sweep": {"max_power_mw": [100.0, 25.0, 3]},
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_every_encoding_reads_the_same(tmp_path, encoding, newline):
    (tmp_path / "s.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_settings(tmp_path / "s.yaml") == VALUES


def test_written_settings_read_back(tmp_path):
    values = VALUES | {"cases": {"1e3": {}, "no": {}, "08": {}}}
    write_settings(tmp_path / "s.yaml", values)
    assert read_settings(tmp_path / "s.yaml") == values


def test_a_table_beside_the_file_is_found(tmp_path):
    (tmp_path / "g.csv").write_text("-90")
    (tmp_path / "s.yaml").write_text("scenario: {gain_table: g.csv}")
    assert read_settings(tmp_path / "s.yaml")["scenario"]["gain_table"] == str(tmp_path / "g.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2", "line 2: seed is set twice"),
        ("sweep:\n\ta: 1", "spaces, not tabs"),
        ("just words", "name: value"),
        ("format_version: 2", "upgrade gfra_torch"),
        ("seed: !!python/object/apply:os.getpid []", "line 1"),
    ],
)
def test_bad_files_are_named(tmp_path, text, message):
    (tmp_path / "s.yaml").write_text(text)
    with pytest.raises(gfra.InputError, match=message):
        read_settings(tmp_path / "s.yaml")


@pytest.mark.parametrize("label", ["1.10", "010", "1e3", "0", "no", "2027-01-01", "0x10", "−1 dB"])
def test_a_label_and_a_cases_name_stay_as_they_were_typed(cli, label):
    receivers, cases = f"[{{name: correlator, label: {label}}}]", f"{{{label}: {{num_aps: 2}}}}"
    Path("s.yaml").write_text(f"receivers: {receivers}\ncases: {cases}", "utf-8")
    ways = {"file": ["s.yaml"], "flags": ["--receivers", receivers, "--cases", cases]}
    for out, words in (ways | {"again": ["file/settings.yaml"]}).items():
        cli("eval", *words, "--num-windows=1", "--figures=[]", "--out", out)
    shutil.rmtree("again/state")
    for out in (*ways, "again"):
        (row,) = gfra.load_results(out).rows
        assert (row["receiver"], row["case"]) == (label, label)


def test_a_typeset_minus_sign_is_a_sign_in_a_number(tmp_path):
    (tmp_path / "s.yaml").write_text("a: [−3, −2.5e−1, -.inf]", "utf-8")
    assert read_settings(tmp_path / "s.yaml") == {"a": [-3, -0.25, -math.inf]}


def test_so_do_those_of_flags_that_add_to_a_list_or_set_one_value(cli):
    added = "--receivers+", "{name: somp, label: 1.10}", "--cases.low-snr.num-aps", 2
    cli("eval", "--receivers=correlator", *added, "--num-windows=1", "--figures=[]", "--out=o")
    last = gfra.load_results("o").rows[-1]
    assert (last["receiver"], last["case"]) == ("1.10", "low-snr")
