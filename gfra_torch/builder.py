"""The one way from a receiver's settings to a pipeline: for Python, sweeps and the command line."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, cast, get_args

from torch import nn

from gfra_torch import catalog
from gfra_torch.core.errors import InputError, plain_number, require, require_choice, require_flags
from gfra_torch.core.observation import Observation
from gfra_torch.core.options import Count, Flag, NumUes, require_as, require_limits
from gfra_torch.core.plain import fields_of
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.detector import declared
from gfra_torch.detection.ep.fusion import ShortFusion
from gfra_torch.detection.receiver import Receiver
from gfra_torch.io.checkpoint import checkpoint_kind
from gfra_torch.io.paths import PathLike, as_path
from gfra_torch.packets.decoder import PacketDecoder, PacketGenie
from gfra_torch.pipeline.dc_offset import remove_dc
from gfra_torch.pipeline.front_end import (
    FrontEnd,
    Quantiser,
    StrongestLinks,
    window_alone,
    without_covariance,
)
from gfra_torch.pipeline.stages import Pipeline
from gfra_torch.planning.site.fitting import fit_site
from gfra_torch.planning.site.model import Site
from gfra_torch.planning.site.prior import LEARNED
from gfra_torch.runtime.execution import BackendName, require_backend

Decode = Literal["joint", "once", "genie"]
_SEND_BITS = 4


@dataclass(frozen=True)
class ReceiverEntry:
    """A detector with its options, and the stages around it. `receiver` has their meanings."""

    name: str | nn.Module
    options: Mapping[str, object] = field(default_factory=dict)
    decode: Decode | None = None
    site_windows: int | None = None
    forward_bits: int | None = None
    send_columns: int | None = None
    send_bits: int | None = None
    site: PathLike | Site | None = None
    links_per_ap: int | None = None
    backend: BackendName | None = None
    remove_dc: bool | None = None
    ignore_covariance: Flag | None = None

    @classmethod
    def parse(cls, name: object, settings: Mapping[str, object]) -> "ReceiverEntry":
        """Sort settings into those of the stages and the detector's own options."""
        if not isinstance(name, str | os.PathLike | nn.Module):
            raise InputError(f"a receiver is a name or a checkpoint's path, got {name!r}")
        options = plain_number(dict(settings))
        stages = {key: options.pop(key) for key in STAGE_SETTINGS if key in options}
        if isinstance(stages.get("decode"), bool):
            stages["decode"] = "joint" if stages["decode"] else None
        return cls(name if isinstance(name, nn.Module) else os.fspath(name), options, **stages)

    def __post_init__(self) -> None:
        for key, value in self.stage_settings.items():
            if key not in ("decode", "site", "backend", "remove_dc", "ignore_covariance"):
                require_as(NumUes if key == "links_per_ap" else Count, **{key: value})
        if self.remove_dc is not None:
            require_flags(remove_dc=self.remove_dc)
            require(self.remove_dc or self.name != "auto", "auto always removes DC offsets")
        require_limits(self)
        if self.backend is not None:
            require_backend(self.backend)
        if self.decode is not None:
            require_choice("decode", self.decode, get_args(Decode))
        require(
            self.decode != "genie" or (self.name == "mmse-genie" and not self.options),
            "decode: genie goes with the name mmse-genie",
        )
        require(
            not (self.decode and self.links_per_ap),
            "decode needs all links; leave links_per_ap out",
        )
        require(self.send_bits is None or self.send_columns, "send_bits needs send_columns")
        require(
            self.site is None or self.site_windows is None, "give site or site_windows, not both"
        )
        for key in ("site", "site_windows"):
            if key in self.stage_settings:
                require(
                    catalog.takes_a_site(self.name) and not self._names_a_site(),
                    f"{key} goes with the name robust, or with a network such as unfolded-neural",
                )
                learned = ", ".join(name for name in LEARNED if name in self.options)
                require(not learned, f"{key} learns the delays; leave {learned} out")
        if self.send_columns:
            require("fusion" not in self.options, "give send_columns or fusion, not both")
            require(
                self.name in ("evidence", "robust", "auto") or self._names_a_site(),
                "send_columns goes with the name evidence, robust or auto, or with a site",
            )
        require(
            isinstance(self.name, str) or not self.options,
            f"a module takes no options in receivers, got {', '.join(self.options)}",
        )

    @property
    def stage_settings(self) -> dict[str, object]:
        """Those of `STAGE_SETTINGS` that are set."""
        return {k: v for k, v in fields_of(self).items() if k in STAGE_SETTINGS and v is not None}

    def build(self, traffic: Callable[[int], Iterable[Observation]] | None = None) -> nn.Module:
        """The detector alone, or a `Pipeline` if it has other stages.

        Args:
            traffic: Gives this many windows to learn a site from, for `site_windows`.
        """
        detector = self._detector(traffic)
        front_end = self._front_end(detector)
        if declared(detector).reads_truth:
            idle = {"remove_dc", "ignore_covariance", "forward_bits", "links_per_ap"} | (
                {"decode"} if self.decode != "genie" else set()
            )
            asked = " or ".join(sorted(idle & self.stage_settings.keys()))
            require(not asked, f"a genie or a bound takes no {asked}")
        module: nn.Module = detector
        if self.decode == "genie":
            module = PacketGenie()
        elif front_end or self.decode:
            decoder = PacketDecoder(joint=self.decode == "joint") if self.decode else None
            module = Pipeline(detector, front_end, decoder)
        return module if self.backend is None else configured(module, self.backend)

    def _front_end(self, detector: nn.Module | None) -> list[FrontEnd]:
        # Both of these go by the samples' power, and come before the examination of `auto`.
        by_power = self.forward_bits or self.links_per_ap
        removes_dc = self.remove_dc or (self.name == "auto" and by_power)
        steps: list[FrontEnd] = [remove_dc] if removes_dc else []
        if self.ignore_covariance:
            steps.append(without_covariance)
        if self.forward_bits is not None:
            if self.decode is None and isinstance(detector, Receiver | None):
                steps.append(window_alone)
            steps.append(Quantiser(self.forward_bits))
        if self.links_per_ap is not None and detector is not None:
            steps.append(StrongestLinks(self.links_per_ap))
        return steps

    def _detector(self, traffic: Callable[[int], Iterable[Observation]] | None) -> nn.Module:
        if isinstance(self.name, nn.Module):
            return self.name
        options = dict(self.options)
        if self.send_columns is not None:
            options["fusion"] = ShortFusion(self.send_columns, self.send_bits or _SEND_BITS)
        site = self.name if self._names_a_site() else self.site
        if self.site_windows is not None:
            if traffic is None:
                raise InputError(
                    "site_windows is for sweeps; elsewhere, pass fit_site's result as site"
                )
            site = self._learned(traffic(self.site_windows))
        if site is None:
            return catalog.named(self.name, options)
        name = "robust" if self._names_a_site() else self.name
        known = site if isinstance(site, Site) else Site.load(site)
        if self.ignore_covariance:
            known = dataclasses.replace(known, scatter=None, scatter_weight=None)
        return catalog.at_site(name, known, options)

    def _learned(self, traffic: Iterable[Observation]) -> Site:
        """A site learns from its samples as they reach the central unit."""
        parts = list(traffic)
        for step in self._front_end(None):
            parts = list(map(step, parts))
        return fit_site(parts, backend=self.backend or "auto")

    def _names_a_site(self) -> bool:
        name = self.name
        is_file = (
            isinstance(name, str) and name not in catalog.RECEIVERS and as_path(name).is_file()
        )
        return is_file and checkpoint_kind(cast(str, name)) == "site"


#: What an entry may set beside its detector's own options.
STAGE_SETTINGS = tuple(part.name for part in dataclasses.fields(ReceiverEntry))[2:]


def receiver(name: PathLike, **options: object) -> Receiver:
    """A receiver by its name in `RECEIVERS`, from the path of a checkpoint or a site, or as
    module:Class. The constants of ours are frozen.

    Args:
        options: Arguments of a fixed receiver's class. A trained one takes `threshold`; an
            instance of each step of your own that it was trained with, such as `fusion`;
            `fallback`, whether the fixed algorithm takes over the windows that it leaves unsettled;
            `untrained`, for the same layers as they were before training; and `channel_prior`.
            Where `receiver` names your own class as module:Class, other options go to that class.

    Any receiver also takes these. With one of the last five, the result is a `Pipeline`.
        backend: "torch", "compiled" or "triton", in place of "auto".
        site: For robust, or a network built on it: a `Site` or its file.
        send_columns, send_bits: For evidence, robust, auto and sites: those of a `ShortFusion`.
        remove_dc: Take out the DC offsets that the windows of a call show.
        ignore_covariance: Run without the spatial covariance of an observation or a site.
        forward_bits: Quantise each AP's samples to this many bits for each real number.
        links_per_ap: Each AP keeps this many of its strongest UEs.
        decode: Deliver the packets: "joint" or "once", as in `PacketReceiver`.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_aps=8, num_ues=40, num_active=4).sample(2)
        >>> receiver = gfra.receiver("robust", forward_bits=6)
        >>> receiver.work_bytes = 2**30
        >>> torch.equal(receiver(batch.observation).active, batch.truth.active)
        True
    """
    return cast(Receiver, ReceiverEntry.parse(name, options).build())
