"""Training on a user's own windows: recordings with their truths, or a loader of batches."""

import dataclasses
import hashlib
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sized
from contextlib import contextmanager

import numpy as np
import torch
from torch.utils import data as loading

from gfra_torch.core.devices import seeded
from gfra_torch.core.errors import InputError, require, warn
from gfra_torch.core.observation import Observation, sizes_of
from gfra_torch.core.options import Count, Flag, Whole, checks_names
from gfra_torch.core.plain import Untyped, fields_of
from gfra_torch.core.seeds import HOST, Draw, Split
from gfra_torch.core.truth import Batch, Truth, paired
from gfra_torch.core.windowed import distinct
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.experiments.windows.recorded import RecordingEntry
from gfra_torch.io.identity import fingerprint
from gfra_torch.pipeline.diagnosis.examination import examine
from gfra_torch.pipeline.diagnosis.findings import Findings
from gfra_torch.simulation.scenario import Store
from gfra_torch.training.data import DRAWS_PER_EPOCH, Batches, TrainingData

# Without windows for validation, one in this many is held out.
_HELD_OUT = 10
# This many recordings are open at once, each with a part of about this many bytes in memory.
_OPEN, _PART_BYTES = 8, 2**26
# A loader that has no length is counted up to this many batches.
_MOST_COUNTED = 2000
_SHUFFLING = loading.RandomSampler, loading.SubsetRandomSampler, loading.WeightedRandomSampler
_ARGUMENTS = "recordings", "validation"

Loader = loading.DataLoader[Untyped]


class _Streamed(TrainingData):
    """Batches that come one after the other. An epoch is one pass, fixed by its number."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.seed = seed
        self._counts: dict[Split, int] = {}
        self._sizes: dict[str, list[int]] = {}

    @abstractmethod
    def _stream(self, split: Split, epoch: int) -> Iterator[Batch]: ...

    def sizes(self) -> dict[str, list[int]]:
        return self._sizes

    def _note_sizes(self, observation: Observation) -> None:
        for name, size in sizes_of(observation).items():
            low, high = self._sizes.get(name, (size, size))
            self._sizes[name] = [min(low, size), max(high, size)]

    def _batches(self, split: Split, num_ranks: int) -> Batches:
        stream: Iterator[Batch] = iter(())
        at = -1

        def batch(index: int) -> Batch:
            nonlocal stream, at
            epoch = index // DRAWS_PER_EPOCH
            if index < at or epoch != at // DRAWS_PER_EPOCH:
                stream, at = self._stream(split, epoch), epoch * DRAWS_PER_EPOCH
            found = next(itertools.islice(stream, index - at, None), None)  # past other ranks'
            at = index + 1
            if found is None:
                raise InputError(f"the data ended before its {self._counts[split]} batches")
            return found

        return Batches(batch, self._counts[split])


def _digests(observation: Observation) -> np.ndarray:
    """[window]: a number by which each is known again, or 0 for a window of zeros."""
    windows = observation.received.detach().to(HOST, torch.complex64).resolve_conj().numpy()
    each = (hashlib.blake2b(window.tobytes(), digest_size=8).digest() for window in windows)
    return np.frombuffer(b"".join(each), np.uint64) * windows.any((1, 2, 3))


def _require_apart(training: np.ndarray, validation: np.ndarray) -> None:
    require(
        not np.isin(training[training != 0], validation).any(),
        "the same window is among those for training and those for validation; keep them apart",
    )


class _Recording:
    """One entry's windows, read a part at a time, and mended by the findings of the first part.

    Attributes:
        lengths, digests: Of the parts, and of the windows.
        digest: Of all that training reads.
    """

    def __init__(self, entry: RecordingEntry, batch_size: int, examines: bool) -> None:
        self.entry = entry
        self.batch_size = batch_size
        few = next(entry.parts(2))
        arrays = *fields_of(few.observation).values(), *fields_of(few.truth).values()
        size = sum(distinct(each).nbytes for each in arrays if isinstance(each, torch.Tensor))
        self.part_windows = max(2, _PART_BYTES * len(few) // size // batch_size) * batch_size
        self.example = few.observation[:1].clone()
        self.findings: Findings | None = None
        digests: list[np.ndarray] = []
        self.digest = fingerprint(self.example.codebook.pilots)
        for part in entry.parts(self.part_windows):
            seen, truth = part.observation, part.truth
            if examines and entry.examine and not digests:
                found = examine(seen, Robust())
                found.say("training", models_delays=True, source=entry.name)
                antennas = dataclasses.replace(found.antennas, keeps_size=True)
                self.findings = dataclasses.replace(found, antennas=antennas)
            digests.append(_digests(seen))
            known = seen.snr, truth.active, truth.offset, truth.channels
            self.digest = fingerprint([self.digest, digests[-1], *known])
        self.lengths = list(map(len, digests))
        self.digests = np.concatenate(digests)

    def places(self, windows: range) -> list[range]:
        """Where those of these windows lie that each part has."""
        firsts = itertools.accumulate(self.lengths, initial=0)
        return [
            range(max(0, windows.start - first), min(length, windows.stop - first))
            for first, length in zip(firsts, self.lengths, strict=False)
        ]

    def num_batches(self, windows: range) -> int:
        return sum(math.ceil(len(each) / self.batch_size) for each in self.places(windows))

    def batches(self, windows: range, random: np.random.Generator | None) -> Iterator[Batch]:
        """Of these windows: in their order, or shuffled within each part."""
        parts = self.entry.parts(self.part_windows)
        for part, places in zip(parts, self.places(windows), strict=False):
            order = np.array(places) if random is None else random.permutation(places)
            for first in range(0, len(order), self.batch_size):
                yield self._mended(part[order[first : first + self.batch_size]])

    def _mended(self, batch: Batch) -> Batch:
        if self.findings is None:
            return batch
        truth = batch.truth
        if self.findings.noise_power is not None and truth.arrivals is not None:
            truth = dataclasses.replace(truth, channels=truth.channels[..., :0])  # in another unit
        return Batch(self.findings(batch.observation), truth)


@checks_names("data setting")
class RecordedData(_Streamed):
    """Recordings with their truths. An epoch is one pass over their windows, in a random order.

    A truth needs only who sent, and the loss uses any offsets and channels beside that. Files are
    read a part at a time, so they may be larger than the memory.

    Args:
        recordings: As in an `Experiment`: files, each with its truth in it or beside it as
            NAME.truth.npz, or entries such as {recording: a.npz, truth: b.npz}. From Python, also a
            Batch, or an Observation and a Truth.
        validation: More of those. By default, the last tenth of each recording is held out.
        batch_size: Windows in a batch, on each device. They come from one recording.
        seed: Of the order.
        examine: Whether each recording is examined and mended, as by gfra detect.

    Example:
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_aps=8, num_ues=40, num_active=4).sample(20)
        >>> data = gfra.RecordedData([batch], batch_size=8)
        >>> [len(each) for each in data.train_dataloader()], len(data.val_dataloader())
        ([8, 8, 2], 1)
    """

    def __init__(
        self,
        recordings: list[Untyped],
        validation: list[Untyped] | None = None,
        batch_size: Count = 8,
        seed: Whole = 0,
        examine: Flag = True,
    ) -> None:
        super().__init__(seed)
        self.batch_size = batch_size
        self.examine = examine
        training = self._read("recordings", recordings)
        if validation is None:
            totals = itertools.accumulate((len(each.digests) for each in training), initial=0)
            held = np.diff([math.ceil(total / _HELD_OUT) for total in totals])
            ends = [
                (each, len(each.digests) - int(n)) for each, n in zip(training, held, strict=True)
            ]
            others = [(each, range(end, len(each.digests))) for each, end in ends]
        else:
            ends = [(each, len(each.digests)) for each in training]
            others = [
                (each, range(len(each.digests))) for each in self._read("validation", validation)
            ]
        self._has_own_validation = validation is not None
        self._windows = {"train": [(each, range(end)) for each, end in ends], "validation": others}
        for split in ("train", "validation"):
            self._counts[split] = sum(each.num_batches(some) for each, some in self._windows[split])
        require(self._counts["train"], "recordings has one window, which validation would take")
        _require_apart(*map(self._digests, self._windows))

    def describe(self) -> dict[str, object]:
        described: dict[str, object] = {
            f"{name}_sha256": fingerprint([(each.digest, len(some)) for each, some in windows])
            for name, windows in zip(_ARGUMENTS, self._windows.values(), strict=True)
        }
        return described | self._options()

    def settings(self, store: Store) -> dict[str, object]:
        recordings, validation = (
            [each.entry.as_setting() for each, _ in windows] for windows in self._windows.values()
        )
        own = {
            "recordings": recordings,
            "validation": validation if self._has_own_validation else None,
        }
        return {**own, **self._options()}

    def _options(self) -> dict[str, object]:
        return {"batch_size": self.batch_size, "seed": self.seed, "examine": self.examine}

    def _read(self, name: str, entries: object) -> list[_Recording]:
        if not (isinstance(entries, list) and entries):
            raise InputError(f"{name} must be a list of at least one recording, got {entries!r}")
        found = [
            _Recording(RecordingEntry.parse(each), self.batch_size, self.examine)
            for each in entries
        ]
        for each in found:
            require(not each.entry.at, "a recording's at has no effect on training")
            self._note_sizes(each.example)
        return found

    def _digests(self, split: str) -> np.ndarray:
        return np.concatenate(
            [each.digests[some.start : some.stop] for each, some in self._windows[split]]
        )

    def _stream(self, split: Split, epoch: int) -> Iterator[Batch]:
        if split == "validation":
            for each, windows in self._windows[split]:
                yield from each.batches(windows, None) if windows else ()
            return
        # A few recordings take turns, each as often as it has batches left.
        random = Draw(self.seed, split, epoch).numpy("settings")
        waiting = [pair for pair in self._windows[split] if pair[1]]
        random.shuffle(waiting)
        left: dict[Iterator[Batch], int] = {}
        while waiting or left:
            while waiting and len(left) < _OPEN:
                each, windows = waiting.pop()
                left[each.batches(windows, random)] = each.num_batches(windows)
            counts = np.array(list(left.values()))
            chosen = list(left)[random.choice(len(left), p=counts / counts.sum())]
            yield next(chosen)
            left[chosen] -= 1
            if not left[chosen]:
                del left[chosen]


class LoadedData(_Streamed):
    """A user's loaders. Whatever they draw with PyTorch follows from the epoch, so a run resumes.

    Args:
        validation: By default, the last tenth of the loader's data set, if that can be split.
        num_batches: In an epoch, for a loader that has no length.
    """

    def __init__(self, loader: Loader, validation: Loader | None, num_batches: int | None) -> None:
        super().__init__(0)
        if validation is None:
            loader, validation = _split(loader)
        if validation is None:
            warn("this loader cannot be split, so nothing is validated; give another as validation")
        self._loaders: dict[Split, Loader | None] = {"train": loader, "validation": validation}
        digests = [_digests(batch.observation) for batch in self._loaded("validation", 0)]
        self._held_out = np.concatenate([np.zeros(0, np.uint64), *digests])
        if isinstance(loader.dataset, Sized) or not isinstance(
            loader.dataset, loading.IterableDataset
        ):
            num_batches = len(loader)
        elif num_batches is None:
            num_batches = sum(1 for _ in itertools.islice(self._loaded("train", 0), _MOST_COUNTED))
            require(
                num_batches < _MOST_COUNTED,
                "the loader has no length; give the batches of an epoch as limit_train_batches",
            )
        require(num_batches, "the loader has no batch")
        self._counts = {"train": num_batches, "validation": len(digests)}

    def describe(self) -> dict[str, object]:
        """What the batches hold is for the probe to tell."""
        return {"batches": self._counts["train"], "validation_windows": len(self._held_out)}

    def settings(self, store: Store) -> dict[str, object]:
        return {"recordings": ["<DataLoader>"]}

    def _stream(self, split: Split, epoch: int) -> Iterator[Batch]:
        for batch in self._loaded(split, epoch):
            if split == "train":
                _require_apart(_digests(batch.observation), self._held_out)
            yield batch

    def _loaded(self, split: Split, epoch: int) -> Iterator[Batch]:
        loader = self._loaders[split]
        if loader is None:
            return
        if isinstance(loader.sampler, loading.DistributedSampler):
            loader.sampler.set_epoch(epoch)
        items = None
        for number in itertools.count():
            with _repeatable(loader, [split == "train", epoch, number]):
                items = iter(loader) if items is None else items
                item = next(items, None)
            if item is None:
                return
            parts = (item.observation, item.truth) if isinstance(item, Batch) else item
            require(
                isinstance(parts, tuple | list) and list(map(type, parts)) == [Observation, Truth],
                f"a loader must give gfra.Batch(observation, truth), got {type(item).__name__}",
            )
            self._note_sizes(parts[0])
            yield paired(parts[0], parts[1], "the loader's observation")


def _split(loader: Loader) -> tuple[Loader, Loader | None]:
    """A loader like this one, and one for the end of its data set; if it goes through all of it."""
    dataset, sampler = loader.dataset, loader.sampler
    shuffles = type(sampler) is loading.RandomSampler and not sampler.replacement
    if not (
        isinstance(dataset, Sized)
        and isinstance(sampler, Sized)
        and (shuffles or type(sampler) is loading.SequentialSampler)
        and (loader.batch_size is not None or loader.batch_sampler is None)
        and len(sampler) == len(dataset) > 1
    ):
        return loader, None

    def over(items: range, is_training: bool) -> Loader:
        return loading.DataLoader(
            loading.Subset(loader.dataset, items),
            loader.batch_size,
            shuffle=shuffles and is_training,
            num_workers=loader.num_workers,
            collate_fn=loader.collate_fn,
            pin_memory=loader.pin_memory,
            drop_last=loader.drop_last and is_training,
            worker_init_fn=loader.worker_init_fn,
            generator=sampler.generator if isinstance(sampler, _SHUFFLING) else loader.generator,
        )

    end = len(dataset) - math.ceil(len(dataset) / _HELD_OUT)
    return over(range(end), True), over(range(end, len(dataset)), False)


@contextmanager
def _repeatable(loader: Loader, key: list[int]) -> Iterator[None]:
    """Seed PyTorch's generator by a key, and the loader's own ones by that and their own seeds."""
    own = {loader.generator}
    own |= {loader.sampler.generator} if isinstance(loader.sampler, _SHUFFLING) else set()
    states = {each: each.get_state() for each in own if each is not None}
    with seeded(key, HOST):
        for each in states:
            each.manual_seed(each.initial_seed() ^ torch.initial_seed())
        try:
            yield
        finally:
            for each, state in states.items():
                each.set_state(state)
