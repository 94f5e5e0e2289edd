"""A scenario as a settings file holds it, with its arrays in files beside that."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

from gfra_torch.core.plain import FileOrArray
from gfra_torch.core.tensors import numeric
from gfra_torch.io.arrays.named import write_arrays
from gfra_torch.io.fingerprint import fingerprint
from gfra_torch.io.plan import Plan
from gfra_torch.simulation.scenario import Scenario
from gfra_torch.simulation.settings.source_settings import FILE_SETTINGS

#: Is called with a setting that is an array, and returns what stands for it.
Store = Callable[[str, FileOrArray], object]


def stored_scenario(scenario: Scenario, store: Store) -> dict[str, object]:
    """The arguments that make it again."""
    names = [name for name in scenario.describe() if not name.endswith("_sha256")]
    settings = stored_changes({name: scenario.given()[name] for name in names}, store)
    if type(scenario) is not Scenario:  # no file can name it, so none may pass for it
        settings["python_subclass"] = type(scenario).__name__
    return settings


def stored_changes(settings: dict[str, object], store: Store) -> dict[str, object]:
    """The same for some of a scenario's settings."""
    arrays = [
        name
        for name in FILE_SETTINGS
        if not isinstance(settings.get(name), str | os.PathLike | float | int | None)
    ]
    return settings | {name: store(name, settings[name]) for name in arrays}


def input_path(folder: Path, name: str, content: object) -> Path:
    """Where a run's folder keeps an input that was given as arrays."""
    return folder.absolute() / "inputs" / f"{name}-{fingerprint(content)[:8]}.npz"


def save_input(folder: Path, name: str, value: FileOrArray) -> str:
    """With its folder, a `Store` that writes the array there."""
    path = input_path(folder, name, value)
    if isinstance(value, Plan):
        value.save(path)
        return str(path)
    if not isinstance(value, Mapping):
        value = dict(zip(("a", "tau"), value, strict=True)) if name == "paths" else {name: value}
    write_arrays(
        path, {key: numeric(key, part).detach().cpu().numpy() for key, part in value.items()}
    )
    return str(path)
