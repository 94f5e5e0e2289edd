"""Reading recordings: what the APs received, with the pilots, the gains and the noise power.

Restoring the shapes of a recording's arrays, which MATLAB does not keep.

It drops trailing axes of length 1, and gives scalars and vectors two axes.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gfra_torch.core.errors import require, warn
from gfra_torch.core.observation import Observation
from gfra_torch.core.options import Count, checked
from gfra_torch.core.plain import called
from gfra_torch.core.tensors import Numbers, numeric
from gfra_torch.core.waveforms.stated import GRID, grid_of
from gfra_torch.core.waveforms.waveform import Waveform
from gfra_torch.io.named_arrays import READABLE, Rows, array_slices, named_arrays, read_arrays
from gfra_torch.io.paths import PathLike, existing, require_version
from gfra_torch.io.recordings.captures import Captures
from gfra_torch.packets.format import Code, Modulation, PacketFormat

Shape = tuple[int, ...]
_GAINS = ("gains", "gains_db")
_PER_UE = ("activity_probability", "known_offset")

FORMAT_VERSION = 4
LATER = ("links", "extra_noise_power", "activity_probability", "known_offset")
_OF_LINKS = ("gains", "gains_db", "spatial_covariance")
_NAMES = ("received", "pilots", "pilot_lengths", *_OF_LINKS, "noise_power", "offset_bits")
# The axes of those that may have a row for each window, beside the samples.
_NUM_AXES = {"gains": 3, "gains_db": 3, "spatial_covariance": 5, "links": 3, "extra_noise_power": 2}
_NUM_AXES |= dict.fromkeys(_PER_UE, 2)
_PACKETS = ("received_data", "payload_bits", "num_symbols")
_IF_MISSING = {
    "received": "expected samples of shape [windows, APs, symbols, antennas]",
    "pilots": "expected one row for each UE, [UEs, symbols]",
    "noise_power": 'add it, or pass noise_power: a number, or "unknown" for gfra.estimate_noise',
    "gains": "add gains or gains_db, learn them with gfra fit, or do without them with --blind",
    "received_data": "decoding needs the packets' samples, [windows, APs, block, antennas]",
}


def restored(arrays: dict[str, np.ndarray], num_antennas: int | None) -> dict[str, np.ndarray]:
    """The arrays in the shapes of a .npz recording. Shapes that fit no reading stay as they are."""
    fixed = dict(arrays)
    for vector in ("noise_power", "pilot_lengths"):
        if vector in fixed and fixed[vector].size == max(fixed[vector].shape, default=1):
            fixed[vector] = fixed[vector].ravel()
    received = fixed["received"]
    pilots = fixed["pilots"]
    if received.ndim not in (2, 3, 4) or pilots.ndim != 2:
        return fixed
    gains = next((fixed[name] for name in _GAINS if name in fixed and "links" not in fixed), None)
    in_a_column = pilots.shape[1] == 1 and gains is not None and gains.shape[1:] == (1,)
    if gains is not None and in_a_column and len(gains) != len(pilots):
        fixed["pilots"] = pilots = pilots.T  # one UE's pilot

    shape = received.shape
    readings = {2: [(1, *shape, 1)], 3: [(1, *shape), (*shape, 1)], 4: [shape]}[received.ndim]
    readings = [r for r in readings if num_antennas in (None, r[3])] or readings
    fitting = [r for r in dict.fromkeys(readings) if _fits(r, fixed)]
    require(
        len(fitting) < 2,
        f"received has shape {list(shape)}, which could be [APs, symbols, antennas] or, with the "
        "last axis dropped by MATLAB, [windows, APs, symbols]; say which with --num-antennas "
        f"{shape[-1]} or --num-antennas 1",
    )
    # With no reading that fits, take the one with room for the pilots, so that the error is apt.
    reading = (fitting or sorted(readings, key=lambda r: r[2] < _longest(pilots)))[0]
    fixed["received"] = received.reshape(reading)
    if "received_data" in fixed and fixed["received_data"].ndim == received.ndim:
        block = reading[0], reading[1], -1, reading[3]
        if fixed["received_data"].size % (block[0] * block[1] * block[3]) == 0:
            fixed["received_data"] = fixed["received_data"].reshape(block)
    for name, own in _shapes(reading, fixed).items():
        if own is not None:
            fixed[name] = fixed[name].reshape(own)
    return fixed


def _longest(pilots: np.ndarray) -> int:
    return int(np.flatnonzero((pilots != 0).any(0)).max(initial=0)) + 1


def _fits(reading: Shape, arrays: dict[str, np.ndarray]) -> bool:
    noise = arrays.get("noise_power", np.ones(1))
    return (
        None not in _shapes(reading, arrays).values()
        and _longest(arrays["pilots"]) <= reading[2]
        and noise.size in (1, reading[1])
    )


def _shapes(reading: Shape, arrays: dict[str, np.ndarray]) -> dict[str, Shape | None]:
    """Each array's shape under this reading of the samples; None if it can have none."""
    batch, num_aps = reading[:2]
    num_ues = len(arrays["pilots"])
    widths = [num_ues]
    if "links" in arrays:
        links = arrays["links"]
        # A row that names a UE twice is no AP's links: its last axis was dropped.
        repeats = links.ndim == 2 and not np.diff(np.sort(links)).all()
        widths = [1] if repeats else [*links.shape[-1:], 1, links.size]
    per_link = [(*lead, num_aps, n) for n in widths for lead in ((), (batch,), (1,))]
    allowed = dict.fromkeys((*_GAINS, "links"), per_link)
    allowed |= {name: [(num_ues,), (batch, num_ues), (1,)] for name in _PER_UE}
    allowed["spatial_covariance"] = [(*link, reading[3], reading[3]) for link in per_link]
    allowed["extra_noise_power"] = [(num_aps,), (batch, num_aps)]
    return {
        name: next((shape for shape in shapes if _saved_as(shape, arrays[name].shape)), None)
        for name, shapes in allowed.items()
        if name in arrays
    }


def _saved_as(shape: Shape, saved: Shape) -> bool:
    """Whether MATLAB may have made `saved` of `shape`. A vector may lie either way."""
    vectors = all(sum(size > 1 for size in each) < 2 and len(each) < 3 for each in (shape, saved))
    if vectors:
        return math.prod(shape) == math.prod(saved)
    return (*shape, 1, 1, 1, 1)[:5] == (*saved, 1, 1, 1, 1, 1)[:5] and len(saved) <= 5


@checked
def read_recording(
    path: PathLike,
    *,
    received: np.ndarray | None = None,
    noise_power: Numbers | None = None,
    blind: bool = False,
    num_antennas: int | None = None,
    offset_bits: bool | None = None,
    packets: bool | None = None,
    received_data: np.ndarray | None = None,
    waveform: Waveform | None = None,
) -> Observation:
    """Read a .npz, .mat or .h5 recording, in single precision whatever the file's.

    Args:
        received: Samples from elsewhere, such as `read_captures`, in place of the file's.
        noise_power: In place of the file's. "unknown" stands in for it until `estimate_noise`.
        blind: Read no gains, and no spatial covariance.
        num_antennas: Settles a MATLAB shape that could be read two ways.
        offset_bits: In place of the file's flag, which is false by default.
        packets: Whether to read the block of packets; by default, if there is one.
        received_data: That block from elsewhere.
        waveform: An `Ofdm` or your own, in place of the file's grid or single carrier.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> gfra.main("simulate --out recording.npz --num-windows 6".split())
        Wrote 6 windows to recording.npz, and their truth to recording.truth.npz
        0
        >>> gfra.read_recording("recording.npz").received.shape
        torch.Size([6, 20, 24, 2])
    """
    source = _source(path)
    if packets is None:
        packets = received_data is not None or set(_PACKETS) <= read_arrays(source, []).keys()
    given = {
        "received": received,
        "noise_power": noise_power,
        "offset_bits": offset_bits,
        "received_data": received_data,
    }
    contents = _read(source, given, blind, packets)
    waveform = waveform or grid_of(**stated_scalars(source))
    stated = read_packet_format(source).on(waveform) if packets else None
    return _observation(contents, num_antennas, stated, waveform)


def stated_scalars(path: PathLike, given: Collection[str] = ()) -> dict[str, object]:
    """Those of a grid that a recording holds beside its pilots, if with the `given` ones they are
    enough. A lone one may be a workspace's own variable."""
    found = read_arrays(_source(path), [*GRID, "pilots"], ["pilots"])
    own: dict[str, object] = {name: found[name] for name in GRID if found.get(name) is not None}
    missing = [name for name in GRID[:2] if name not in (*own, *given)]
    if len(missing) == 1 and not given:
        warn(f"{path} has a part of a grid but no {missing[0]}, so it is read as a single carrier")
    return {} if missing and not given else own


def read_packet_format(path: PathLike) -> PacketFormat:
    """The format that a recording's payload_bits, num_symbols, bits_per_symbol and ldpc state."""
    arrays = named_arrays(_source(path), _PACKETS[1:], ["bits_per_symbol", "ldpc"])
    for name, value in arrays.items():
        whole = value.size == 1 and np.isrealobj(value) and float(value.item()) % 1 == 0
        require(whole, f"{name} must be one whole number")
    given = {name: int(value.item()) for name, value in arrays.items()}
    bits = given.get("bits_per_symbol", 2)
    ldpc = given.get("ldpc")
    require(bits in (2, 4), f"bits_per_symbol must be 2 for QPSK or 4 for 16-QAM, got {bits}")
    require(ldpc in (None, 0, 1), f"ldpc must be 1, or 0 for the polar code, got {ldpc}")
    code: Code = "auto" if ldpc is None else "ldpc" if ldpc else "polar"
    modulation: Modulation = "qpsk" if bits == 2 else "16qam"
    return PacketFormat(given["payload_bits"], given["num_symbols"], modulation, code)


def stated_block_length(path: PathLike, waveform: Waveform | None) -> int:
    """The symbols of the block that follows each window; 0 if the recording states no packets."""
    stated = set(_PACKETS[1:]) <= read_arrays(_source(path), []).keys()
    return read_packet_format(path).on(waveform).block_length if stated else 0


def stated_num_aps(path: PathLike) -> int | None:
    """The APs that a recording's gains are of, if it has gains for all UEs."""
    wanted = ["gains", "gains_db", "pilots"]
    arrays = read_arrays(_source(path), wanted, wanted)
    gains, pilots = arrays.get("gains"), arrays.get("pilots")
    gains = arrays.get("gains_db") if gains is None else gains
    if gains is None or pilots is None or gains.ndim < 2 or gains.shape[-1:] != pilots.shape[:1]:
        return None
    return int(gains.shape[-2])


def states_noise_power(path: PathLike) -> bool:
    """Whether a recording holds its noise power."""
    wanted = ["noise_power"]
    return read_arrays(_source(path), wanted, wanted).get("noise_power") is not None


def states_gains(path: PathLike) -> bool:
    """Whether a recording holds gains."""
    if Rows(_source(path), dict.fromkeys(_GAINS, 3)).first:  # which may be too many to read
        return True
    found = read_arrays(_source(path), _GAINS, _GAINS)
    return any(found.get(name) is not None for name in _GAINS)


class RecordingParts:
    """A recording that is read a part at a time, and as often as needed, as for `fit_site`.

    Samples stream from .npz and HDF5 files. A .mat file before version 7.3 is read whole.

    Args:
        noise_power, num_antennas, offset_bits, waveform: As for `read_recording`.
        blind: Read no gains, which `fit_site` does not need.
        part_windows: Windows in each part.
        captures: For the command line: unread captures in place of the file's samples.

    Example:
        >>> import gfra_torch as gfra
        >>> gfra.main("simulate --out recording.npz --num-windows 6".split())
        Wrote 6 windows to recording.npz, and their truth to recording.truth.npz
        0
        >>> [len(part) for part in gfra.RecordingParts("recording.npz", part_windows=4)]
        [4, 2]
    """

    @checked
    def __init__(
        self,
        path: PathLike,
        *,
        noise_power: Numbers | None = None,
        num_antennas: int | None = None,
        offset_bits: bool | None = None,
        part_windows: Count = 256,
        captures: Captures | None = None,
        waveform: Waveform | None = None,
        blind: bool = True,
    ) -> None:
        self.path = _source(path)
        self.size = part_windows
        self.captures = captures
        self.num_antennas = num_antennas
        first = next(self._slices(), None)
        self.streams = first is not None
        wanted = {k: v for k, v in _NUM_AXES.items() if not (blind and k in _OF_LINKS)}
        self._rows = Rows(self.path, wanted if self.streams else {})
        given = {"received": first, "noise_power": noise_power, "offset_bits": offset_bits}
        self._contents = _read(self.path, given | self._rows.first, blind, packets=False)
        self.arrays = self._contents.arrays
        self.waveform = waveform or grid_of(**stated_scalars(self.path))

    def __iter__(self) -> Iterator[Observation]:
        if not self.streams:
            yield _observation(self._contents, self.num_antennas, None, self.waveform)
            return
        codebook = None
        for received, rows in zip(
            self._slices(), self._rows.parts(self.size, self.arrays), strict=False
        ):
            own = {name: rows[name] for name in self.arrays} | {"received": received}
            part = _observation(
                replace(self._contents, arrays=own), self.num_antennas, None, self.waveform
            )
            codebook = codebook or part.codebook  # which keeps what receivers derive from it
            yield replace(part, codebook=codebook)

    def _slices(self) -> Iterator[np.ndarray]:
        if self.captures is not None:
            return self.captures.slices(self.size)
        return array_slices(self.path, "received", 4, self.size)


def _source(path: PathLike) -> Path:
    source = existing(path, "recording")
    require(
        source.suffix.lower() in READABLE, f"recording {source} must be a .npz or .mat file, or .h5"
    )
    return source


@dataclass(frozen=True)
class _Contents:
    """A recording as it was read.

    Attributes:
        arrays: By the names of `Observation.from_arrays`. They lack a noise power that is unknown.
    """

    source: Path
    arrays: dict[str, np.ndarray]
    offset_bits: bool


def _read(source: Path, given: Mapping[str, object], blind: bool, packets: bool) -> _Contents:
    """The file's arrays, with the given ones in their place."""
    given = {name: value for name, value in given.items() if value is not None}
    skipped = {*given, *(_OF_LINKS if blind else ())}
    wanted = [n for n in (*_NAMES, *LATER, *_PACKETS[:packets]) if n not in skipped]

    def missing(found: Mapping[str, object]) -> list[str]:
        absent = (n for n in _IF_MISSING if found.get(n) is None and found.get(f"{n}_db") is None)
        return [name for name in absent if name in wanted and f"{name}_db" not in given]

    found = read_arrays(source, [*wanted, "format_version"])
    if sought := missing(found):
        sought += ["gains_db"] * ("gains" in sought)
        found = read_arrays(source, [*wanted, "format_version"], sought)
    arrays = {name: value for name, value in found.items() if value is not None}
    version = np.ravel(arrays.pop("format_version", 1))
    require_version(source, version[0] if version.size == 1 else version, FORMAT_VERSION)
    for name in missing(found):
        held = ", ".join(found) or "nothing"
        require(False, f"{source} has no array {name} (it holds {held}); {_IF_MISSING[name]}")
    for name, value in given.items():
        if name != "noise_power" or not (isinstance(value, str) and value == "unknown"):
            own = value if isinstance(value, np.ndarray) else numeric(name, value).numpy(force=True)
            arrays[name] = own
    gains = np.asarray(arrays.get("gains", arrays.get("gains_db", ())))
    if "links" in arrays and arrays["links"].shape[-1:] != gains.shape[-1:]:
        links = arrays.pop("links")  # unless blind, a workspace's own variable of that name
        if blind and links.ndim > 1 and links.shape[-1] < len(arrays["pilots"]):
            arrays.pop("extra_noise_power", None)  # it stands for UEs that are no longer left out
    flag = np.ravel(arrays.pop("offset_bits", False))
    require(flag.size == 1 and flag[0] in (0, 1), "offset_bits must be a single 0 or 1")
    return _Contents(source, arrays, bool(flag[0]))


def _observation(
    contents: _Contents,
    num_antennas: int | None,
    packets: PacketFormat | None,
    waveform: Waveform | None,
) -> Observation:
    arrays = dict(contents.arrays)
    if contents.source.suffix.lower() == ".mat":
        arrays = restored(arrays, num_antennas)
    if "noise_power" not in arrays:
        samples = arrays["received"]
        level = float(np.mean(np.abs(samples), dtype=float)) ** 2 if samples.size else 1
        arrays["noise_power"] = np.array(level if 0 < level < np.inf else 1.0)
    stated = {"offset_bits": contents.offset_bits, "packet_format": packets, "waveform": waveform}
    observation = called(Observation.from_arrays, {**arrays, **stated})
    antennas = observation.received.shape[-1]
    require(
        num_antennas in (None, antennas),
        f"num_antennas is {num_antennas}, but received has {antennas} on its antenna axis",
    )
    return observation.in_single_precision()
