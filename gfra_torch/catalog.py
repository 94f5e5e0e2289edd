"""Receivers by name, and to and from checkpoint files."""

import inspect
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from gfra_torch.errors import plain_numbers, require, require_choice, require_flags, require_number
from gfra_torch.files.checkpoint import checkpoint_kind
from gfra_torch.files.networks import load_network
from gfra_torch.files.paths import PathLike, as_path, shipped
from gfra_torch.kernel.gamp import GampKernel
from gfra_torch.receivers.air_bound import AirBound
from gfra_torch.receivers.amp import Amp
from gfra_torch.receivers.base import UNHEARD, Receiver
from gfra_torch.receivers.bounds import DetectionBound, MmseGenie, VbGenie
from gfra_torch.receivers.covariance import CovarianceMl
from gfra_torch.receivers.evidence import Evidence
from gfra_torch.receivers.robust import Robust
from gfra_torch.receivers.unfolded import STEPS
from gfra_torch.receivers.variational import VariationalBayes
from gfra_torch.site.model import Site
from gfra_torch.site.receiver import SiteReceiver

_FIXED: dict[str, Callable[..., Receiver]] = {
    "vb": VariationalBayes,
    "vb-local": partial(VariationalBayes, fuse_every=0),
    "vb-gamp": VariationalBayes,
    "vb-gamp-local": partial(VariationalBayes, fuse_every=0),
    "evidence": Evidence,
    "robust": Robust,
    "amp-distributed": Amp,
    "amp-central": partial(Amp, central=True),
    "covariance-ml": CovarianceMl,
    "vb-genie": VbGenie,
    "mmse-genie": MmseGenie,
    "detection-bound": DetectionBound,
    "air-bound": AirBound,
}
_TRAINED = ("unfolded-vb", "unfolded-evidence", "unfolded-robust")
RECEIVERS = (*_FIXED, *_TRAINED)
#: Those that run on recordings.
DETECTORS = [name for name in RECEIVERS if not getattr(_FIXED.get(name), "reads_truth", False)]
_STEPS = {name for names in STEPS.values() for name in names}


@plain_numbers
def receiver(name: PathLike, **options: Any) -> Receiver:
    """A receiver by its name in `RECEIVERS`, or from the path of a checkpoint or a site. Its
    constants are frozen.

    Args:
        options: Arguments of a fixed receiver's class. A trained one takes `threshold`; a fresh
            instance of each step of your own that it was trained with, such as `fusion`;
            `fallback`, whether the fixed algorithm takes over the windows that it leaves unsettled;
            and `untrained`, for the same layers as they were before training.
    """
    require(
        isinstance(name, str | os.PathLike),
        f"a receiver is a name or a checkpoint's path, got {name!r}",
    )
    text = os.fspath(name)
    if text not in RECEIVERS and not (Path(text).suffix or Path(text).is_file() or os.sep in text):
        require_choice("receiver", text, RECEIVERS)
    if text not in RECEIVERS and checkpoint_kind(text) == "site":
        for option in options:
            require_choice(f"option of {text}:", option, inspect.signature(Robust).parameters)
        return SiteReceiver(Site.load(text), **options)
    build = _FIXED.get(text, partial(_load, checkpoint_path(text)))
    known = {*inspect.signature(build).parameters, *(() if text in _FIXED else _STEPS)} - {"steps"}
    for option, value in options.items():
        require_choice(f"option of {text}:", option, sorted(known))
        require(
            option not in _STEPS or value is None or isinstance(value, nn.Module),
            f"{option} must be an nn.Module, and so can only be set from Python; got {value!r}",
        )
    if text in ("vb-gamp", "vb-gamp-local"):
        options.setdefault("kernel", GampKernel())
    if text in _TRAINED[1:]:
        options.setdefault("fallback", True)
    return build(**options)


def checkpoint_path(name: PathLike) -> Path:
    """The file of a shipped network's name, or else the path itself."""
    return shipped("checkpoints") / f"{name}.safetensors" if name in _TRAINED else as_path(name)


def _load(
    path: Path,
    *,
    threshold: float | None = None,
    fallback: bool = False,
    untrained: bool = False,
    **steps: nn.Module | None,
) -> Receiver:
    require_flags(fallback=fallback, untrained=untrained)
    require(not (untrained and steps), "untrained goes with the built-in steps only")
    network, architecture = load_network(path, steps)
    network = architecture.build() if untrained else network
    if threshold is not None:
        require_number("threshold", threshold, UNHEARD / 2)
        network.threshold = threshold
    if fallback:
        require(isinstance(network, Evidence), "only evidence and robust networks have a fallback")
        network.set_fallback(type(network)())  # type: ignore[operator]
    return network.requires_grad_(False).eval()
