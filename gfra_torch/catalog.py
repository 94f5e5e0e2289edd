"""Receivers by name, and to and from checkpoint files."""

import dataclasses
import inspect
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from gfra_torch.errors import require, require_choice, require_number
from gfra_torch.files.checkpoint import read_checkpoint, write_checkpoint
from gfra_torch.files.paths import PathLike, reading, shipped
from gfra_torch.kernel.gamp import GampKernel
from gfra_torch.receivers.amp import Amp
from gfra_torch.receivers.base import UNHEARD, Receiver
from gfra_torch.receivers.bounds import DetectionBound, MmseGenie, VbGenie
from gfra_torch.receivers.covariance import CovarianceMl
from gfra_torch.receivers.evidence import Evidence
from gfra_torch.receivers.unfolded import Architecture
from gfra_torch.receivers.variational import VariationalBayes

_FIXED: dict[str, Callable[..., Receiver]] = {
    "vb": VariationalBayes,
    "vb-local": partial(VariationalBayes, fuse_every=0),
    "vb-gamp": VariationalBayes,
    "vb-gamp-local": partial(VariationalBayes, fuse_every=0),
    "evidence": Evidence,
    "amp-distributed": Amp,
    "amp-central": partial(Amp, central=True),
    "covariance-ml": CovarianceMl,
    "vb-genie": VbGenie,
    "mmse-genie": MmseGenie,
    "detection-bound": DetectionBound,
}
_TRAINED = ("unfolded-vb", "unfolded-evidence")
RECEIVERS = (*_FIXED, *_TRAINED)
_STEPS = ("kernel", "update", "fusion", "start", "decision")


def receiver(name: PathLike, **options: Any) -> Receiver:
    """A receiver by its name in `RECEIVERS`, or from a checkpoint's path. Its constants are frozen.

    Args:
        options: Arguments of a fixed receiver's class. A trained one takes `threshold`, and
            `fusion`: a fresh instance of your own module, if it was trained with one.
    """
    require(
        isinstance(name, str | os.PathLike),
        f"a receiver is a name or a checkpoint's path, got {name!r}",
    )
    text = os.fspath(name)
    if text not in RECEIVERS and not (Path(text).suffix or Path(text).is_file() or os.sep in text):
        require_choice("receiver", text, RECEIVERS)
    path = shipped("checkpoints") / f"{text}.safetensors" if text in _TRAINED else Path(text)
    build = _FIXED.get(text, partial(_load, path))
    for option, value in options.items():
        require_choice(f"option of {text}:", option, inspect.signature(build).parameters)
        require(
            option not in _STEPS or value is None or isinstance(value, nn.Module),
            f"{option} must be an nn.Module, and so can only be set from Python; got {value!r}",
        )
    if text in ("vb-gamp", "vb-gamp-local"):
        options.setdefault("kernel", GampKernel())
    return build(**options)


def save_receiver(
    path: Path,
    network: nn.Module,
    architecture: Architecture,
    own_fusion: str | None,
    training: dict[str, Any],
) -> None:
    """Write the file that `receiver(path)` reads. `own_fusion` names a user's fusion class."""
    description = {
        "architecture": dataclasses.asdict(architecture),
        "own_fusion": own_fusion,
        "training": training,
    }
    write_checkpoint(path, "receiver", network.state_dict(), description)


def _load(path: Path, *, threshold: float = 0.0, fusion: nn.Module | None = None) -> Receiver:
    require_number("threshold", threshold, UNHEARD / 2)
    tensors, description = read_checkpoint(path, "receiver")
    with reading(path, "a checkpoint of this architecture"):
        own = description["own_fusion"]
        require(
            own is None or fusion is not None,
            f"{path} was trained with your own fusion, and a checkpoint holds no code; load it "
            f"with gfra.receiver(path, fusion={own}(...))",
        )
        require(own is not None or fusion is None, f"{path} has its own fusion; leave fusion out")
        network = Architecture(**description["architecture"]).build(fusion)
        shapes = [{k: v.shape for k, v in x.items()} for x in (tensors, network.state_dict())]
        require(
            shapes[0] == shapes[1], f"the weights in {path} do not fit this fusion or architecture"
        )
        network.load_state_dict(tensors)
    require(
        all(v.isfinite().all() for v in tensors.values()), f"{path} has NaN or infinite weights"
    )
    network.threshold = threshold
    return network.requires_grad_(False).eval()
