"""A saved sweep is never passed off as another's."""

import threading

import numpy as np
import pytest
import torch
from helpers import SMALL, counts

import gfra_torch as gfra


class Scaled(torch.nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def forward(self, windows, evidence, layer):
        return evidence.sum(1) * torch.as_tensor(self.scale).sum()


def fusion_with_code(body):
    names = {"torch": torch, "__name__": "__main__"}
    exec(f"class Own(torch.nn.Module):\n def forward(self, w, x, layer): return {body}", names)
    return names["Own"]()


def hooked(factor):
    fusion = gfra.EvidenceFusion()
    fusion.register_forward_hook(lambda _, given, found: factor * found)
    return fusion


def sweep(folder, fusion=None, scenario=SMALL, num_windows=2):
    receivers = [{"name": gfra.Evidence(fusion=fusion), "label": "mine"}]
    return gfra.evaluate(
        gfra.Experiment(receivers, scenario, num_windows=num_windows, figures=[]), folder
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda n: Scaled(torch.tensor([n])),
        lambda n: Scaled([n, 0.0]),
        lambda n: fusion_with_code(f"{n} * x.sum(1)"),
        hooked,
    ],
    ids=["tensor", "list", "code", "closure"],
)
def test_any_change_in_a_step_is_refused_and_none_is_resumed(tmp_path, make):
    first = sweep(tmp_path, make(1.0))
    assert sweep(tmp_path, make(1.0)).rows == first.rows
    with pytest.raises(gfra.InputError, match="other settings"):
        sweep(tmp_path, make(0.5))
    assert counts(gfra.load_results(tmp_path)) == counts(first)


def test_a_subclass_of_scenario_is_another_scenario(tmp_path):
    class Quiet(gfra.Scenario):
        def sample(self, *arguments, **options):
            return SMALL.replace(num_active=0).sample(*arguments, **options)

    sweep(tmp_path, scenario=gfra.Scenario())
    with pytest.raises(gfra.InputError, match="other settings"):
        sweep(tmp_path, scenario=Quiet())


def test_a_docstring_a_name_and_a_lock_do_not_count(tmp_path):
    lock = threading.Lock()

    class Renamed(torch.nn.Module):
        def forward(self, windows, evidence, layer):
            """The same sum, written another way."""
            with lock:
                return evidence.mean(1) * evidence.shape[1]

    first = sweep(tmp_path, fusion_with_code("x.sum(1)"))
    assert sweep(tmp_path, Renamed()).rows == first.rows


def test_a_setting_that_a_step_reads_from_afar_counts(tmp_path, monkeypatch):
    fusion = fusion_with_code("x.sum(1) + float(__import__('os').environ['LOG_PRIOR'])")
    monkeypatch.setenv("LOG_PRIOR", "0")
    sweep(tmp_path, fusion)
    monkeypatch.setenv("LOG_PRIOR", "0.05")
    with pytest.raises(gfra.InputError, match="mine gave other scores"):
        sweep(tmp_path, fusion)


@pytest.mark.parametrize("limit", [{"threshold": 1e-4}, {"num_iterations": 61}], ids=str)
def test_a_limit_counts_though_no_probe_shows_it(tmp_path, limit):
    def run(receiver):
        gfra.evaluate(gfra.Experiment([receiver], SMALL, num_windows=2, figures=[]), tmp_path)

    run(gfra.Evidence())
    with pytest.raises(gfra.InputError, match=next(iter(limit))):
        run(gfra.Evidence(**limit))


def test_a_random_step_gets_one_warning_and_goes_on(tmp_path):
    fusion = fusion_with_code("x.sum(1) + torch.rand(())")
    first, state = sweep(tmp_path, fusion), torch.get_rng_state()
    with pytest.warns(gfra.InputWarning, match="random") as caught:
        assert sweep(tmp_path, fusion).rows == first.rows
    assert len(caught) == 1
    assert torch.equal(torch.get_rng_state(), state)


def test_another_back_ends_rounding_is_no_change(tmp_path):
    misfit = gfra.Scenario(num_aps=10, num_ues=100, num_active=10, profile="urban")
    experiment = gfra.Experiment(["evidence", "robust"], misfit, num_windows=4, figures=[])
    first = gfra.evaluate(experiment, tmp_path)
    assert gfra.evaluate(experiment, tmp_path, backend="torch").rows == first.rows


def test_after_an_upgrade_other_scores_are_kept_and_never_added_to(cli, tmp_path, monkeypatch):
    first = sweep(tmp_path, fusion_with_code("x.sum(1)"))
    monkeypatch.setattr("gfra_torch.experiments.engine.growth.__version__", "9.0.0")
    assert sweep(tmp_path, fusion_with_code("x.sum(1)")).rows == first.rows
    with pytest.warns(gfra.InputWarning, match="mine gave other scores in gfra_torch"):
        assert sweep(tmp_path, fusion_with_code("2 * x.sum(1)")).rows == first.rows
    with pytest.raises(gfra.InputError, match="nothing can be added"):
        sweep(tmp_path, fusion_with_code("2 * x.sum(1)"), num_windows=4)
    assert gfra.load_results(tmp_path).rows == first.rows
    assert str(first) in cli("eval", "--redraw", tmp_path)


def test_counts_without_a_probe_are_kept_but_never_added_to(tmp_path):
    def run(scale, num_windows, folder=tmp_path):
        receivers = [
            {"name": gfra.Evidence(fusion=fusion_with_code(f"{scale} * x.sum(1)")), "label": "mine"}
        ]
        experiment = gfra.Experiment(
            receivers, SMALL, num_windows=num_windows, chunk_windows=2, figures=[]
        )
        return counts(gfra.evaluate(experiment, folder))

    first = run(1, 2)
    point = tmp_path / "state/point-0000.npz"
    np.savez(point, **{name: v for name, v in np.load(point).items() if "probe" not in name})
    with pytest.warns(gfra.InputWarning, match="no probe of mine"):
        assert run(-1, 2) == first
    assert run(-1, 4) == run(-1, 4, None)


def test_results_are_short_in_a_notebook_and_draw_themselves():
    grid = {"max_power_mw": list(range(1, 31))}
    results = gfra.evaluate(gfra.Experiment(["evidence"], SMALL, grid, num_windows=1))
    assert "10 more rows" in results._repr_html_()
    assert len(repr(results)) < 4000
    assert results.figure("nmse").axes[0].lines
