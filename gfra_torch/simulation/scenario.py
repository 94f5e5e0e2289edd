"""The simulator's public face, and how a settings file holds it."""

import copy
import dataclasses
import hashlib
import os
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar, cast, get_args

import torch

from gfra_torch.core.devices import usable_device
from gfra_torch.core.errors import require, require_choice, require_number, warn
from gfra_torch.core.limits import MAX_BYTES, require_memory
from gfra_torch.core.options import Count, checked, checks_names
from gfra_torch.core.plain import FileOrArray, called, fields_of, plain
from gfra_torch.core.seeds import HOST, Draw, Split, Where
from gfra_torch.core.tensors import numeric, power
from gfra_torch.core.truth import Batch
from gfra_torch.core.waveforms.stated import grid_scalars, signature
from gfra_torch.core.waveforms.waveform import Waveform
from gfra_torch.io.checkpoint import digest
from gfra_torch.io.identity import fingerprint
from gfra_torch.io.named_arrays import write_arrays
from gfra_torch.io.plan import Plan
from gfra_torch.io.tables.gain_table import GainTable
from gfra_torch.simulation.deployment import drawn_links
from gfra_torch.simulation.idle import idle_settings, remarks
from gfra_torch.simulation.inputs import Inputs, Paths, Pilots, read_input
from gfra_torch.simulation.path_delays import path_lengths_m
from gfra_torch.simulation.power import powers_of, require_rule_in_force
from gfra_torch.simulation.sampling import Sampler
from gfra_torch.simulation.settings.propagation import (
    FILE_SETTINGS,
    HALL_SIDES_M,
    STAGES,
    TABLE_SETTINGS,
    ChannelModelSettings,
    SourceSettings,
    SpaceSettings,
    StageSettings,
)
from gfra_torch.simulation.settings.radios import (
    FaultSettings,
    ImpairmentSettings,
    WaveformSettings,
)
from gfra_torch.simulation.settings.system import Settings
from gfra_torch.simulation.settings.ues import IN_MW, PacketSettings
from gfra_torch.simulation.stages import Stage
from gfra_torch.simulation.tr38901 import NUM_PATHS

#: Descriptions leave these out at their defaults, so version 1's still describe the same scenarios.
OPTIONAL = {
    *(
        field.name
        for group in (
            ImpairmentSettings,
            SourceSettings,
            PacketSettings,
            FaultSettings,
            WaveformSettings,
            ChannelModelSettings,
            SpaceSettings,
            StageSettings,
        )
        for field in dataclasses.fields(group)
    ),
    *("num_scheduled", "power_exponent", "mean_power_mw", "table_no_link", "pilot_pool", *IN_MW),
} - {"frequency_offset_hz"}

# Beside the four usual ones, these decide how much memory a window takes.
_FURTHER_SIZES = ("pilot_pool", "links_per_ap", "num_paths", "num_symbols")
_USUAL_LINKS = 128
# The rate of a user's activity is measured on at most this many windows, and links.
_RATE_WINDOWS, _RATE_LINKS = 1024, 2**22
# A user's stages are known again by at most this many batches, of this many windows, and links.
_TRIAL_BATCHES, _TRIAL_WINDOWS, _TRIAL_LINKS = 16, 16, 2**20

#: Is called with a setting that is an array, and returns what stands for it.
Store = Callable[[str, FileOrArray], object]


@checks_names("scenario setting")
@dataclass(frozen=True, kw_only=True)
class Scenario(Settings):
    """A system to simulate, with the paper's values as defaults. `Settings` lists them all.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> scenario = gfra.Scenario(profile="urban", num_aps=8, max_power_mw=20)
        >>> scenario.replace(num_antennas=4).sample(16, seed=0).observation.received.shape
        torch.Size([16, 8, 24, 4])
    """

    #: Inputs that `replace` hands on, so that their files are not read again.
    _read: ClassVar[Mapping[str, object]] = {}

    def __post_init__(self) -> None:
        for name in FILE_SETTINGS:
            if isinstance(path := self.setting(name), os.PathLike):
                object.__setattr__(self, name, os.fspath(path))
        for name in ("activity_probability", "array_orientation_deg", "adc_bits"):
            if isinstance(several := self.setting(name), Sized) and not isinstance(several, str):
                values = numeric(name, several).reshape(-1)
                listed = [
                    int(v) if name == "adc_bits" and v % 1 == 0 else v for v in values.tolist()
                ]
                object.__setattr__(self, name, listed)
        if self.num_subcarriers is None and (grid := grid_scalars(self.waveform)):
            for name, value in (grid | {"waveform": None}).items():
                object.__setattr__(self, name, value)
        for name, in_mw in IN_MW.items():
            if self.is_set(name):
                require(not self.is_set(in_mw), f"give {in_mw} or {name}, not both")
                dbm = require_number(name, self.setting(name), -120, 120)
                self._take(in_mw, 10 ** (dbm / 10), name)
        for name, size, source in self._sizes():
            self._take(name, size, source)
        stated = self.stated_waveform
        if isinstance(stated, Waveform) and stated.sample_rate_hz is not None:
            self._take("bandwidth_hz", stated.sample_rate_hz, "the grid or waveform")
        super().__post_init__()
        powers_of(self, self.inputs)  # refuses what would replace a plan's powers unasked
        for remark in remarks(self, self.inputs):
            warn(remark)

    @cached_property
    def inputs(self) -> Inputs:
        """The content of each setting that is a file, an array or a stage; None where not set."""
        known = self._read
        found = {
            n: known[n] if n in known else read_input(self, n) for n in (*FILE_SETTINGS, *STAGES)
        }
        return cast(Inputs, found)

    @property
    def table(self) -> GainTable | None:
        """The gain table as it was read, if there is one."""
        return self.inputs["gain_table"]

    @property
    def activity_rate(self) -> float:
        """The probability that a UE is active. That of a user's stage is measured."""
        return super().activity_rate if self.activity is None else self._measured_rate

    @cached_property
    def _measured_rate(self) -> float:
        count = max(1, min(_RATE_WINDOWS, _RATE_LINKS // (self.num_aps * self.num_ues)))
        with torch.device("cpu"), torch.no_grad():
            drawn = Sampler(self, self.inputs, count, Draw(0, "calibration"))
            return float(drawn.active.double().mean())

    @torch.no_grad()
    def _trial_digest(self) -> str:
        """Of enough windows to show what the stages do only rarely, and blind to rounding."""
        tried = self
        if (self.num_senders or 0) > self.num_ues:  # traffic's, which ignores the default number
            tried = self.replace(num_active=self.num_ues - self.num_scheduled)
        count = _TRIAL_LINKS // (self.num_aps * self.num_ues)
        size = max(1, min(_TRIAL_WINDOWS, count // _TRIAL_BATCHES))
        senders, levels = 0, []
        for index in range(max(1, min(_TRIAL_BATCHES, count))):
            batch = tried.sample(size, split="calibration", index=index, dtype=torch.complex128)
            senders += int(batch.truth.active.sum())
            levels.append(power(batch.observation.received).mean((2, 3)).log1p())
        return fingerprint([senders, round(float(torch.cat(levels).mean()), 4)])

    @property
    def overrides_sample(self) -> bool:
        """Whether this is a subclass that draws in its own way."""
        return type(self).sample is not Scenario.sample

    def replace(self, **changes: object) -> "Scenario":
        """A copy with some settings changed."""
        values = self.given()
        for name in changes:
            require_choice("scenario setting", name, values)
        for units in IN_MW.items():  # a power replaces that in the other unit
            if changes.keys() & units:
                values.update({name: self.default(name) for name in units})
        other = object.__new__(type(self))
        stale = {"gain_table" if name in TABLE_SETTINGS else name for name in changes}
        object.__setattr__(other, "_read", {k: v for k, v in self.inputs.items() if k not in stale})
        values.update(changes)
        called(other.__init__, values)  # type: ignore[misc]
        return other

    def given(self) -> dict[str, object]:
        """The arguments that make this scenario: without what it took from other settings."""
        return fields_of(self) | {name: self.default(name) for name in self._taken}

    def describe(self) -> dict[str, object]:
        """`describe_settings`, with a digest of what any stages of a user's draw."""
        tried = {"stages_sha256": self._trial_digest()} if self.own_stages else {}
        return self.describe_settings() | tried

    def describe_settings(self) -> dict[str, object]:
        """The settings as plain values, with a digest of each file's or array's numbers."""
        values = fields_of(self)
        if self.waveform is not None:
            values["waveform"] = signature(self.waveform, self.window_length)
        for name, content in self.inputs.items():
            if content is None:
                continue
            if isinstance(content, Stage):
                values |= {name: plain(values[name]), f"{name}_sha256": content.digest()}
                continue
            values[name] = values[name] if isinstance(values[name], str) else "array"
            if isinstance(content, GainTable):
                values["table_sha256"] = hashlib.sha256(content.gains.tobytes()).hexdigest()
                continue
            arrays = self.arrays(name)
            if not self.travels:  # a plan's distances then change nothing
                arrays.pop("distance_m", None)
            values[f"{name}_sha256"] = digest(arrays, {})
        return {k: v for k, v in values.items() if k not in OPTIONAL or v != self.default(k)}

    def arrays(self, name: str) -> dict[str, torch.Tensor]:
        """A file's worth of arrays that a setting such as `pilots` could be read from again."""
        content = dict(self.inputs)[name]
        parts: Mapping[str, object] = {name: content}
        if isinstance(content, GainTable):
            return {name: numeric(name, self.gain_table)}
        if name == "power_mw":
            return {name: _tensor(content).reshape(-1)}
        if isinstance(content, Paths) and name == "channels":
            return {name: content.a[..., 0]}
        if isinstance(content, Paths | Pilots):
            parts = content._asdict()
        elif isinstance(content, Plan):
            parts = content.arrays()
        return {k: _tensor(v) for k, v in parts.items() if v is not None}

    @checked
    def sample(
        self,
        num_windows: Count,
        seed: int = 0,
        *,
        split: Split = "test",
        index: int = 0,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
        draw: Where = "host",
    ) -> Batch:
        """Draw one set of pilots, and windows that use it.

        Where `pilots`, `power_mw` or a stage need gradients, the batch passes them on.

        Args:
            split, index: Batches that differ in seed, split or index are independent.
            device: Where the batch ends up.
            dtype: complex64 or complex128. Receivers raise the precision where a window needs it.
            draw: host draws on the CPU, so that any device gets the same windows. device draws
                there, which is faster on a GPU and gives other windows of the same statistics.
        """
        require_choice("draw", draw, get_args(Where))
        require(
            dtype in (torch.complex64, torch.complex128),
            f"dtype must be complex64 or complex128, got {dtype}",
        )
        require_drawable(self, num_windows)
        place = torch.device(device) if str(device) in ("cpu", "meta") else usable_device(device)
        address = Draw(seed, split, index, device=place if draw == "device" else HOST)
        with address.device:
            batch = Sampler(self, self.inputs, num_windows, address).batch(dtype)
        return batch if place == address.device else batch.to(place)

    @checked
    @torch.no_grad()
    def as_plan(self, seed: int = 0) -> Plan:
        """The gains, distances, pilots and powers of the first window of `sample(1, seed)`."""
        require(
            drawn_links(self) == self.num_ues, "a plan holds every link; leave links_per_ap out"
        )
        require(self.pilot_pool is None, "a plan gives each UE a pilot; leave pilot_pool out")
        require_stages_followed(self, "a plan")
        require_drawable(self, needs_all_links=True)
        drawn = Sampler(self, self.inputs, 1, Draw(seed))
        book = drawn.codebook
        power_mw = drawn.power_mw[0] * book.pilot_energy / book.pilot_lengths
        distance_m = path_lengths_m(drawn.site)
        return Plan(
            pilots=book.pilots,
            window_length=self.window_length,
            path_gains=drawn.site.gains[0],
            power_mw=power_mw,
            noise_power=drawn.noise_mw,
            pilot_lengths=book.pilot_lengths,
            distance_m=None if distance_m is None else distance_m[0],
            waveform=self.stated_waveform,
        )

    @property
    def bytes_per_window(self) -> float:
        """About the most memory that drawing one window takes."""
        links = self.num_aps * drawn_links(self)
        antennas = self.num_antennas
        traced = self.inputs["paths"] or self.inputs["channels"]
        size: float = (links + self.num_aps * self.window_length) * (64 + 48 * antennas)
        length = self.window_length + (0 if self.payload_bits is None else self.num_symbols)
        paths = NUM_PATHS if self.channel_model else 0 if traced is None else traced.a.shape[-1]
        size += links * paths * (32 + 48 * antennas)
        rate = self.activity_rate if self.activity is None else 1
        if self.fading is not None:
            size += links * length * antennas * (32 + 48 * rate * self.num_paths * self.has_delays)
        if (
            self.travels
            or self.paths is not None
            or self.profile
            or self.timing_error_ns
            or self.delay_spread_ns
            or self.frequency_offset_hz
            or self.speed_m_per_s
        ):
            size += links * (32 * self.num_paths + 96 * rate * self.window_length * antennas)
        shares = self.deployment_seed is not None or self.speed_m_per_s is not None
        size += self._covariance_bytes * (min(1, 2 * rate) if shares else 1)
        size += 32 * self.num_aps * (self.pilot_pool or 0) * antennas
        return size + 48 * self.num_ues * length

    def _bytes_of(self, num_windows: int) -> float:
        """The same of a batch, with what its windows share."""
        pilots = 64 * (self.pilot_pool or self.num_ues) * self.window_length
        return num_windows * self.bytes_per_window + pilots + self._covariance_bytes

    @property
    def _covariance_bytes(self) -> float:
        """Of working out one deployment's."""
        each = 80 * self.num_antennas * (self.num_antennas + 4)
        return (
            (self.has_directions or self.tells_covariance) * self.num_aps * drawn_links(self) * each
        )

    @cached_property
    def _taken(self) -> dict[str, str]:
        """The sizes that were taken from the user's arrays, and the source of each."""
        return {}

    def _take(self, name: str, value: object, source: str) -> None:
        given = self.setting(name)
        other = self._taken.get(name)
        require(
            given == value or other is None,
            f"{other} and {source} must agree on {name}, but have {given} and {value}",
        )
        require(
            given == value or not self.is_set(name),
            f"{name} is {given}, but {source} has {value}{' APs' * (name == 'num_aps')}; "
            f"leave {name} out" + ", or choose APs with table_columns" * (source == "gain_table"),
        )
        # The user's num_aps may be what tells the APs of paths from the UEs, so copies keep it.
        if not (name == "num_aps" and source == "paths" and self.is_set(name)):
            self._taken[name] = source
        object.__setattr__(self, name, value)

    def _sizes(self) -> list[tuple[str, object, str]]:
        """Each size that an input fixes, with that input's name."""
        inputs = self.inputs
        found: list[tuple[str, object, str]] = []
        if self.channel_model in HALL_SIDES_M and not self.is_set("area_side_m"):
            found.append(("area_side_m", HALL_SIDES_M[str(self.channel_model)], "channel_model"))
        if (table := inputs["gain_table"]) is not None:
            found.append(("num_aps", table.gains.shape[1], "gain_table"))
        if (traced := inputs["channels"] or inputs["paths"]) is not None:
            source = "paths" if inputs["channels"] is None else "channels"
            found.append(("num_aps", traced.a.shape[1], source))
            # Paths traced for one antenna serve any number, each with phases of its own.
            if traced.a.shape[2] > 1 or source == "channels":
                found.append(("num_antennas", traced.a.shape[2], source))
        if (plan := inputs["plan"]) is not None:
            found.append(("num_aps", len(plan.path_gains), "plan"))
            found.append(("num_ues", len(plan.pilots), "plan"))
            found.append(("window_length", plan.window_length, "plan"))
            own = {} if plan.waveform is None else {"waveform": plan.waveform}
            found += [(k, v, "plan") for k, v in (grid_scalars(plan.waveform) or own).items()]
        if (pilots := inputs["pilots"]) is not None:
            found.append(
                (
                    "num_ues" if self.pilot_pool is None else "pilot_pool",
                    len(pilots.pilots),
                    "pilots",
                )
            )
        if (aps := inputs["ap_positions"]) is not None:
            found.append(("num_aps", len(aps), "ap_positions"))
        if (power_mw := inputs["power_mw"]) is not None and power_mw.numel() > 1:
            found.append(("num_ues", power_mw.numel(), "power_mw"))
        rows = inputs["ue_positions"] if traced is None else traced.a
        open_ = not self.is_set("num_ues") and all(name != "num_ues" for name, *_ in found)
        if rows is not None and open_ and len(rows) < self.num_ues:
            found.append(("num_ues", len(rows), "the positions"))
        return found


def _tensor(value: object) -> torch.Tensor:
    exact = torch.float64 if isinstance(value, float) else None
    return torch.as_tensor(value, dtype=exact).detach().cpu().contiguous()


def require_drawable(
    scenario: Scenario, num_windows: int = 1, needs_all_links: bool = False
) -> None:
    """Refuse a batch that is too large, before any of it is drawn, with advice that would help."""
    if scenario._bytes_of(1) <= MAX_BYTES:
        advice = "draw fewer at a time: lower num_windows, a sweep's chunk_windows or batch_size"
        require_memory(f"a batch of {num_windows} windows", scenario._bytes_of(num_windows), advice)
        return
    names = ["num_aps", "num_antennas", "num_ues", "window_length"]
    names += [name for name in _FURTHER_SIZES if scenario.is_set(name)]
    sizes = ", ".join(f"{name} {scenario.setting(name)}" for name in names)
    advice = "lower one of these"
    if not needs_all_links and scenario.pilot_pool is None:
        sparse = copy.copy(scenario)
        object.__setattr__(sparse, "links_per_ap", _USUAL_LINKS)
        if sparse._bytes_of(1) <= MAX_BYTES:
            advice += f", or set links_per_ap to {_USUAL_LINKS}"
    require_memory(f"one window with {sizes}", scenario._bytes_of(1), advice)


def require_stages_followed(scenario: Scenario, what: str) -> None:
    """For `what` draws through the stages, and not through `sample`."""
    require(
        not scenario.overrides_sample,
        f"{what} cannot follow {type(scenario).__name__}.sample; give the change to a plain "
        "Scenario as its path_gain, activity, fading or radio",
    )


def stream_of(
    draw: Where | None, device: torch.device | str, scenarios: Sequence[Scenario]
) -> str | None:
    """The kind of device whose random numbers a sweep or a run takes, or None for the host's.

    By default that is the device's, unless a subclass draws in its own way.
    """
    if draw is not None:
        require_choice("draw", draw, get_args(Where))
    is_wanted = draw == "device" or not (draw or any(each.overrides_sample for each in scenarios))
    kind = str(device).partition(":")[0]
    return kind if is_wanted and kind != "cpu" else None


def require_varied(name: str, scenarios: Sequence[Scenario]) -> None:
    """Refuse to vary a setting over these scenarios if none of them would follow it."""
    name = IN_MW.get(name, name)
    reasons = [idle_settings(scenario, scenario.inputs).get(name) for scenario in scenarios]
    require(not all(reasons), f"{name} has no effect {reasons[0]}, so it cannot be varied")
    for scenario in scenarios:
        require_rule_in_force(scenario, scenario.inputs, name)


def stored_scenario(scenario: Scenario, store: Store) -> dict[str, object]:
    """The arguments that make it again."""
    names = [name for name in scenario.describe_settings() if not name.endswith("_sha256")]
    settings = stored_changes({name: scenario.given()[name] for name in names}, store)
    if type(scenario) is not Scenario:  # no file can name it, so none may pass for it
        settings["python_subclass"] = type(scenario).__name__
    return settings


def stored_changes(settings: dict[str, object], store: Store) -> dict[str, object]:
    """The same for some of a scenario's settings."""
    arrays = [
        name
        for name in (*FILE_SETTINGS, "arrivals")
        if not isinstance(settings.get(name), str | os.PathLike | float | int | None)
    ]
    return settings | {name: store(name, settings[name]) for name in arrays}


def input_path(folder: Path, name: str, content: object) -> Path:
    """Where a run's folder keeps an input that was given as arrays."""
    return folder.absolute() / "inputs" / f"{name}-{fingerprint(content)[:8]}.npz"


def save_input(folder: Path, name: str, value: FileOrArray) -> str:
    """With its folder, a `Store` that writes the array there."""
    path = input_path(folder, name, value)
    if isinstance(value, Plan):
        value.save(path)
        return str(path)
    if not isinstance(value, Mapping):
        value = dict(zip(("a", "tau"), value, strict=True)) if name == "paths" else {name: value}
    write_arrays(
        path, {key: numeric(key, part).detach().cpu().numpy() for key, part in value.items()}
    )
    return str(path)
