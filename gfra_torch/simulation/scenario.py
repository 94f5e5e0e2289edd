"""The simulator's public face."""

import dataclasses
import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from gfra_torch.data.truth import Batch
from gfra_torch.errors import checks_names, plain_numbers, require, require_choice, require_count
from gfra_torch.files.checkpoint import digest
from gfra_torch.files.plan import Plan
from gfra_torch.files.tables.gain_table import GainTable
from gfra_torch.limits import require_memory
from gfra_torch.seeds import Draw, Split
from gfra_torch.simulation.deployment import drawn_links
from gfra_torch.simulation.inputs import read_input
from gfra_torch.simulation.sampling import Sampler
from gfra_torch.simulation.settings.air import AirSettings
from gfra_torch.simulation.settings.site import FILE_SETTINGS, SiteSettings
from gfra_torch.simulation.settings.system import TABLE_SETTINGS, Settings
from gfra_torch.simulation.settings.traffic import TrafficSettings
from gfra_torch.tensors import numeric, usable_device

# Descriptions leave these out at their defaults, so version 1's still describe the same scenarios.
_OPTIONAL = {
    *(
        f.name
        for group in (AirSettings, SiteSettings, TrafficSettings)
        for f in dataclasses.fields(group)
    ),
    *("power_exponent", "mean_power_mw", "table_no_link"),
}


@checks_names("scenario setting")
@dataclass(frozen=True, kw_only=True)
class Scenario(Settings):
    """A system to simulate, with the paper's values as defaults. `Settings` lists them all."""

    def __post_init__(self) -> None:
        for name in FILE_SETTINGS:
            if isinstance(getattr(self, name), os.PathLike):
                vars(self)[name] = os.fspath(getattr(self, name))
        if hasattr(chance := self.activity_probability, "__len__") and not isinstance(chance, str):
            vars(self)["activity_probability"] = (
                numeric("activity_probability", chance).reshape(-1).tolist()
            )
        for name, size, source in self._sizes():
            given = getattr(self, name)
            require(
                given == size or (given == getattr(Settings, name) and name not in self._taken),
                f"{name} is {given}, but {source} has {size}{' APs' * (name == 'num_aps')}; "
                f"leave {name} out"
                + ", or choose APs with table_columns"
                * (source == "gain_table"),
            )
            self._taken.add(name)
            vars(self)[name] = size
        super().__post_init__()

    @cached_property
    def inputs(self) -> dict[str, Any]:
        """The content of each setting that is a file or an array; None where it is not set."""
        known = vars(self).pop("_read", {})
        return {n: known[n] if n in known else read_input(self, n) for n in FILE_SETTINGS}

    @property
    def table(self) -> GainTable | None:
        """The gain table as it was read, if there is one."""
        return self.inputs["gain_table"]

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some settings changed."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name in changes:
            require_choice("scenario setting", name, values)
        copy = object.__new__(type(self))
        stale = {"gain_table" if name in TABLE_SETTINGS else name for name in changes}
        vars(copy)["_read"] = {k: v for k, v in self.inputs.items() if k not in stale}
        values |= {name: getattr(Settings, name) for name in self._taken}
        type(self).__init__(copy, **values | changes)
        return copy

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, with a digest of each file's or array's numbers."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name, content in self.inputs.items():
            if content is None:
                continue
            values[name] = values[name] if isinstance(values[name], str) else "array"
            if name == "gain_table":
                values["table_sha256"] = hashlib.sha256(content.gains.tobytes()).hexdigest()
            else:
                values[f"{name}_sha256"] = digest(self.arrays(name), {})
        return {k: v for k, v in values.items() if k not in _OPTIONAL or v != getattr(Settings, k)}

    def arrays(self, name: str) -> dict[str, torch.Tensor]:
        """A file's worth of arrays that a setting such as `pilots` could be read from again."""
        content = self.inputs[name]
        if name == "gain_table":
            return {name: numeric(name, self.gain_table)}
        if name == "channels":
            return {name: content.a[..., 0]}
        parts = (
            {name: content}
            if torch.is_tensor(content)
            else getattr(content, "_asdict", lambda: vars(content))()
        )
        return {
            key: torch.as_tensor(part).contiguous()
            for key, part in parts.items()
            if part is not None
        }

    @plain_numbers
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
        require_memory(
            f"a batch of {num_windows} windows",
            num_windows * self.bytes_per_window + 64 * self.num_ues * self.window_length,
            "draw fewer windows at a time, use fewer APs or UEs, or set links_per_ap",
        )
        with torch.device("cpu"):
            batch = Sampler(self, self.inputs, num_windows, Draw(seed, split, index)).batch(dtype)
        if str(device) == "cpu":
            return batch
        return batch.to(device if str(device) == "meta" else usable_device(device))

    @plain_numbers
    def as_plan(self, seed: int = 0) -> Plan:
        """The gains, pilots and powers of the first window of `sample(1, seed)`."""
        require(
            drawn_links(self) == self.num_ues, "a plan holds every link; leave links_per_ap out"
        )
        drawn = Sampler(self, self.inputs, 1, Draw(seed))
        book = drawn.codebook
        power_mw = drawn.power_mw[0] * book.pilot_energy / book.pilot_lengths
        return Plan(
            book.pilots,
            self.window_length,
            drawn.site.gains[0],
            power_mw,
            drawn.noise_mw,
            book.pilot_lengths,
        )

    @property
    def bytes_per_window(self) -> float:
        """About the most memory that drawing one window takes."""
        links, antennas = self.num_aps * drawn_links(self), self.num_antennas
        traced = self.inputs["paths"] or self.inputs["channels"]
        size: float = (links + self.num_aps * self.window_length) * (64 + 48 * antennas)
        length = self.window_length + (0 if self.payload_bits is None else self.num_symbols)
        size += links * (0 if traced is None else traced.a.shape[-1] * (32 + 48 * antennas))
        if (
            self.travels
            or self.paths is not None
            or self.profile
            or self.timing_error_ns
            or self.delay_spread_ns
        ):
            size += links * (
                32 * self.num_paths + 96 * self.activity_rate * self.window_length * antennas
            )
        return size + 48 * self.num_ues * length

    @cached_property
    def _taken(self) -> set[str]:
        """The sizes that were taken from the user's arrays."""
        return set()

    def _sizes(self) -> list[tuple[str, int, str]]:
        """Each size that an input fixes, with that input's name."""
        found = []
        for source, content in self.inputs.items():
            if content is None:
                continue
            sizes: dict[str, int] = {}
            if source == "gain_table":
                sizes = {"num_aps": content.gains.shape[1]}
            elif source == "plan":
                sizes = dict(zip(("num_aps", "num_ues"), content.path_gains.shape, strict=True))
                sizes["window_length"] = content.window_length
            elif source in ("paths", "channels"):
                sizes = {"num_aps": content.a.shape[1]}
                # Paths traced for one antenna serve any number, each with phases of its own.
                if content.a.shape[2] > 1 or source == "channels":
                    sizes["num_antennas"] = content.a.shape[2]
            elif source == "ap_positions":
                sizes = {"num_aps": len(content)}
            elif source == "pilots" or (source == "power_mw" and len(content) > 1):
                sizes = {"num_ues": len(content.pilots if source == "pilots" else content)}
            found += [(name, size, source) for name, size in sizes.items()]
        traced = self.inputs["paths"] or self.inputs["channels"]
        rows = self.inputs["ue_positions"] if traced is None else traced.a
        open_ = self.num_ues == Settings.num_ues and all(name != "num_ues" for name, *_ in found)
        if rows is not None and open_ and len(rows) < self.num_ues:
            found.append(("num_ues", len(rows), "the positions"))
        return found
