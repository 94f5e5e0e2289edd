"""SigMF recordings: where each sample lies in the file, and when it was taken.

The sigmf package names the sample types. Its reader takes no account of a segment's header bytes
or time, nor of more than one recording in an archive, so the layout is worked out here.
"""

import hashlib
import json
import re
import tarfile
from datetime import datetime, timezone
from fractions import Fraction
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from gfra_torch.errors import InputError, require
from gfra_torch.files.paths import PathLike, existing, reading

_META, _DATA = ".sigmf-meta", ".sigmf-data"


class Segment(NamedTuple):
    """Samples that follow each other in the file.

    Attributes:
        byte, first, samples: Where they start in the file and among its samples, and how many.
        place: The first one's place in the radio's own count, if that is stated.
        time, tick: Its time in seconds, if that is stated, and the last digit's worth.
    """

    byte: int
    first: int
    samples: int
    place: int | None
    time: Fraction | None
    tick: Fraction


class Capture:
    """One recording. Its samples are `size` bytes of the file `data`, from `start` on."""

    def __init__(self, name: str, meta: Any, data: Path, start: int, size: int) -> None:
        try:
            from sigmf.sigmffile import dtype_info
        except ImportError as error:
            raise InputError(
                "SigMF needs the sigmf package; install this one with its sigmf extra"
            ) from error
        info = meta["global"]
        self.name = name
        self.data = data
        self.start = start
        self.kind = dtype_info(info["core:datatype"])
        require(self.kind["is_complex"], f"{name} holds real samples; expected complex baseband")
        self.num_channels = info.get("core:num_channels", 1)
        self.rate = info.get("core:sample_rate")
        self.stride = self.kind["sample_size"] * self.num_channels
        self.segments = self._segments(meta, size - info.get("core:trailing_bytes", 0))
        if stated := info.get("core:sha512"):
            same = self._digest(size) == stated.lower()
            require(same, f"{name} is damaged: its samples do not match its core:sha512")

    def read(self, segment: Segment, first: int, count: int) -> np.ndarray:
        """[sample, channel] from a segment's `first` on. Integers have a full scale of 1."""
        offset = self.start + segment.byte + first * self.stride
        part = self.kind["component_dtype"]
        with reading(self.data, "a SigMF recording"):
            raw = np.fromfile(self.data, part, 2 * count * self.num_channels, offset=offset)
            values = raw.astype(np.float32).reshape(count, -1)
        if self.kind["is_fixedpoint"]:
            values = values / np.float32(2 ** (8 * part.itemsize - 1)) - self.kind["is_unsigned"]
        return values.view(np.complex64)

    def _segments(self, meta: Any, size: int) -> list[Segment]:
        entries = meta.get("captures") or [{}]
        starts = [entry.get("core:sample_start", 0) for entry in entries]
        # Indices are absolute, from core:offset on. Some writers count from 0 all the same.
        offset = meta["global"].get("core:offset", 0)
        origin = offset if starts[0] >= offset else 0
        headers = np.cumsum([entry.get("core:header_bytes", 0) for entry in entries]).tolist()
        total, rest = divmod(size - headers[-1], self.stride)
        notes = meta.get("annotations") or []
        noted = [n["core:sample_start"] + n.get("core:sample_count", 0) for n in notes]
        if rest or max([*starts, *noted]) - origin > total:
            raise EOFError("it ends in mid-sample, or before a sample that its metadata names")
        require(starts == sorted(starts), f"{self.name}: its captures are not in order")
        edges = [start - origin for start in starts] + [total]
        segments = [Segment(0, 0, edges[0], None, None, Fraction(0))] if edges[0] else []
        for entry, header, first, end in zip(entries, headers, edges, edges[1:], strict=False):
            place = entry.get("core:global_index", offset if offset and not first else None)
            when = _time(entry.get("core:datetime"))
            segments.append(Segment(header + first * self.stride, first, end - first, place, *when))
        return segments

    def _digest(self, size: int) -> str:
        total = hashlib.sha512()
        with self.data.open("rb") as stream:
            stream.seek(self.start)
            for first in range(0, size, 2**24):
                total.update(stream.read(min(2**24, size - first)))
        return total.hexdigest()


def open_captures(path: PathLike) -> list[Capture]:
    """The recording of a file, or all those of an archive or a collection."""
    source = existing(path, "capture")
    require(
        source.suffix in (".sigmf", ".sigmf-collection", _META, _DATA),
        f"capture {source} must be a .sigmf-meta file or a .sigmf archive",
    )
    with reading(source, "a SigMF recording"):
        if source.suffix == ".sigmf":
            return _archived(source)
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
        return [Capture(str(source), meta, data, 0, data.stat().st_size)]


def natural(name: str) -> list[Any]:
    """A key that sorts ap2 before ap10."""
    return [int(p) if i % 2 else p.lower() for i, p in enumerate(re.split(r"(\d+)", name))]


def _archived(source: Path) -> list[Capture]:
    captures = []
    with tarfile.open(source, "r:") as archive:
        members = {PurePosixPath(member.name): member for member in archive if member.isfile()}
        # macOS adds a hidden twin of each file.
        metas = [p for p in members if p.suffix == _META and not p.name.startswith("._")]
        for name in sorted(metas, key=lambda name: natural(str(name))):
            stream: Any = archive.extractfile(members[name])
            meta = _metadata(stream.read())
            data = members.get(name.with_name(_dataset(meta, name.name)))
            if data is None or data.issparse():
                raise InputError(f"{source}: the samples of {name} are missing")
            captures.append(Capture(f"{source}/{name}", meta, source, data.offset_data, data.size))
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
