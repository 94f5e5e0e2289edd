import csv

import pytest

import gfra_torch as gfra
from gfra_torch.io.paths import atomic
from gfra_torch.io.tables.csv_files import write_csv


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    target = tmp_path / "a.txt"
    target.write_text("old")
    with pytest.raises(gfra.InputError, match="No space"), atomic(target) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    risky, safe = (
        ["=1+1", "-x", "@a", "007", "1e5", "3-4", "Mar 1", "TRUE"],
        ["vb", "K=5", "Gård", "20 mW"],
    )
    write_csv(tmp_path / "a.csv", ["label", "value"], [(label, -1.5) for label in risky + safe])
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["label"] for row in rows] == [f"'{label}" for label in risky] + safe
    assert {row["value"] for row in rows} == {"-1.5"}
