"""The settings file of a run that was started from Python."""

from dataclasses import asdict
from functools import partial
from pathlib import Path

from gfra_torch.core.plain import plain
from gfra_torch.io.settings_file import with_absolute_paths
from gfra_torch.simulation.scenario import save_input, stored_changes, stored_scenario
from gfra_torch.training.simulated_data import SimulatedData
from gfra_torch.training.unfolded_model import UnfoldedModel


def run_settings(
    folder: Path, model: UnfoldedModel, data: SimulatedData, trainer: dict[str, object]
) -> dict[str, object]:
    """For `gfra train`. What only Python can give stands as <Class>, which that refuses."""
    store = partial(save_input, folder)
    mixture = data.mixture
    made = dict(model._arguments) | {"architecture": asdict(model._stated)}
    drawn = data.describe() | {
        "scenario": stored_scenario(mixture.scenario, store),
        "cases": [stored_changes(case, store) for case in mixture.cases],
        "num_workers": data.num_workers,
    }
    for settings, given, ours in ((made, model, UnfoldedModel), (drawn, data, SimulatedData)):
        if type(given) is not ours:
            settings["python_subclass"] = type(given).__name__
    return with_absolute_paths(plain({"trainer": trainer, "model": made, "data": drawn}))
