"""The receivers of a sweep: their labels, their modules, and what identifies them."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from gfra_torch import catalog
from gfra_torch.builder import ReceiverEntry
from gfra_torch.core.base_module import copied, plain_attributes
from gfra_torch.core.errors import InputError, require
from gfra_torch.core.observation import Observation
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.detector import declared
from gfra_torch.experiments.windows.recorded import Recorded
from gfra_torch.io.identity import fingerprint
from gfra_torch.io.own_code import names_own_code
from gfra_torch.pipeline.stages import as_pipeline
from gfra_torch.pipeline.wrapper import require_memoryless
from gfra_torch.planning.site.prior import SiteReceiver, site_of
from gfra_torch.runtime.execution import BackendName
from gfra_torch.simulation.scenario import Scenario

_SITE_CHUNK = 32
# A probe's few windows may not show a change in one of these.
_LIMITS = ("threshold", "num_iterations", "tolerance", "num_passes")


@dataclass(frozen=True)
class LabelledEntry:
    """One receiver in a sweep.

    Attributes:
        module: The entry, built without what it learns at each point.
        identity: Its settings and a digest of its weights. Its code is known by a probe.
    """

    label: str
    entry: ReceiverEntry
    module: nn.Module
    identity: dict[str, object]

    @property
    def detects(self) -> bool:
        """Whether it has error rates."""
        return declared(self.module).detects

    @property
    def decodes(self) -> bool:
        """Whether it delivers packets."""
        return as_pipeline(self.module).decoder is not None

    @property
    def detector(self) -> nn.Module:
        """The module without the stages that its entry put around it."""
        if isinstance(self.entry.name, nn.Module):
            return self.entry.name
        return as_pipeline(self.module).detector

    @property
    def settings(self) -> dict[str, object]:
        """The options and the stages that its entry sets."""
        return {**self.entry.options, **self.entry.stage_settings}

    def with_options(self, options: Mapping[str, object]) -> "LabelledEntry":
        """The same receiver, under the same label, with further settings."""
        if not options:
            return self
        both = ", ".join(options.keys() & self.settings.keys())
        require(not both, f"{self.label} sets {both}, which the sweep sets too")
        return _labelled({"name": self.entry.name, "label": self.label, **self.settings, **options})

    def check(self, source: Scenario | Recorded) -> None:
        """Refuse a scenario or a recording that its settings rule out."""
        if isinstance(source, Scenario):
            require(
                not self.entry.decode or source.payload_bits,
                f"{self.label} has decode, so the scenario needs payload_bits",
            )
            require(
                source.pilot_pool is None
                or not (declared(self.module).reads_truth or self.entry.site_windows),
                f"{self.label} needs each UE's own gains and pilot; leave pilot_pool out",
            )
            if self.entry.site_windows:
                require_one_site(source, "site_windows")
            return
        truth = source.batch.truth
        require(
            not self.entry.decode or truth.payload is not None,
            f"{self.label} has decode, so the truth needs payload",
        )
        require(
            not self.entry.site_windows,
            "site_windows needs a scenario; learn the site with gfra fit, and give it as site",
        )
        require(
            not declared(self.module).reads_truth or (truth.has_offsets and truth.snr.numel()),
            f"{self.label} needs the senders' offsets in the truth, and the recording's gains",
        )

    def require_supported(self, observation: Observation) -> None:
        """Refuse windows that one of its stages cannot run on."""
        try:
            declared(self.module).require_supported(observation)
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from error

    def on_backend(self, backend: BackendName) -> "LabelledEntry":
        """The same on a back end, unless its entry names one."""
        if backend == "auto" or self.entry.backend is not None:
            return self
        return dataclasses.replace(
            self,
            entry=dataclasses.replace(self.entry, backend=backend),
            module=configured(copied(self.module), backend),
        )

    def at(
        self, scenario: Scenario | Recorded, seed: int, device: torch.device | str = "cpu"
    ) -> nn.Module:
        """The module to run on a scenario. The published baselines are told its activity rate."""
        entry = self.entry

        def traffic(count: int) -> Iterator[Observation]:
            for index, first in enumerate(range(0, count, _SITE_CHUNK)):
                size = min(_SITE_CHUNK, count - first)
                yield scenario.sample(size, seed, split="train", index=index).observation.to(device)

        if isinstance(entry.name, str) and catalog.takes_activity_rate(entry.name):
            options = {"activity_rate": _grant_free_rate(scenario), **entry.options}
            return dataclasses.replace(entry, options=options).build().eval()
        return entry.build(traffic).eval() if entry.site_windows else self.module


def _grant_free_rate(source: Scenario | Recorded) -> float:
    """The activity rate of the UEs that are not scheduled."""
    if isinstance(source, Scenario):
        scheduled = source.num_scheduled / source.num_ues
    else:
        prior = source.batch.observation.activity_probability
        scheduled = 0 if prior is None else float((prior == 1).double().mean())
    return max(0.0, source.activity_rate - scheduled) / (1 - scheduled) if scheduled < 1 else 1.0


def require_one_site(scenario: Scenario, what: str) -> None:
    """Require that all windows of a scenario have the same gains and the same pilots."""
    fixed = scenario.deployment_seed is not None or scenario.plan is not None
    require(
        fixed and (scenario.pilot_seed is not None or scenario.pilot_family is None),
        f"{what} needs one site in all windows: set deployment_seed or a plan, and pilot_seed "
        "where the pilots are drawn",
    )


def labelled_entries(receivers: Sequence[object]) -> list[LabelledEntry]:
    """From names, paths and modules, or dictionaries with one as `name`, a `label` and options."""
    found = [_labelled(each) for each in listed_settings(receivers)]
    require_distinct([each.label for each in found])
    return found


def listed_settings(receivers: object) -> list[dict[str, object]]:
    """A dictionary of its own for each entry of a user's list of receivers."""
    if not (isinstance(receivers, list | tuple) and receivers):
        raise InputError(f"receivers must be a list of at least one receiver, got {receivers!r}")
    return [dict(each) if isinstance(each, dict) else {"name": each} for each in receivers]


def require_distinct(labels: list[str]) -> None:
    """Require that no two receivers have one label."""
    for label in labels:
        require(
            labels.count(label) == 1,
            f"receivers has {label} twice; tell them apart with {{name: ..., label: ...}}",
        )


def _labelled(settings: dict[str, object]) -> LabelledEntry:
    require("name" in settings, f"a receiver's entry needs a name, got {settings}")
    label = settings.pop("label", None)
    # A copy, so that the sweep can move its modules to a device and leave the user's as they are.
    entry = copied(ReceiverEntry.parse(settings.pop("name"), settings))
    module = dataclasses.replace(entry, site_windows=None).build().eval()
    require_memoryless(module, "a sweep of independent windows; use a TrafficExperiment")
    given = {**entry.options, **entry.stage_settings}
    options = {
        key: value if isinstance(value, int | float | str | None) else _described(value)
        for key, value in given.items()
    }
    name = entry.name
    identity: dict[str, object] = {"name": name, "options": options}
    if isinstance(name, nn.Module):
        short = type(name).__name__
    elif name in catalog.RECEIVERS:
        short = name
    else:
        short = name.partition(":")[2] if names_own_code(name) else _file_label(Path(name))
    if name not in catalog.RECEIVERS or entry.site is not None:  # a file may move
        # The module's own digest covers a site, and the steps that a checkpoint was loaded into.
        covered = {"site", *(key for key, value in given.items() if isinstance(value, nn.Module))}
        kept = {key: value for key, value in options.items() if key not in covered}
        identity = {"name": "own", "options": kept} | _described(module)
        detector = as_pipeline(module).stages()[1]
        if not isinstance(detector, SiteReceiver) and (site := site_of(detector)) is not None:
            identity["site"] = fingerprint(site)  # which is no part of a network's weights
    words = (f"{key}={value}" for key, value in options.items() if not isinstance(value, dict))
    return LabelledEntry(str(label or " ".join([short, *words])), entry, module, identity)


def _file_label(path: Path) -> str:
    if path.stem in ("best", "last"):
        return f"{path.parent.name}/{path.stem}".lstrip("/")
    return path.stem


def _described(value: object) -> dict[str, object]:
    """What is no plain value, by its numbers."""
    if not isinstance(value, nn.Module):
        return {"sha256": fingerprint(value)}
    weights = [each for each in value.state_dict().values() if isinstance(each, Tensor)]
    attributes = [plain_attributes(part) for part in value.modules()]
    limits = {
        name: [own for each in attributes if isinstance(own := each.get(name), int | float)]
        for name in _LIMITS
    }
    return {"sha256": fingerprint(weights)} | {k: v for k, v in limits.items() if v}
