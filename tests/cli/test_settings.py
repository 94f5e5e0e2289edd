from pathlib import Path

import pytest
import yaml
from helpers import ROOT, SMALL_FLAGS

import gfra_torch as gfra
from gfra_torch.experiments.jobs import study_type
from gfra_torch.io.settings_file import read_settings


def test_flags_win_over_a_file_as_windows_saves_it(cli):
    text = "receivers: [mmse-genie]\nfalse_alarm: '1e-2'\nseed: 3\nnum_windows: 1\nfigures: []\n"
    text += "scenario:\n  max_power_mw: 2e1\n  num_aps: 3\n"
    Path("s.yaml").write_text(text, encoding="utf-16", newline="\r\n")
    cli("eval", "--seed", 4, "--config", "s.yaml", "--scenario.num-aps=2", "--out", "a")
    saved = read_settings("a/settings.yaml")
    assert (saved["false_alarm"], saved["seed"]) == (0.01, 4)
    assert (saved["scenario"]["max_power_mw"], saved["scenario"]["num_aps"]) == (20, 2)


def test_counts_with_exponents_lone_values_and_files_for_a_group(cli):
    Path("s.yaml").write_text("receivers: mmse-genie\nnum_windows: 1e1\nsweep: {num_active: 3}")
    Path("site.yaml").write_text("num_aps: 2.0", encoding="utf-16")
    cli(
        "eval",
        "s.yaml",
        "--scenario",
        "site.yaml",
        "--seed",
        "1e2",
        "--figures",
        "[]",
        "--out",
        "a",
    )
    saved = read_settings("a/settings.yaml")
    assert (saved["num_windows"], saved["seed"], saved["scenario"]["num_aps"]) == (10, 100, 2)
    assert (saved["receivers"], saved["sweep"]) == (["mmse-genie"], {"num_active": [3]})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("eval --receivers vb nope", "unknown receiver 'nope'"),
        ("eval --receivers vb vb", "has vb twice"),
        ("eval --num_window 3", "did you mean 'num_windows'"),
        ("eval --max_power_mw 3", "did you mean 'scenario.max_power_mw'"),
        ("eval --sweep.max_power 3", "did you mean 'max_power_mw'"),
        ("eval --sweep.num_active 5 300", "num_active must be at most num_ues (200), got 300"),
        ("eval --num_windows many", "num_windows must be a whole number, got 'many'"),
        ("eval --scenario.max_power_mw 0,5", "write decimals with a point"),
        ("eval --scenario.power_control off", "power_control must be one of"),
        ("eval --scenario.power_control none --scenario.max_power_mw 1e11", "only reliable up to"),
        ("eval --scenario.gain_table gone.csv", "gain table gone.csv does not exist"),
        ("eval --num_windows", "needs a value"),
        ("eval --workers 0", "workers must be"),
        ("eval --device abacus", "cannot be used"),
        ("eval papr", "did you mean 'paper'"),
        ("eval --redraw nowhere", "holds no saved sweep"),
        ("simulate --out r.npz --scenario.pilot_length 30", "must fit in the window"),
        ("simulate --out r.npz --num_windows 100000000", "GiB"),
        ("train --model.architecture.trainable fusoin", "did you mean 'fusion'"),
        ("train --model.architecture.num_layer 3", "did you mean 'num_layers'"),
        ("train --data.ranges.max_power 1 2", "did you mean 'max_power_mw'"),
        ("train --trainer.precision 16-true", "not supported"),
        ("train --trainer.accelerator abacus", "abacus"),
        ("bench --parts all", "unknown part"),
    ],
)
def test_bad_settings_are_named_and_leave_nothing(cli, tmp_path, words, message):
    assert message in cli(*words.split(), fails=True)
    assert not list(tmp_path.iterdir())


def test_an_unknown_setting_reads_the_same_in_a_file_a_flag_and_python(cli):
    Path("s.yaml").write_text("scenario: {num_user: 3}")
    with pytest.raises(gfra.InputError) as raised:
        gfra.Scenario(num_user=3)
    for words in (["s.yaml"], ["--scenario.num_user", 3]):
        assert cli("eval", *words, fails=True) == f"gfra eval: {raised.value}"


def test_a_sweep_never_overwrites_files_that_are_not_its_own(cli):
    Path("results.csv").write_text("mine")
    assert "would be overwritten" in cli("eval", "--out", ".", fails=True)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "eval").rglob("*.yaml")), ids=lambda path: path.stem
)
def test_every_shipped_experiment_is_valid(path):
    assert study_type(read_settings(path).get("job")).load(path).identity().points


def test_bench_prints_every_row(cli):
    printed = cli(
        "bench",
        "--repeats",
        1,
        "--num-windows",
        1,
        "--receivers",
        "vb",
        "--parts",
        "iteration",
        "receivers",
        "growth",
        "floors",
        "grids",
        *SMALL_FLAGS,
    )
    for row in (
        "printed equations",
        "plain batched",
        "portable",
        "tuned",
        "floor",
        "windows per second",
        "10 times the APs",
        "unfolded-robust, urban",
        "6 × 2",
    ):
        assert row in printed


@pytest.mark.parametrize(
    ("command", "names"),
    [
        ("eval", ["unfolded-robust", "air-bound", "reliability", "fronthaul-bits", "urban"]),
        ("detect", ["unfolded-robust", "--samples"]),
        ("train", ["finetune"]),
        ("simulate", ["cheap-oscillators"]),
        ("fit", ["--site"]),
        ("design", ["unsynchronised"]),
        ("bench", ["floors"]),
    ],
)
def test_the_help_lists_the_names_and_its_print_config_works(capsys, command, names):
    def printed(flag):
        with pytest.raises(SystemExit) as stop:
            gfra.main([command, flag])
        assert stop.value.code == 0
        return capsys.readouterr().out

    text = printed("--help")
    assert [name for name in names if name not in text] == []
    assert isinstance(yaml.safe_load(printed("--print_config")), dict)


def test_a_whole_number_may_be_written_with_an_exponent(cli):
    cli("simulate", "--out", "r.npz", "--num-windows", 1, *SMALL_FLAGS)
    for count in ("1e1", "10"):
        cli(
            "detect",
            "r.npz",
            "--receiver=vb",
            "--options.num_iterations",
            count,
            f"--out={count}.csv",
        )
    assert Path("1e1.csv").read_text() == Path("10.csv").read_text()
