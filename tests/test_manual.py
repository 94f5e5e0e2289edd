"""Each page's examples, run in order as a reader would."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, may_warn

import gfra_torch as gfra

PAGES = [ROOT / folder / "README.md" for folder in ("", "checkpoints", "eval")]
PAGES += [ROOT / "CHANGELOG.md"]
PAGES += sorted((ROOT / "docs").rglob("*.md"))
TUTORIALS = [page for page in PAGES if page.parent.name == "tutorials"]
#: A tutorial's first cell sets its sizes.
SMALL_SIZES = {"num_windows": 4, "num_steps": 1, "num_slots": 4, "num_draws": 4}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    found = re.findall(
        r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL
    )
    return [(language, code) for skipped, language, code in found if not skipped]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name_of)
@may_warn(
    "auto leaves out",
    "faulty samples",
    "on so wide a band",
    "reports nearly all",
    "noise_power is stated",
)
def test_examples_run(page, cli, monkeypatch):
    if page.stem in ("packets", "traffic", "factory", "unsourced", "access"):
        pytest.importorskip("sionna")
    names, ran = {}, 0
    shutil.copytree(ROOT / "eval", "eval")
    monkeypatch.syspath_prepend(ROOT)  # for the example in train/
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            names |= SMALL_SIZES if page in TUTORIALS else {}
        elif language == "bash":
            for program, *words in map(shlex.split, code.splitlines()):
                assert program == "gfra"
                cli(*words)
        elif language == "yaml":
            Path("example.yaml").write_text(code)
            shutil.copy(ROOT / "eval/example_gains_db.csv", "my_gains.csv")
            train = "train --trainer.max_epochs 1 --data.steps_per_epoch 1 --data.batch_size 1"
            train += " --data.validation_batches 1"
            words = train if code.startswith("data:") else "eval --num-windows 1 --figures []"
            cli(*words.split(), "--config", "example.yaml")
        ran += language != "matlab"
    assert ran


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
@pytest.mark.parametrize(
    "code",
    [code for page in PAGES for language, code in blocks(page) if language == "matlab"],
    ids=["round trip", "workspace"],
)
def test_the_recipes_run_in_octave(tmp_path, code):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["octave", "--no-gui", "--quiet", "--eval", f"randn('seed', 0);\n{code}"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    assert (tmp_path / "found.mat").exists()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", linked.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_manual_lists_every_public_name():
    text = (ROOT / "docs/reference/python.md").read_text("utf-8")
    assert [name for name in gfra.__all__ if not re.search(rf"`(gfra\.)?{name}\b", text)] == []


def test_the_index_has_every_experiment():
    text = (ROOT / "eval/README.md").read_text("utf-8")
    files = [path for path in (ROOT / "eval").rglob("*.*") if path.suffix in (".yaml", ".py")]
    assert [path.name for path in files if not re.search(rf"[`/]{path.stem}(\.py)?`", text)] == []


def test_each_tutorial_becomes_a_notebook_with_its_code_and_pictures(tmp_path):
    nbformat = pytest.importorskip("nbformat")
    subprocess.run([sys.executable, ROOT / "docs/sphinx/notebooks.py", tmp_path], check=True)
    assert len(TUTORIALS) == 8
    for page in TUTORIALS:
        notebook = nbformat.read(tmp_path / f"{page.stem}.ipynb", 4)
        nbformat.validate(notebook)
        code = [cell.source + "\n" for cell in notebook.cells if cell.cell_type == "code"]
        assert code == [code for _, code in blocks(page)]
        pictures = sum(len(cell.get("attachments", {})) for cell in notebook.cells)
        assert pictures == page.read_text("utf-8").count("![") > 0
