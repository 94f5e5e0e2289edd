"""The simulator."""

import dataclasses
import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gfra_torch.codebook import Codebook
from gfra_torch.data import Batch, Observation, Truth
from gfra_torch.errors import checks_names, require, require_choice, require_count
from gfra_torch.files.tables.gain_table import GainTable, read_gain_table
from gfra_torch.limits import require_memory
from gfra_torch.seeds import Draw, Split, complex_normal, normal, uniform
from gfra_torch.simulation.channel import choose_active, transmit
from gfra_torch.simulation.deployment import dropped_gains, table_gains, transmit_power_mw
from gfra_torch.simulation.settings import TABLE_SETTINGS, Settings
from gfra_torch.tensors import from_db, power


@checks_names("scenario setting")
@dataclass(frozen=True, kw_only=True)
class Scenario(Settings):
    """A system to simulate, with the paper's values as defaults. `Settings` lists them all."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.gain_table, os.PathLike):
            object.__setattr__(self, "gain_table", os.fspath(self.gain_table))
        if self.table is not None:
            width = self.table.gains.shape[1]
            require(
                self.num_aps in (width, Settings.num_aps),
                f"num_aps is {self.num_aps}, but gain_table has {width} APs; leave num_aps out, "
                "or choose APs with table_columns",
            )
            object.__setattr__(self, "num_aps", width)

    @cached_property
    def table(self) -> GainTable | None:
        """The gain table as it was read, if there is one."""
        if self.gain_table is None:
            return None
        options = {name.removeprefix("table_"): getattr(self, name) for name in TABLE_SETTINGS}
        return read_gain_table(self.gain_table, **options)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some settings changed."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name in changes:
            require_choice("scenario setting", name, values)
        copy = object.__new__(type(self))
        if changes.keys().isdisjoint(("gain_table", *TABLE_SETTINGS)):
            vars(copy)["table"] = self.table  # spares reading the file again
        elif self.table is not None:
            values["num_aps"] = Settings.num_aps
        type(self).__init__(copy, **values | changes)
        return copy

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, with a digest of the gain table's numbers."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if self.table is not None:
            values["gain_table"] = self.gain_table if isinstance(self.gain_table, str) else "array"
            values["table_sha256"] = hashlib.sha256(self.table.gains.tobytes()).hexdigest()
        return values

    def sample(
        self,
        num_windows: int,
        seed: int = 0,
        *,
        split: Split = "test",
        index: int = 0,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
    ) -> Batch:
        """Draw one set of pilots, and windows that use it.

        Args:
            split, index: Batches that differ in seed, split or index are independent.
            device: Where the batch ends up. It is drawn on the CPU, so any device gets the same.
            dtype: complex64 or complex128. Receivers raise the precision where a window needs it.
        """
        require_count("num_windows", num_windows)
        require(
            dtype in (torch.complex64, torch.complex128),
            f"dtype must be complex64 or complex128, got {dtype}",
        )
        per_link = 64 + 48 * self.num_antennas
        per_window = self.num_aps * (self.num_ues + self.window_length) * per_link
        require_memory(
            f"a batch of {num_windows} windows",
            num_windows * per_window + 64 * self.num_ues * self.window_length,
            "draw fewer windows at a time, or use fewer APs or UEs",
        )
        draw = Draw(seed, split, index)
        codebook = self._codebook(draw)
        active = self._activity(num_windows, draw)
        gains = self._gains(num_windows, draw)
        power_mw = transmit_power_mw(
            self, gains, active, codebook.pilot_energy / codebook.pilot_lengths
        )
        snr = gains * (power_mw * codebook.pilot_energy / self.noise_power_mw)[:, None]
        received, offset, rows = transmit(codebook, snr, active, draw, self)

        told = 10 ** (self.noise_error_db / 10)  # the noise power that receivers get, over the true
        noise_power = torch.full((self.num_aps,), self.noise_power_mw * told, dtype=torch.float64)
        known_snr = (self._with_errors(snr, draw) / told).to(dtype.to_real())
        observation = Observation(
            (received / told**0.5).to(dtype), codebook, known_snr, noise_power
        )
        channels = rows.to(dtype) * (observation.channel_unit / told**0.5)
        truth = Truth(
            active, offset, channels, snr.to(dtype.to_real()), 1 / told, self.activity_rate
        )
        batch = Batch(observation, truth)
        return batch if str(device) == "cpu" else batch.to(device)

    def _codebook(self, draw: Draw) -> Codebook:
        generator = (draw if self.pilot_seed is None else Draw(self.pilot_seed)).generator("pilots")
        shortest, longest = self.pilot_length_range
        lengths = torch.randint(shortest, longest + 1, (self.num_ues,), generator=generator)
        pilots = complex_normal(generator, self.num_ues, longest)
        pilots = pilots * (torch.arange(longest) < lengths[:, None])
        energy = lengths if self.pilot_energy == "per-symbol" else 1
        pilots = pilots * (energy / power(pilots).sum(-1)).sqrt()[:, None]
        return Codebook(pilots, self.window_length, lengths, self.offset_bits)

    def _activity(self, count: int, draw: Draw) -> Tensor:
        ranks = uniform(draw.generator("activity"), count, self.num_ues)
        if self.activity_probability is None:
            return choose_active(ranks, self.num_active)
        return ranks < self.activity_probability

    def _gains(self, count: int, draw: Draw) -> Tensor:
        drops = count
        if self.deployment_seed is not None:
            draw, drops = Draw(self.deployment_seed), 1
        generator = draw.generator("gains")
        if self.table is None:
            gains = dropped_gains(self, drops, generator)
        else:
            gains = table_gains(torch.from_numpy(self.table.gains), self.num_ues, drops, generator)
        return gains.expand(count, -1, -1)

    def _with_errors(self, snr: Tensor, draw: Draw) -> Tensor:
        if self.gain_error_db:
            snr = snr * from_db(self.gain_error_db * normal(draw.generator("flaws"), *snr.shape))
        return snr * 10 ** (self.gain_bias_db / 10)
