"""A recording with its truth, which a sweep or a training takes windows from."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from torch import nn

from gfra_torch.core.errors import InputError, require, require_choice, require_flags
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import Untyped, fields_of, plain
from gfra_torch.core.seeds import Split
from gfra_torch.core.truth import Batch, Truth, paired
from gfra_torch.core.waveforms.stated import signature
from gfra_torch.core.windowed import distinct
from gfra_torch.detection.detector import declared
from gfra_torch.io.identity import fingerprint
from gfra_torch.io.paths import existing
from gfra_torch.io.recordings.recording import (
    RecordingParts,
    read_recording,
    states_gains,
    states_noise_power,
)
from gfra_torch.io.recordings.truth_file import read_truth, truth_path, with_truth
from gfra_torch.pipeline.diagnosis.auto import examined
from gfra_torch.pipeline.diagnosis.noise import estimate_noise
from gfra_torch.pipeline.front_end import window_alone

_READING = ("noise_power", "blind", "num_antennas", "offset_bits")


@dataclass(frozen=True)
class RecordingEntry:
    """What a user has said of one recording. No samples are read yet.

    Attributes:
        given: The entry as a dictionary.
        options: Those of `read_recording`.
    """

    source: Path | Observation
    truth: Path | Truth
    given: dict[str, Untyped]
    options: dict[str, Untyped]

    @classmethod
    def parse(cls, entry: Untyped) -> "RecordingEntry":
        """From a path, a `Batch`, a pair of recording and truth, or a dictionary."""
        if isinstance(entry, tuple | list) and len(entry) == 2:
            entry = {"recording": entry[0], "truth": entry[1]}
        given = dict(entry) if isinstance(entry, Mapping) else {"recording": entry}
        for key in given:
            require_choice(
                "key of a recording",
                key,
                ("recording", "truth", "label", "at", "examine", *_READING),
            )
        require(
            isinstance(given.get("at", {}), dict),
            "a recording's at must be names with values, as {snr_db: 5}",
        )
        require_flags(examine=given.get("examine", True))
        options = {key: given[key] for key in _READING if key in given}
        source, truth = given.get("recording"), given.get("truth")
        if isinstance(source, Batch):
            truth = source.truth if truth is None else truth
            source = source.observation
        if isinstance(source, str | os.PathLike):
            source = existing(source, "recording")
            if options.get("noise_power") is None and not states_noise_power(source):
                options["noise_power"] = "unknown"
            options.setdefault("blind", not states_gains(source))
            if truth is None:
                truth = truth_path(source) if truth_path(source).exists() else source
        elif isinstance(source, Observation):
            require(not options, f"{', '.join(options)} has no effect on a recording of arrays")
            source = source.detach().cpu()
        else:
            raise InputError(
                f"a recording is a file, an Observation or a Batch, got {type(source).__name__}"
            )
        if not isinstance(truth, Truth | str | os.PathLike):
            raise InputError("a recording needs its truth: a file or a gfra.Truth")
        truth = truth.detach() if isinstance(truth, Truth) else existing(truth, "truth")
        return cls(source, truth, given, options)

    @property
    def name(self) -> str:
        """That of its file, if it is one."""
        return self.source.stem if isinstance(self.source, Path) else ""

    @property
    def at(self) -> dict[str, object]:
        """Where it lies on a figure's axes."""
        return dict(plain(self.given.get("at", {})))

    @property
    def examine(self) -> bool:
        """Whether it is to be examined and mended."""
        return bool(self.given.get("examine", True))

    @property
    def is_in_files(self) -> bool:
        """Whether both the windows and their truth are."""
        return isinstance(self.source, Path) and isinstance(self.truth, Path)

    def as_setting(self) -> dict[str, object]:
        """For a settings file, where arrays stand as the names of their classes."""
        return dict(plain(self.given | {"truth": self.truth}))

    def whole(self) -> Batch:
        """All of its windows."""
        source, truth = self.source, self.truth
        is_same = isinstance(source, Path) and isinstance(truth, Path) and truth.samefile(source)
        if isinstance(source, Path):
            source = read_recording(source, **self.options)
            source = estimate_noise(source) if self._lacks_noise else source
        truth = read_truth(truth, source, is_same) if isinstance(truth, Path) else truth
        return paired(source, truth, self.name or "the recording")

    def parts(self, size: int) -> Iterator[Batch]:
        """The same without any packets, this many at a time."""
        batches: Iterable[Batch]
        if isinstance(self.source, Path) and isinstance(self.truth, Path):
            options: Untyped = self.options | {"part_windows": size}
            if self._lacks_noise:
                options["noise_power"] = self._estimated_noise
            batches = with_truth(RecordingParts(self.source, **options), self.truth)
        else:
            batches = [self.whole()]
        for batch in batches:
            whole = paired(window_alone(batch.observation), batch.truth)
            yield from (whole[first : first + size] for first in range(0, len(whole), size))

    @property
    def _lacks_noise(self) -> bool:
        return isinstance(self.options.get("noise_power"), str)

    @cached_property
    def _estimated_noise(self) -> torch.Tensor:
        """From the first windows of its file."""
        assert isinstance(self.source, Path)
        return estimate_noise(next(iter(RecordingParts(self.source, **self.options)))).noise_power


@dataclass(frozen=True)
class Recorded:
    """One entry of an experiment's `recordings`.

    Attributes:
        at: Where it lies on the figures' axes, such as {"snr_db": 5}.
        files: The entry with its files' names; None where it has arrays.
        examine: Whether receivers get its windows behind the findings of an examination.
    """

    label: str
    at: dict[str, object]
    batch: Batch
    chunk_windows: int
    files: dict[str, object] | None
    examine: bool

    @classmethod
    def parse(cls, given: Untyped, chunk_windows: int) -> "Recorded":
        """As a `RecordingEntry`."""
        entry = RecordingEntry.parse(given)
        label = str(entry.given.get("label", "" if entry.at else entry.name))
        files = entry.as_setting() if entry.is_in_files else None
        return cls(label, entry.at, entry.whole(), chunk_windows, files, entry.examine)

    @property
    def activity_rate(self) -> float:
        """The share of UEs that sent, which the published baselines need."""
        return self.batch.truth.activity_rate

    def sample(
        self,
        num_windows: int,
        seed: int = 0,
        *,
        split: Split = "test",
        index: int = 0,
        device: torch.device | str = "cpu",
    ) -> Batch:
        """The first windows of the chunk `index`. There is no other seed or split."""
        first = index * self.chunk_windows
        return self.batch[first : first + num_windows].to(device)

    def prepared(self, receiver: nn.Module, device: torch.device | str) -> nn.Module:
        """A receiver behind the findings of the whole recording. Genies and bounds take none."""
        if not self.examine or declared(receiver).reads_truth:
            return receiver
        return examined(receiver, self.batch.observation, device=device, source=self.label)

    def describe(self) -> dict[str, object]:
        """A digest of all that decides its counts, whether it came as files or as arrays."""
        observation = self.batch.observation.float()
        truth = self.batch.truth.float()
        codebook = observation.codebook
        numbers = [
            [
                distinct(each) if name == "spatial_covariance" else each
                for name, each in fields_of(observation).items()
                if isinstance(each, torch.Tensor)
            ],
            [codebook.pilots, codebook.pilot_lengths, repr(observation.packet_format)],
            codebook.waveform and signature(codebook.waveform, codebook.window_length),
            [truth.active, truth.offset, truth.channels, truth.payload],
        ]
        described = {"recording_sha256": fingerprint(numbers), "offset_bits": codebook.offset_bits}
        return described if self.examine else described | {"examine": False}


def recorded(entries: object, chunk_windows: int) -> list[Recorded]:
    """An experiment's recordings, read and checked."""
    if not isinstance(entries, list):
        raise InputError(f"recordings must be a list, got {type(entries).__name__}")
    found = [Recorded.parse(entry, chunk_windows) for entry in entries]
    places = [(each.label, each.at) for each in found]
    for label, at in places:
        require(
            places.count((label, at)) == 1,
            f"recordings has {label or at or 'unnamed ones'} twice; tell them apart with "
            "{recording: ..., label: ...} or {recording: ..., at: {snr_db: ...}}",
        )
    return found
