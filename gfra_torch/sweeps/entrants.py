"""The receivers of a sweep: their labels, their modules, and what identifies them."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import nn

from gfra_torch.catalog import RECEIVERS, receiver
from gfra_torch.errors import require, require_choice, require_count
from gfra_torch.files.checkpoint import digest
from gfra_torch.files.fingerprint import fingerprint
from gfra_torch.packets.receiver import PacketGenie, PacketReceiver
from gfra_torch.receivers.fronthaul import Forwarded, ShortFusion
from gfra_torch.simulation.scenario import Scenario
from gfra_torch.site.fitting import fit_site
from gfra_torch.site.receiver import SiteReceiver

#: What an entry may ask for around its receiver, beside that receiver's own options.
_AROUND = ("decode", "site_windows", "forward_bits", "send_columns", "send_bits")
_SITE_CHUNK = 32


@dataclass(frozen=True)
class Entrant:
    """One receiver in a sweep.

    Attributes:
        identity: Plain values that change whenever its results would.
        takes_rate: It is given each point's true activity rate, as the published baselines are.
        around: Of `_AROUND`, what its entry set.
    """

    label: str
    module: nn.Module
    identity: dict[str, Any]
    takes_rate: bool
    around: dict[str, Any] = field(default_factory=dict)

    @property
    def detects(self) -> bool:
        """Whether it has error rates."""
        return getattr(self.module, "detects", True)

    def check(self, scenario: Scenario) -> None:
        """Refuse a scenario that it cannot run on."""
        require(
            "decode" not in self.around or scenario.payload_bits,
            f"{self.label} decodes, so the scenario needs payload_bits",
        )
        if "site_windows" in self.around:
            require_one_site(scenario, "site_windows")

    def at(self, scenario: Scenario, seed: int) -> nn.Module:
        """The module to run on a scenario."""
        module: Any = self.module
        if self.takes_rate:
            module = copy.copy(module)
            vars(module)["activity_rate"] = scenario.activity_rate
        if count := self.around.get("site_windows"):
            sizes = [min(_SITE_CHUNK, count - first) for first in range(0, count, _SITE_CHUNK)]
            traffic = [
                scenario.sample(n, seed, split="train", index=i).observation
                for i, n in enumerate(sizes)
            ]
            module = SiteReceiver(fit_site(traffic))
        if "forward_bits" in self.around:
            module = Forwarded(module, self.around["forward_bits"])
        if (how := self.around.get("decode")) is not None:
            module = (
                PacketGenie() if how == "genie" else PacketReceiver(module, joint=how == "joint")
            )
        return module


def require_one_site(scenario: Scenario, what: str) -> None:
    """Require that all windows of a scenario have the same gains and the same pilots."""
    fixed = scenario.deployment_seed is not None or scenario.plan is not None
    require(
        fixed and (scenario.pilot_seed is not None or scenario.pilot_family is None),
        f"{what} needs one site in all windows: set deployment_seed and pilot_seed, or a plan",
    )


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
    around = _around({key: options.pop(key) for key in _AROUND if key in options}, name, options)
    plain = {k: _plain(v) for k, v in options.items()} | around
    if isinstance(name, nn.Module):
        require(not options, f"a module takes no options in receivers, got {', '.join(options)}")
        # A copy, so that the sweep can move it to a device and leave the user's as it is.
        module, short = copy.deepcopy(name).eval(), type(name).__name__
        identity = _plain(module) | around
    else:
        if "send_columns" in around:
            options["fusion"] = ShortFusion(around["send_columns"], around.get("send_bits", 4))
        module, text = copy.deepcopy(receiver(name, **options)).eval(), os.fspath(name)
        short = text if text in RECEIVERS else _checkpoint_label(Path(text))
        identity = {"name": text if text in RECEIVERS else "checkpoint", "options": plain}
        if text not in RECEIVERS or text.startswith("unfolded"):
            identity["sha256"] = _weights(module)
    label = label or " ".join(
        [short, *(f"{k}={v}" for k, v in plain.items() if not isinstance(v, dict))]
    )
    takes_rate = (
        hasattr(module, "activity_rate")
        and "activity_rate" not in options
        and not isinstance(name, nn.Module)
    )
    return Entrant(str(label), module, identity, takes_rate, around)


def _around(given: dict[str, Any], name: Any, options: dict[str, Any]) -> dict[str, Any]:
    for key, value in given.items():
        if key != "decode":
            require_count(key, value)
    if "decode" in given:
        given["decode"] = "joint" if given["decode"] is True else given["decode"]
        require_choice("decode", given["decode"], ("joint", "once", "genie"))
        require(
            given["decode"] != "genie" or name == "mmse-genie",
            "decode: genie goes with the name mmse-genie",
        )
    require(
        "site_windows" not in given or (name == "robust" and not options),
        "site_windows goes with the name robust, and no options",
    )
    require(
        "send_columns" not in given or name in ("evidence", "robust"),
        "send_columns goes with the name evidence or robust",
    )
    require("send_bits" not in given or "send_columns" in given, "send_bits needs send_columns")
    return given


def _checkpoint_label(path: Path) -> str:
    return (
        f"{path.parent.name}/{path.stem}".lstrip("/")
        if path.stem in ("best", "last")
        else path.stem
    )


def _plain(value: Any) -> Any:
    """A plain value as it is, and anything else by its digests."""
    if isinstance(value, nn.Module):
        return {"sha256": _weights(value), "code or attributes": fingerprint(value)}
    return (
        value
        if isinstance(value, int | float | str | None)
        else {"code or attributes": fingerprint(value)}
    )


def _weights(module: nn.Module) -> str:
    """A digest of a module's class names, plain attributes and weights, as version 1 took it."""
    parts = {
        f"{name}:{type(part).__name__}": {
            k: v
            for k, v in vars(part).items()
            if isinstance(v, int | float | str) and k != "training"
        }
        for name, part in module.named_modules()
    }
    return digest({k: v for k, v in module.state_dict().items() if hasattr(v, "shape")}, parts)
