"""Writing a running sweep's state to its folder."""

import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from gfra_torch.core.errors import require
from gfra_torch.core.plain import FileOrArray
from gfra_torch.core.tensors import numeric
from gfra_torch.experiments.engine.ledger import Ledger
from gfra_torch.experiments.plots import CURVES
from gfra_torch.experiments.windows.experiment import Experiment
from gfra_torch.io.arrays.named import write_arrays
from gfra_torch.io.fingerprint import fingerprint
from gfra_torch.io.plan import Plan
from gfra_torch.io.settings_file import with_absolute_paths, write_settings

_SAVE_EVERY_SECONDS = 1.0


class Saver:
    """Writes changed points, at most once a second. Nothing is written before the first chunk.

    Args:
        is_new: The folder's settings.yaml, if it has one, does not describe this experiment.
    """

    def __init__(self, folder: Path, experiment: Experiment, ledger: Ledger, is_new: bool) -> None:
        self.folder = folder
        self.experiment = experiment
        self.ledger = ledger
        self.is_new = is_new
        self.has_record = False
        self.unsaved: set[int] = set()
        self.due = 0.0

    def changed(self, point: int) -> None:
        """Note that a point has another chunk."""
        self.unsaved.add(point)
        if time.monotonic() >= self.due:
            self.flush()

    def flush(self) -> None:
        """Write the points that have changed."""
        if not self.unsaved:
            return
        self.write_settings()
        for point in self.unsaved:
            self.ledger.save_point(self.folder, point)
        self.unsaved = set()
        self.due = time.monotonic() + _SAVE_EVERY_SECONDS

    def write_settings(self) -> None:
        """Write the record and settings.yaml, once."""
        if self.has_record:
            return
        self.ledger.save_record(self.folder)
        if self.is_new or not (self.folder / "settings.yaml").exists():
            settings = self.experiment.settings(partial(_stored, self.folder))
            write_settings(self.folder / "settings.yaml", with_absolute_paths(settings))
        self.has_record = True


def require_nothing_overwritten(folder: Path, figures: list[str]) -> None:
    """Refuse a folder that holds no sweep, but files of the names that one writes."""
    drawn = [f"{name}.{kind}" for name in figures for kind in ("png", "pdf")]
    drawn += [f"{name}.csv" for name in figures if name in CURVES]
    for name in ("results.csv", "settings.yaml", *drawn, "state/point-0000.npz"):
        require(
            not (folder / name).exists(),
            f"{folder / name} is not from a saved sweep and would be overwritten; "
            "choose another folder",
        )


def _stored(folder: Path, name: str, value: FileOrArray) -> str:
    """Save an array that a setting was given as, so that the saved settings can name a file."""
    path = folder.absolute() / "inputs" / f"{name}-{fingerprint(value)[:8]}.npz"
    if isinstance(value, Plan):
        value.save(path)
        return str(path)
    if not isinstance(value, Mapping):
        value = dict(zip(("a", "tau"), value, strict=True)) if name == "paths" else {name: value}
    write_arrays(
        path, {key: numeric(key, part).detach().cpu().numpy() for key, part in value.items()}
    )
    return str(path)
