"""A recording with its truth, which a sweep takes windows from as it does from a scenario."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import nn

from gfra_torch.core.errors import InputError, require, require_choice, require_flags
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import Untyped, called, fields_of, plain
from gfra_torch.core.seeds import Split
from gfra_torch.core.truth import Batch, Truth, paired
from gfra_torch.core.waveforms.stated import signature
from gfra_torch.core.windowed import distinct
from gfra_torch.detection.detector import declared
from gfra_torch.io.identity import fingerprint
from gfra_torch.io.paths import existing
from gfra_torch.io.recordings.recording import read_recording, states_noise_power
from gfra_torch.io.recordings.truth_file import read_truth, truth_path
from gfra_torch.pipeline.diagnosis.auto import examined
from gfra_torch.pipeline.diagnosis.noise import estimate_noise

_READING = ("noise_power", "blind", "num_antennas", "offset_bits")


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
    def parse(cls, entry: Untyped, chunk_windows: int) -> "Recorded":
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
        at = plain(given.get("at", {}))
        require(isinstance(at, dict), "a recording's at must be names with values, as {snr_db: 5}")
        options = {key: given[key] for key in _READING if key in given}
        examine = given.get("examine", True)
        require_flags(examine=examine)
        source = given.get("recording")
        truth = given.get("truth")
        name = ""
        if isinstance(source, Batch):
            truth = source.truth if truth is None else truth
            source = source.observation
        if isinstance(source, str | os.PathLike):
            path = existing(source, "recording")
            name = path.stem
            if options.get("noise_power") is None and not states_noise_power(path):
                options["noise_power"] = "unknown"
            observation = called(partial(read_recording, path), options)
            if isinstance(options.get("noise_power"), str):
                observation = estimate_noise(observation)
            if truth is None:
                truth = truth_path(path) if truth_path(path).exists() else path
        elif isinstance(source, Observation):
            require(not options, f"{', '.join(options)} has no effect on a recording of arrays")
            observation = source.detach().cpu()
        else:
            raise InputError(
                f"a recording is a file, an Observation or a Batch, got {type(source).__name__}"
            )
        files = None
        if isinstance(truth, str | os.PathLike):
            files = plain(given | {"truth": truth}) if name else None
            is_same = bool(name) and existing(truth, "truth").samefile(path)
            truth = read_truth(truth, observation, is_same)
        if not isinstance(truth, Truth):
            raise InputError("a recording needs its truth: a file or a gfra.Truth")
        label = str(given.get("label", "" if at else name))
        batch = paired(observation, truth.detach(), name or "the recording")
        return cls(label, at, batch, chunk_windows, files, bool(examine))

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
