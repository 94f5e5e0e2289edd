"""What an axis can be: receivers' options, settings that move together, and powers in dBm."""

import math

import pytest
import torch
from helpers import SMALL, SMALL_FLAGS, counts, needs_codes

import gfra_torch as gfra
from gfra_torch.experiments.engine.job import Running
from gfra_torch.experiments.windows.results import WindowResults

WEAK = SMALL.replace(max_power_mw=0.5)


def rows(receivers, scenario=WEAK, out=None, **settings):
    settings = {"num_windows": 8, "figures": []} | settings
    return counts(gfra.evaluate(gfra.Experiment(receivers, scenario, **settings), out))


def same_counts(row, alone):
    return all(row[name] == value for name, value in alone.items())


def test_a_swept_option_gives_the_rows_of_receivers_that_are_built_with_it():
    with pytest.warns(gfra.InputWarning, match="num_iterations does not apply to correlator"):
        swept = rows(["vb", "evidence", "correlator"], sweep={"num_iterations": [1, 4]})
    for row in swept:
        name = row["receiver"]
        options = {} if name == "correlator" else {"num_iterations": row["num_iterations"]}
        assert same_counts(row, rows([{"name": name, "label": name, **options}])[0])
    assert swept[0]["nmse_db"] != swept[3]["nmse_db"]


def test_an_option_can_be_for_one_receiver_and_can_be_a_stages(cli, tmp_path):
    words = "eval", "--receivers", "evidence", "vb-local", "--num-windows=8", *SMALL_FLAGS
    cli(*words, "--sweep.vb-local.forward-bits", 1, 6, "--out=o")
    published = WindowResults.read(tmp_path / "o")
    evidence, local = ([row["nmse_db"] for row in published.rows[n::2]] for n in (0, 1))
    assert evidence[0] == evidence[1]
    assert local[0] != local[1]
    assert str(published) in cli("eval", "o/settings.yaml", "--out=o")


@pytest.mark.parametrize(
    "key", ["window_length,max_pilot_length", ("window_length", "max_pilot_length")]
)
def test_linked_settings_move_together_along_one_line(key, tmp_path):
    found = rows(["evidence"], out=tmp_path, sweep={key: [10, [14, 12]]}, figures=["nmse"])
    for row, (window, pilot) in zip(found, [(10, 10), (14, 12)], strict=True):
        alone = WEAK.replace(window_length=window, max_pilot_length=pilot)
        assert same_counts(row, rows(["evidence"], alone)[0])
    (axes,) = gfra.load_results(tmp_path).figure("nmse").axes
    assert axes.lines[0].get_xdata().tolist() == [10, 14]
    assert WindowResults.read(tmp_path).header.identity.points[0].linked == ["max_pilot_length"]
    again = gfra.Experiment.load(tmp_path / "settings.yaml")
    assert counts(gfra.evaluate(again, tmp_path)) == found


def test_linked_settings_are_a_flag_and_their_sweep_can_grow(cli, tmp_path):
    words = "eval", "--receivers=evidence", "--num-windows=4", "--figures=[]", *SMALL_FLAGS
    cli(*words, "--sweep.window_length,max_pilot_length", 10, "--out=o")
    cli(*words, "--sweep.window_length,max_pilot_length", 10, 14, "--out=o")
    assert [row["max_pilot_length"] for row in WindowResults.read(tmp_path / "o").rows] == [10, 14]


@pytest.mark.parametrize(
    ("receivers", "sweep", "message"),
    [
        (["evidence"], {"num_iteration": [1]}, "no receiver takes it"),
        (["evidence"], {"vb.num_iterations": [1]}, "receiver in vb.num_iterations"),
        (["evidence"], {"num_iterations": [2, 0]}, "num_iterations must be"),
        ([{"name": "vb", "num_iterations": 3}], {"num_iterations": [1]}, "also swept"),
        (["vb"], {"window_length,max_pilot_length": [[10, 10, 9]]}, "needs 2 values"),
        (["vb"], {"num_aps,num_ues": [8], "num_aps": [4]}, "num_aps twice"),
        (["vb"], {"max_power_dbm": [0], "max_power_mw": [2]}, "max_power_dbm"),
    ],
)
def test_an_axis_that_cannot_be_is_refused_before_any_work(receivers, sweep, message):
    with pytest.raises(gfra.InputError, match=message):
        gfra.Experiment(receivers, SMALL, sweep)


def test_powers_in_dbm_give_the_same_counts_and_the_same_axis():
    def swept(**sweep):
        experiment = gfra.Experiment(["evidence"], SMALL, sweep, num_windows=4)
        return gfra.evaluate(experiment)

    dbm, mw = swept(max_power_dbm=[0, 10]), swept(max_power_mw=[1, 10])
    assert [row["nmse_db"] for row in dbm.rows] == [row["nmse_db"] for row in mw.rows]
    for figure in (dbm.figure("nmse"), mw.figure("nmse", dbm=True)):
        (axes,) = figure.axes
        assert axes.get_xlabel() == "Largest transmit power (dBm)"
        assert (axes.get_xscale(), axes.lines[0].get_xdata().tolist()) == ("linear", [0, 10])
    with pytest.warns(gfra.InputWarning, match="dbm has no effect"):
        swept(num_active=[1]).figure("nmse", dbm=True)
    assert SMALL.replace(max_power_dbm=23).max_power_mw == pytest.approx(199.526, abs=1e-3)


@pytest.mark.parametrize(
    ("errors", "column", "entry", "settings"),
    [
        ("own_misses", "miss_rate", "evidence", {}),
        pytest.param(
            "lost_packets",
            "packet_loss_rate",
            {"name": "evidence", "decode": "once"},
            {"payload_bits": 24, "num_symbols": 32},
            marks=needs_codes,
        ),
    ],
)
def test_a_receiver_leaves_after_the_first_chunk_with_enough_of_the_chosen_errors(
    errors, column, entry, settings
):
    def run(**more):
        scenario = WEAK.replace(max_power_mw=0.2, **settings)
        (row,) = rows([entry], scenario, chunk_windows=2, **more)
        return row["windows"], round(row[column] * row["active"])

    windows, count = run(num_windows=64, max_errors=19, errors=errors)
    assert count >= 19 > run(num_windows=windows - 2)[1]


def test_lost_packets_need_a_decoder():
    with pytest.raises(gfra.InputError, match="evidence needs decode"):
        gfra.Experiment(["evidence"], SMALL, max_errors=5, errors="lost_packets")


@pytest.mark.parametrize("limit", [{"max_power_mw": 2}, {"max_power_dbm": 10 * math.log10(2)}])
def test_a_design_keeps_to_the_scenarios_power(limit):
    scenario = SMALL.replace(deployment_seed=0, pilot_seed=0, **limit)
    experiment = gfra.Experiment(["evidence"], scenario, cases={"d": {"design": {"num_steps": 30}}})
    powers = experiment.job(Running())._scenario(0).as_plan().power_mw
    assert powers.max() <= 2 * (1 + 1e-6)
    assert not torch.allclose(powers, scenario.as_plan().power_mw)
    with pytest.raises(gfra.InputError, match="above the scenario's"):
        gfra.Experiment(["evidence"], scenario, cases={"d": {"design": {"max_power_mw": 3}}})
