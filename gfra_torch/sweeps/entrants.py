"""The receivers of a sweep: their labels, their modules, and what identifies them."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from gfra_torch.catalog import RECEIVERS, receiver
from gfra_torch.errors import require
from gfra_torch.files.checkpoint import digest
from gfra_torch.simulation.scenario import Scenario


@dataclass(frozen=True)
class Entrant:
    """One receiver in a sweep.

    Attributes:
        identity: Plain values that change whenever its results would.
        takes_rate: It is given each point's true activity rate, as the published baselines are.
    """

    label: str
    module: nn.Module
    identity: dict[str, Any]
    takes_rate: bool

    @property
    def detects(self) -> bool:
        """Whether it has error rates."""
        return getattr(self.module, "detects", True)

    def at(self, scenario: Scenario) -> nn.Module:
        """The module to run on a scenario."""
        if not self.takes_rate:
            return self.module
        informed = copy.copy(self.module)
        vars(informed)["activity_rate"] = scenario.activity_rate
        return informed


def entrants(entries: Sequence[Any]) -> list[Entrant]:
    """From names, paths and modules, or dictionaries with one as `name`, a `label` and options."""
    require(
        isinstance(entries, list | tuple) and entries,
        f"receivers must be a list of at least one receiver, got {entries!r}",
    )
    found = [_entrant(dict(e) if isinstance(e, dict) else {"name": e}) for e in entries]
    labels = [entrant.label for entrant in found]
    for label in labels:
        require(
            labels.count(label) == 1,
            f"receivers has {label} twice; tell them apart with {{name: ..., label: ...}}",
        )
    return found


def _entrant(options: dict[str, Any]) -> Entrant:
    require("name" in options, f"a receiver's entry needs a name, got {options}")
    name, label = options.pop("name"), options.pop("label", None)
    if isinstance(name, nn.Module):
        require(not options, f"a module takes no options in receivers, got {', '.join(options)}")
        # A copy, so that the sweep can move it to a device and leave the user's as it is.
        module = copy.deepcopy(name).eval()
        return Entrant(str(label or type(name).__name__), module, _identity(module), False)
    module = copy.deepcopy(receiver(name, **options)).eval()
    text = os.fspath(name)
    plain = {k: _identity(v) if isinstance(v, nn.Module) else v for k, v in options.items()}
    identity = {"name": text if text in RECEIVERS else "checkpoint", "options": plain}
    if text not in RECEIVERS or text.startswith("unfolded"):
        identity |= _identity(module)
    if label is None:
        short = text if text in RECEIVERS else _checkpoint_label(Path(text))
        label = " ".join(
            [short, *(f"{k}={v}" for k, v in plain.items() if not isinstance(v, dict))]
        )
    takes_rate = hasattr(module, "activity_rate") and "activity_rate" not in options
    return Entrant(str(label), module, identity, takes_rate)


def _checkpoint_label(path: Path) -> str:
    return (
        f"{path.parent.name}/{path.stem}".lstrip("/")
        if path.stem in ("best", "last")
        else path.stem
    )


def _identity(module: nn.Module) -> dict[str, Any]:
    """A digest of a module's classes, plain attributes and weights. Its code is not covered."""
    parts = {
        f"{name}:{type(part).__name__}": {
            k: v
            for k, v in vars(part).items()
            if isinstance(v, int | float | str) and k != "training"
        }
        for name, part in module.named_modules()
    }
    return {"sha256": digest(module.state_dict(), parts)}
