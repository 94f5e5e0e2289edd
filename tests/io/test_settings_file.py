import pytest

import gfra_torch as gfra
from gfra_torch.io.settings_file import read_settings, write_settings

TEXT = "# Mätning\nfalse_alarm: 1e-10\nseed:\t010 \nsweep:\n  max_power_mw: [1E2, 2.5e+1, 3]\n"
VALUES = {"false_alarm": 1e-10, "seed": 10, "sweep": {"max_power_mw": [100.0, 25.0, 3]}}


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
