"""Which files hold which AP's antennas."""

import os
from collections.abc import Sequence
from typing import get_args

from gfra_torch.core.errors import require, require_choice, require_count, warn
from gfra_torch.io.paths import PathLike, existing
from gfra_torch.io.recordings import sigmf_files
from gfra_torch.io.recordings.raw_files import RawType, open_raw
from gfra_torch.io.recordings.sigmf_files import natural
from gfra_torch.io.recordings.stream import Capture


def arranged(
    paths: Sequence[PathLike] | PathLike,
    keep_order: bool,
    sample_type: RawType | None,
    num_aps: int | None,
    num_antennas: int | None,
) -> list[list[Capture]]:
    """Each AP's captures: one with all its antennas, or several that follow each other."""
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    require(listed, "captures must name one file for each AP, or for each antenna")
    for name, count in (("num_aps", num_aps), ("num_antennas", num_antennas)):
        if count is not None:
            require_count(name, count)
    if sample_type is not None:
        require_choice("sample_type", sample_type, get_args(RawType))
    files = [existing(path, "capture") for path in _in_order(listed, keep_order)]
    described = [
        sigmf_files.open_captures(file) if sigmf_files.is_sigmf(file) else None for file in files
    ]
    known = [capture for group in described for capture in group or ()]
    has_raw = None in described
    require(has_raw or sample_type is None, "sample_type has no effect with SigMF captures")
    count = len(known) + described.count(None)
    if num_aps is not None:
        require(count % num_aps == 0, f"{count} captures cannot be shared among {num_aps} APs")
        per_ap = count // num_aps
    else:
        single = not has_raw and all(capture.num_channels == 1 for capture in known)
        per_ap = num_antennas if single and num_antennas and count % num_antennas == 0 else 1
        if single and num_antennas is None and 1 < len(files) < count:
            warn(
                f"the {count} streams of these {len(files)} files are taken as {count} APs; "
                "if they are each file's antennas, give num_aps"
            )
    num_channels = max(1, (num_antennas or 1) // per_ap)
    captures = [
        capture
        for file, group in zip(files, described, strict=True)
        for capture in group or [open_raw(file, sample_type, num_channels)]
    ]
    _require_alike(captures)
    found = per_ap * captures[0].num_channels
    require(
        num_antennas in (None, found),
        f"num_antennas is {num_antennas}, but the captures give each of {count // per_ap} APs "
        f"{found}",
    )
    return [captures[first : first + per_ap] for first in range(0, count, per_ap)]


def _in_order(paths: list[PathLike], keep_order: bool) -> list[PathLike]:
    names = [os.fspath(path) for path in paths]
    order = sorted(range(len(names)), key=lambda place: natural(names[place]))
    # Shells sort by character, in most locales without regard to case or punctuation.
    plain = ["".join(filter(str.isalnum, name.lower())) for name in names]
    if (
        order != sorted(order)
        and (names == sorted(names) or plain == sorted(plain))
        and not keep_order
    ):
        warn(
            "the captures came in the shell's order, and are taken by their numbers instead: "
            f"{', '.join(names[place] for place in order[:3])}, …; keep_order leaves them as given"
        )
        return [paths[place] for place in order]
    return paths


def _require_alike(captures: list[Capture]) -> None:
    seen = set()
    for capture in captures:
        samples = capture.source.resolve(), capture.start
        require(samples not in seen, f"the captures name the samples of {capture.name} twice")
        seen.add(samples)
    stated: dict[str, dict[float, str]] = {
        "core:num_channels": {capture.num_channels: capture.name for capture in captures},
        "core:sample_rate": {capture.rate: capture.name for capture in captures if capture.rate},
    }
    for key, names in stated.items():
        each = " and ".join(f"{value:.10g} in {name}" for value, name in names.items())
        require(len(names) <= 1, f"the captures must agree on {key}, but it is {each}")
