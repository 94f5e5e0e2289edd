"""A saved sweep is never passed off as another's."""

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


def sweep(folder, fusion=None, scenario=SMALL):
    receivers = [{"name": gfra.Evidence(fusion=fusion), "label": "mine"}]
    return gfra.evaluate(gfra.Experiment(receivers, scenario, num_windows=2, figures=[]), folder)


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


def test_results_are_short_in_a_notebook_and_draw_themselves():
    grid = {"max_power_mw": list(range(1, 31))}
    results = gfra.evaluate(gfra.Experiment(["evidence"], SMALL, grid, num_windows=1))
    assert "10 more rows" in results._repr_html_()
    assert len(repr(results)) < 4000
    assert results.figure("nmse").axes[0].lines
