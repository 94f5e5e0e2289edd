"""SigMF recordings: where each sample lies in the file, and when it was taken.

The sigmf package names the sample types. Its reader takes no account of a segment's header bytes
or time, nor of more than one recording in an archive, so the layout is worked out here.
"""

import hashlib
import json
import re
import tarfile
from dataclasses import replace
from datetime import datetime, timezone
from fractions import Fraction
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from gfra_torch.core.errors import InputError, require
from gfra_torch.io.paths import PathLike, existing, reading
from gfra_torch.io.recordings.stream import Capture, SampleType, Segment, Unpacked, is_compressed

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_SUFFIXES = (".sigmf", ".sigmf-collection", _META, _DATA)


def is_sigmf(path: Path) -> bool:
    """By its name."""
    return path.suffix in _SUFFIXES or (is_compressed(path) and path.stem.endswith(".sigmf"))


def _capture(name: str, meta: Any, data: Path, start: int, size: int) -> Capture:
    """One recording. Its samples are `size` bytes of the file `data`, from `start` on."""
    try:
        from sigmf.sigmffile import dtype_info
    except ImportError as error:
        raise InputError(
            "SigMF needs the sigmf package; install this one with its sigmf extra"
        ) from error
    info = meta["global"]
    kind = dtype_info(info["core:datatype"])
    require(kind["is_complex"], f"{name} holds real samples; expected complex baseband")
    part = kind["component_dtype"]
    full_scale = 2.0 ** (8 * part.itemsize - 1) if kind["is_fixedpoint"] else 1.0
    num_channels = info.get("core:num_channels", 1)
    stride = kind["sample_size"] * num_channels
    segments = _segments(name, meta, size - info.get("core:trailing_bytes", 0), stride)
    if stated := info.get("core:sha512"):
        same = _digest(data, start, size) == stated.lower()
        require(same, f"{name} is damaged: its samples do not match its core:sha512")
    return Capture(
        name=name,
        data=data,
        start=start,
        sample_type=SampleType(part, full_scale * kind["is_unsigned"], full_scale),
        num_channels=num_channels,
        rate=info.get("core:sample_rate"),
        segments=segments,
    )


def _segments(name: str, meta: Any, size: int, stride: int) -> list[Segment]:
    entries = meta.get("captures") or [{}]
    starts = [entry.get("core:sample_start", 0) for entry in entries]
    # Indices are absolute, from core:offset on. Some writers count from 0 all the same.
    offset = meta["global"].get("core:offset", 0)
    origin = offset if starts[0] >= offset else 0
    headers = np.cumsum([entry.get("core:header_bytes", 0) for entry in entries]).tolist()
    total, rest = divmod(size - headers[-1], stride)
    notes = meta.get("annotations") or []
    noted = [n["core:sample_start"] + n.get("core:sample_count", 0) for n in notes]
    if rest or max([*starts, *noted]) - origin > total:
        raise EOFError("it ends in mid-sample, or before a sample that its metadata names")
    require(starts == sorted(starts), f"{name}: its captures are not in order")
    edges = [start - origin for start in starts] + [total]
    segments = [Segment(0, 0, edges[0])] if edges[0] else []
    for entry, header, first, end in zip(entries, headers, edges, edges[1:], strict=False):
        place = entry.get("core:global_index", offset if offset and not first else None)
        when = _time(entry.get("core:datetime"))
        tuned = entry.get("core:frequency")
        tuned = None if tuned is None else float(tuned)
        segments.append(Segment(header + first * stride, first, end - first, place, *when, tuned))
    return segments


def _digest(data: Path, start: int, size: int) -> str:
    total = hashlib.sha512()
    with data.open("rb") as stream:
        stream.seek(start)
        for first in range(0, size, 2**24):
            total.update(stream.read(min(2**24, size - first)))
    return total.hexdigest()


def open_captures(path: PathLike) -> list[Capture]:
    """The recording of a file, or all those of an archive or a collection."""
    source = existing(path, "capture")
    with reading(source, "a SigMF recording"):
        if source.suffix == ".sigmf":
            return _archived(source, source)
        if is_compressed(source):
            copy = Unpacked(source)
            return [replace(each, unpacked=copy) for each in _archived(source, copy.path)]
        source = source.with_suffix(_META) if source.suffix == _DATA else source
        meta = _metadata(existing(source, "capture").read_bytes())
        if source.suffix != _META:
            names = [s["name"] if "name" in s else s[0] for s in meta["collection"]["core:streams"]]
            return [open_captures(source.parent / f"{name}{_META}")[0] for name in names]
        data = source.with_name(_dataset(meta, source.name))
        require(
            data.is_file() and data.stat().st_size,
            f"{source} has no samples: its file {data.name} is missing or empty",
        )
        return [_capture(str(source), meta, data, 0, data.stat().st_size)]


def natural(name: str) -> list[Any]:
    """A key that sorts ap2 before ap10."""
    return [int(p) if i % 2 else p.lower() for i, p in enumerate(re.split(r"(\d+)", name))]


def _archived(source: Path, file: Path) -> list[Capture]:
    captures = []
    with tarfile.open(file, "r:") as archive:
        members = {PurePosixPath(member.name): member for member in archive if member.isfile()}
        # macOS adds a hidden twin of each file.
        metas = [p for p in members if p.suffix == _META and not p.name.startswith("._")]
        for name in sorted(metas, key=lambda name: natural(str(name))):
            stream: Any = archive.extractfile(members[name])
            meta = _metadata(stream.read())
            data = members.get(name.with_name(_dataset(meta, name.name)))
            if data is None or data.issparse():
                raise InputError(f"{source}: the samples of {name} are missing")
            captures.append(_capture(f"{source}/{name}", meta, file, data.offset_data, data.size))
    require(captures, f"{source} holds no recording")
    return captures


def _metadata(text: bytes) -> Any:
    """JSON has one kind of number, so a count may be written as 1000.0 or 1e+06."""
    return json.loads(text, parse_float=lambda x: int(n) if (n := float(x)).is_integer() else n)


def _dataset(meta: Any, meta_name: str) -> str:
    return Path(meta["global"].get("core:dataset") or meta_name.removesuffix(_META) + _DATA).name


def _time(text: str | None) -> tuple[Fraction | None, Fraction]:
    """Exactly: a float cannot hold today's time to the nanosecond."""
    found = re.fullmatch(r"(.{17})(\d\d)(?:\.(\d+))?(Z|[+-]\d\d:\d\d)?", text or "", re.IGNORECASE)
    if not found:
        return None, Fraction(0)
    minute = datetime.fromisoformat(f"{found[1]}00{(found[4] or '').upper().replace('Z', '')}")
    seconds = int(minute.replace(tzinfo=minute.tzinfo or timezone.utc).timestamp()) + int(found[2])
    tick = Fraction(1, 10 ** len(found[3] or ""))
    return seconds + int(found[3] or 0) * tick, tick
