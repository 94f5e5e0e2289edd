"""Figures and tables as a journal takes them, with the user's labels as they were typed."""

import re
import warnings

import numpy as np
import pytest
from helpers import SMALL, SMALL_FLAGS
from matplotlib.colors import to_rgb
from matplotlib.text import Text

import gfra_torch as gfra

LABELS = ["_mine", "mine", "$5 or $6", r"$\alpha^$", "a & b 100%", "😀 𝛼", "no errors: upper limit"]


@pytest.fixture(scope="module")
def results():
    receivers = [{"name": "evidence", "label": label} for label in LABELS]
    sweep = {"max_power_mw": [0.2, 1e4]}
    return gfra.evaluate(gfra.Experiment(receivers, SMALL, sweep, num_windows=8, false_alarm=0.05))


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("name", ["misses", "own_threshold", "roc", "time"])
def test_the_ieee_style_fills_one_column_and_reads_in_grey(results, name, tmp_path):
    figure = results.figure(name, style="ieee")
    figure.savefig(tmp_path / "f.pdf")
    pdf = (tmp_path / "f.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)  # 3.5 inches
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    lines = figure.legends[0].get_lines()[: len(LABELS)]
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == len(LABELS)
    assert max(np.dot(to_rgb(line.get_color()), [0.3, 0.59, 0.11]) for line in lines) < 0.55
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 7
    figure.draw_without_rendering()
    left, _, right, _ = figure.get_tightbbox().extents
    assert 0 <= left < right <= 3.5


@pytest.mark.parametrize("name", ["misses", "roc"])
@pytest.mark.parametrize("style", ["screen", "ieee"])
def test_each_label_has_its_own_legend_entry_as_typed(results, name, style, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # such as Matplotlib's, of a letter that it cannot draw
        figure = results.figure(name, style)
        figure.savefig(tmp_path / "f.png")
    assert sorted(legend_of(figure)) == sorted([*LABELS, "no errors: upper limit"])


def test_mathematics_is_a_choice(results):
    entry = {"name": "correlator", "label": r"$\alpha_1$"}
    own = gfra.evaluate(gfra.Experiment([entry], SMALL, num_windows=2))
    typed, set_ = (
        own.figure("nmse", math=math).legends[0].get_texts()[0] for math in (False, True)
    )
    assert typed.get_window_extent().width > 2 * set_.get_window_extent().width
    assert r"\$\textbackslash{}alpha\_1\$" in own.latex()
    assert r"$\alpha_1$ &" in own.latex(math=True)
    with pytest.raises(gfra.InputError, match="no valid mathematics"):
        results.figure(math=True)


def test_the_table_has_each_rows_values_and_intervals(results):
    lines = results.latex(["miss_rate", "nmse_db"]).splitlines()[5:-2]
    for line, row in zip(lines, results.rows, strict=True):
        _, _, misses, nmse = re.split(r" & ", line)
        numbers = [list(map(float, re.findall(r"-?[\d.]+", cell))) for cell in (misses, nmse)]
        ends = ("", "_low", "_high")
        rates = [100 * row["miss_rate" + end] for end in (ends if row["misses"] else ends[2:])]
        assert numbers[0] == pytest.approx(rates, rel=0.01)
        assert numbers[1] == pytest.approx([row["nmse_db" + end] for end in ends], abs=0.01)
    assert r"a \& b 100\%" in lines[4]
    with pytest.raises(gfra.InputError, match="metric"):
        results.latex(["packet_loss_rate"])


def test_the_style_and_the_table_are_flags_of_a_sweep_and_of_its_redrawing(cli, tmp_path):
    def width():
        return float(
            re.search(rb"MediaBox \[ 0 0 (\S+)", (tmp_path / "o/nmse.pdf").read_bytes())[1]
        )

    words = (
        "eval",
        "--receivers=[{name: correlator, label: 😀}]",
        "--figures=nmse",
        "--num-windows=2",
    )
    cli(*words, *SMALL_FLAGS, "--out=o")
    assert width() > 252
    assert not (tmp_path / "o/results.tex").exists()
    cli("eval", "--redraw=o", "--style=ieee", "--latex")
    assert width() == 252
    table = (tmp_path / "o/results.tex").read_text("utf-8")
    assert table == gfra.load_results("o").latex()
    assert "😀" in table
    cli(*words, *SMALL_FLAGS, "--out=o")
    assert width() > 252
    cli(*words, *SMALL_FLAGS, "--out=o", "--style=ieee")
    cli("eval", "--redraw=o")
    assert width() == 252
    assert "style" in cli(*words, "--style=nature", fails=True)
