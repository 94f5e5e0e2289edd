"""What training asks of its data, and windows simulated on the fly from a range of scenarios."""

import copy
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from functools import partial
from typing import Annotated, Protocol, cast, get_args

import torch
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.utilities import suggested_max_num_workers
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from gfra_torch.core.errors import plain_number, require, require_choice, require_number
from gfra_torch.core.observation import SIZES
from gfra_torch.core.options import MAX_WORKERS, Count, Limits, Whole, checks_names, whole_numbers
from gfra_torch.core.plain import Untyped
from gfra_torch.core.seeds import Draw, Split, Where, uniform
from gfra_torch.core.truth import Batch
from gfra_torch.simulation.inputs import is_learned
from gfra_torch.simulation.scenario import (
    Scenario,
    Store,
    require_varied,
    stored_changes,
    stored_scenario,
    stream_of,
)

_WHOLE = whole_numbers(Scenario) | {"adc_bits"}

#: Each epoch owns this many draws, so none repeats even if a run resumes on more devices.
DRAWS_PER_EPOCH = 2**20
_MOST_WORKERS = 8
_PAPER = Scenario()


class Mixture:
    """Draws a case, then the ranged settings, then windows. `SimulatedData` has the arguments."""

    def __init__(
        self, scenario: Scenario, ranges: dict[str, list[float]], cases: list[dict[str, object]]
    ) -> None:
        ranges = {name: plain_number(list(ends)) for name, ends in ranges.items()}
        self.scenario = scenario
        self.ranges = ranges
        self.cases = cases
        for name, ends in ranges.items():
            require(len(ends) == 2, f"ranges: {name} must be [low, high], got {ends}")
            floor = 1e-12 if _is_power(name) else -math.inf
            require_number(f"ranges: the low end of {name}", ends[0], floor)
            require_number(f"ranges: the high end of {name}", ends[1], ends[0])
        lows = [0.0] * len(ranges)
        highs = [1.0] * len(ranges)
        self.bases = [scenario.replace(**self._values(case, lows) | case) for case in cases]
        # Find a bad combination now, not an hour into training.
        for base, case in zip(self.bases, cases, strict=True):
            if base.activity is None:
                base.require_enough_ues()
            for name, value in self._values(case, highs).items():
                base.replace(**{name: value})
        for name in ranges:
            if varied := [b for b, case in zip(self.bases, cases, strict=True) if name not in case]:
                require_varied(name, varied)

    def describe(self) -> dict[str, object]:
        """The settings as plain values."""
        cases = [
            {
                name: value
                for name, value in _lasting(base).items()
                if name in case or name.endswith("_sha256")
            }
            for case, base in zip(self.cases, self.bases, strict=True)
        ]
        ranges = {name: list(ends) for name, ends in self.ranges.items()}
        return {"scenario": _lasting(self.scenario), "ranges": ranges, "cases": cases}

    def sizes(self) -> dict[str, list[int]]:
        """The least and the most of each of `SIZES` that a batch may have."""
        found = {}
        for name in SIZES:
            values = [cast(int, base.setting(name)) for base in self.bases]
            if name in self.ranges and any(name not in case for case in self.cases):
                values.append(int(self.ranges[name][1]))
            found[name] = [min(values), max(values)]
        return found

    def sample(
        self,
        num_windows: int,
        seed: int,
        split: Split,
        index: int,
        device: torch.device | None = None,
    ) -> Batch:
        """One batch, from one scenario. It is drawn on the device, if one is given."""
        generator = Draw(seed, split, index).generator("settings")
        choice, *shares = uniform(generator, 1 + len(self.ranges)).tolist()
        case = int(choice * len(self.cases))
        scenario = self.bases[case].replace(**self._values(self.cases[case], shares))
        where: Untyped = {} if device is None else {"device": device, "draw": "device"}
        return scenario.sample(num_windows, seed, split=split, index=index, **where)

    def _values(self, case: dict[str, object], shares: list[float]) -> dict[str, float]:
        """The ranged settings that a case leaves open, each a share of the way from its low end."""
        values: dict[str, float] = {}
        for (name, (low, high)), share in zip(self.ranges.items(), shares, strict=True):
            if name in _WHOLE:
                values[name] = min(int(high), int(low + share * (high - low + 1)))
            elif _is_power(name):
                values[name] = low * (high / low) ** share
            else:
                values[name] = low + share * (high - low)
        return {name: value for name, value in values.items() if name not in case}


def _lasting(scenario: Scenario) -> dict[str, object]:
    """Its description, without what its stages draw if training changes that."""
    return scenario.describe_settings() if is_learned(scenario.inputs) else scenario.describe()


def _is_power(name: str) -> bool:
    return name.endswith("_mw")


class TrainingData(LightningDataModule, ABC):
    """Batches that are each a function of the split and an index, whose high part is the epoch.

    In a loop of your own, each pass over the training loader is a new epoch too.
    """

    seed: int
    _passes = 0

    @abstractmethod
    def describe(self) -> dict[str, object]:
        """All that decides the batches, as plain values."""

    @abstractmethod
    def settings(self, store: Store) -> dict[str, object]:
        """The arguments that make it again, for a settings file."""

    @abstractmethod
    def sizes(self) -> dict[str, list[int]]:
        """The least and the most of each of `SIZES` that a batch may have."""

    @abstractmethod
    def _batches(self, split: Split, num_ranks: int) -> "Batches":
        """Those of an epoch, for all ranks together."""

    def hyperparameters(self) -> dict[str, object]:
        """What TensorBoard shows of it."""
        return self.describe()

    def settle(self, device: torch.device, saved: Mapping[str, object] | None = None) -> None:
        """Decide what was left to the device, or to the `describe` of a run that goes on."""

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer = self.trainer
        ranks, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        batches = self._batches("train", ranks)
        require(len(batches) <= DRAWS_PER_EPOCH, f"an epoch has at most {DRAWS_PER_EPOCH} batches")
        sampler = _FreshEachEpoch(batches, ranks, rank, shuffle=False)
        # On resuming, Lightning starts the loader before it sets the epoch or `current_epoch`.
        done = asdict(trainer.fit_loop.epoch_progress.current)["processed"] if trainer else 0
        if trainer and not trainer.state.stopped:
            sampler.set_epoch(done)
        else:
            self._passes = max(self._passes, done)
            sampler.next_epoch = self._next_pass
        return self._loader(batches, sampler)

    def _next_pass(self) -> int:
        self._passes += 1
        return self._passes - 1

    def val_dataloader(self) -> DataLoader[Batch]:
        # Every rank validates on all batches, so the figures do not depend on the number of ranks.
        batches = self._batches("validation", 1)
        sampler: DistributedSampler[int] = DistributedSampler(batches, 1, 0, shuffle=False)
        return self._loader(batches, sampler)

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        return batch.to(device, non_blocking=device.type == "cuda")

    def _loader(self, batches: "Batches", sampler: DistributedSampler[int]) -> DataLoader[Batch]:
        options: Untyped = self._loader_options()
        return DataLoader(batches, batch_size=None, sampler=sampler, **options)

    def _loader_options(self) -> dict[str, object]:
        return {}


@checks_names("data setting")
class SimulatedData(TrainingData):
    """Each batch has fresh pilots and its own scenario, and is a function of (seed, split, index).

    In a loop of your own, each pass over the training loader is a new epoch too.

    Args:
        scenario: What every batch starts from.
        ranges: Setting to [low, high]. Powers are drawn uniformly in dB, all else uniformly.
        cases: Sets of settings, such as geometries. Each batch takes one, and it overrides ranges.
        batch_size: Windows in a batch, on each device.
        steps_per_epoch: Batches on each device between validations.
        validation_batches: Fixed batches of the same mixture, from a separate stream.
        seed: Of all draws. Evaluation uses a stream of its own, whatever its seed.
        num_workers: Processes that simulate ahead of the training, on the host. How many they are
            changes no draw. By default none, or with draw host up to 8 for each accelerator.
        draw: Where the training windows are drawn: on the host, which gives the same ones for any
            device, or on the device. By default a new run without num_workers draws on its device.

    Example:
        >>> import gfra_torch as gfra
        >>> data = gfra.SimulatedData(ranges={"max_power_mw": [10, 100]}, batch_size=4)
        >>> len(next(iter(data.train_dataloader())))
        4
    """

    _drawn_on: str | None = None
    _settled_for: str | None = None

    def __init__(
        self,
        scenario: Scenario = _PAPER,
        ranges: dict[str, list[float]] | None = None,
        cases: list[dict[str, Untyped]] | None = None,
        batch_size: Count = 16,
        steps_per_epoch: Count = 50,
        validation_batches: Count = 8,
        seed: Whole = 0,
        num_workers: Annotated[int, Limits(0, MAX_WORKERS)] | None = None,
        draw: Where | None = None,
    ) -> None:
        super().__init__()
        require(
            draw != "device" or not num_workers, "num_workers has no effect where draw is device"
        )
        if draw is not None:
            require_choice("draw", draw, get_args(Where))
        self.draw = draw
        self.mixture = Mixture(scenario, ranges or {}, cases if cases else [dict[str, object]()])
        self.batch_size = batch_size
        self.seed = seed
        self.num_workers = num_workers
        self.steps_per_epoch = steps_per_epoch
        self.validation_batches = validation_batches

    def describe(self) -> dict[str, object]:
        drawn_on = {"drawn_on": self._drawn_on} if self._drawn_on else {}
        return self.mixture.describe() | self._counts() | drawn_on

    def _counts(self) -> dict[str, object]:
        return {
            "batch_size": self.batch_size,
            "steps_per_epoch": self.steps_per_epoch,
            "validation_batches": self.validation_batches,
            "seed": self.seed,
        }

    def settings(self, store: Store) -> dict[str, object]:
        return {
            "scenario": stored_scenario(self.mixture.scenario, store),
            "ranges": {name: list(ends) for name, ends in self.mixture.ranges.items()},
            "cases": [stored_changes(case, store) for case in self.mixture.cases],
            **self._counts(),
            "num_workers": self.num_workers,
            "draw": self.draw,
        }

    def hyperparameters(self) -> dict[str, object]:
        described: Untyped = self.describe()
        paper, own = _PAPER.describe(), described["scenario"]
        return {**described, "scenario": {k: v for k, v in own.items() if v != paper.get(k)}}

    def sizes(self) -> dict[str, list[int]]:
        return self.mixture.sizes()

    def settle(self, device: torch.device, saved: Mapping[str, object] | None = None) -> None:
        stays_on_host = self.num_workers or (saved is not None and "drawn_on" not in saved)
        draw = self.draw or ("host" if stays_on_host else None)
        self._drawn_on, self._settled_for = stream_of(draw, device, self.mixture.bases), device.type

    def setup(self, stage: str) -> None:
        if self.trainer and (device := self.trainer.strategy.root_device).type != self._settled_for:
            self.settle(device)

    def _batches(self, split: Split, num_ranks: int) -> "Batches":
        count = self.steps_per_epoch * num_ranks if split == "train" else self.validation_batches
        is_there = self.trainer and self._drawn_on and split == "train"
        device = self.trainer.strategy.root_device if self.trainer and is_there else None
        return Batches(
            partial(self.mixture.sample, self.batch_size, self.seed, split, device=device), count
        )

    def _loader_options(self) -> dict[str, object]:
        trainer = self.trainer
        device = trainer.strategy.root_device.type if trainer else "cpu"
        is_live = any(is_learned(each.inputs) for each in self.mixture.bases)
        require(
            not (is_live and self.num_workers),
            "pilots, powers or stages that are being learned need num_workers=0, as no "
            "gradient leaves a worker",
        )
        if trainer and self._drawn_on:
            return {}
        workers = 0 if is_live else self.num_workers
        if workers is None:
            spare = suggested_max_num_workers(trainer.num_devices if trainer else 1)
            workers = 0 if device == "cpu" else min(spare, _MOST_WORKERS)
        return {
            "num_workers": workers,
            # A worker keeps its drops of TR 38.901, which take seconds each.
            "persistent_workers": workers > 0,
            "pin_memory": device == "cuda",
            "worker_init_fn": hide_accelerators,
        }


class _Undeclared(Protocol):
    callbacks: list[Callback]
    datamodule: LightningDataModule | None
    overfit_batches: float
    fast_dev_run: int


def undeclared(trainer: Trainer) -> _Undeclared:
    """The attributes that Lightning sets on its trainer, but does not declare."""
    return cast(_Undeclared, trainer)


def data_of(trainer: Trainer) -> TrainingData | None:
    """The trainer's data, if they are of our kinds."""
    data = undeclared(trainer).datamodule
    return data if isinstance(data, TrainingData) else None


def first_batch(data: TrainingData) -> Batch:
    """Of the first epoch, with no effect on the data or on PyTorch's random state."""
    data = copy.copy(data)
    data.trainer = None
    data._passes = 0
    if isinstance(data, SimulatedData):
        data.num_workers = 0
    with torch.random.fork_rng([]):  # a loader draws a seed
        return next(iter(data.train_dataloader()))


def hide_accelerators(worker: int) -> None:
    """In a worker's process. Sionna starts CUDA wherever it sees it, even for work on the CPU, and
    a forked process has its parent's answer cached, so the variable alone would not do."""
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    torch.cuda.is_available = lambda: False
    torch.cuda.device_count = lambda: 0


class Batches(Dataset[Batch]):
    """An epoch's worth of a function from an index to a batch."""

    def __init__(self, sample: Callable[[int], Batch], count: int) -> None:
        self.sample = sample
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Batch:
        return self.sample(index)


class _FreshEachEpoch(DistributedSampler[int]):
    #: Counts the epochs, until someone sets one.
    next_epoch: Callable[[], int] | None = None

    def set_epoch(self, epoch: int) -> None:
        self.next_epoch = None
        super().set_epoch(epoch)

    def __iter__(self) -> Iterator[int]:
        indices = list(super().__iter__())
        if self.next_epoch is None:
            return iter([self.epoch * DRAWS_PER_EPOCH + index for index in indices])
        return self._counted(self.next_epoch, indices)

    @staticmethod
    def _counted(next_epoch: Callable[[], int], indices: list[int]) -> Iterator[int]:
        # A generator, as a loader with workers asks for one iterator that it never starts.
        first = next_epoch() * DRAWS_PER_EPOCH
        yield from (first + index for index in indices)
