"""The settings of the paper's system, and the checks that span subjects."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, get_args

from gfra_torch.errors import require, require_choice, require_count, require_flags, require_number
from gfra_torch.simulation.settings.air import AirSettings
from gfra_torch.simulation.settings.site import GAIN_SOURCES, SiteSettings
from gfra_torch.simulation.settings.traffic import TrafficSettings

PowerControl = Literal["all", "active", "target", "fractional", "none"]
PilotEnergy = Literal["per-symbol", "per-pilot"]
PILOT_FAMILIES = ("gaussian", "zadoff-chu")

_RANGES = {
    "area_side_m": (1e-3, 1e7),
    "ap_height_m": (1e-3, 1e7),
    "gain_at_1km_db": (-400, 100),
    "path_loss_exponent": (0, 10),
    "shadowing_db": (0, 40),
    "noise_density_dbm_hz": (-300, 100),
    "bandwidth_hz": (1e-3, 1e12),
    "max_power_mw": (1e-12, 1e12),
    "gain_error_db": (0, 40),
    "gain_bias_db": (-60, 60),
    "noise_error_db": (-60, 60),
    "rician_factor": (0, 1e12),
    "antenna_correlation": (0, 1),
    "frequency_offset_hz": (0, 1e12),
}
#: Settings of the random drop, which a gain table replaces.
DROP_SETTINGS = (
    "area_side_m",
    "ap_height_m",
    "wrap_around",
    "gain_at_1km_db",
    "path_loss_exponent",
    "shadowing_db",
)
TABLE_SETTINGS = (
    "table_columns",
    "table_unit",
    "table_variable",
    "table_header",
    "table_decimal",
    "table_no_link",
)


@dataclass(frozen=True, kw_only=True)
class Settings(TrafficSettings, SiteSettings, AirSettings):
    """A system to simulate. The defaults are the paper's.

    Args:
        num_aps: Access points. A gain table has one for each of its columns.
        num_antennas: Antennas at each AP.
        num_ues: Devices.
        num_active: Devices that send in each window.
        activity_probability: If set, each UE sends with this probability, or with its own from
            a list, which receivers are then told. It replaces num_active.
        window_length: Symbols in a window.
        min_pilot_length: Pilot lengths are uniform from this to max_pilot_length.
        max_pilot_length: At most window_length.
        pilot_length: If set, the length of every pilot; it replaces the two above.
        pilot_energy: Whether each symbol or each whole pilot has the transmit power's energy.
        pilot_seed: If set, all batches use the same pilots, drawn from this seed.
        offset_bits: UEs send data by their choice of offset.
        max_power_mw: The largest transmit power.
        power_control: Match the weakest master gain of all UEs or of the active ones; reach
            target_snr_db where the power allows; go part of the way, by power_exponent; or none.
        target_snr_db: Per symbol at the master AP, for power_control target.
        power_exponent: For power_control fractional: power falls with the master gain to this
            exponent. 0 is no control, and 1 the paper's.
        mean_power_mw: If set, all powers are scaled to this mean over the UEs' pilot symbols, so
            that rules compare at equal energy.
        noise_density_dbm_hz: The noise's spectral density.
        bandwidth_hz: The noise bandwidth and the symbol rate.
        area_side_m: APs and UEs are uniform on a square with this side.
        ap_height_m: Above the UEs.
        wrap_around: Measure distances on a torus, so that the square has no edge.
        gain_at_1km_db: Path gain at 1 km.
        path_loss_exponent: The gain falls by ten times this, in dB, for each decade of distance.
        shadowing_db: Standard deviation of log-normal shadowing.
        deployment_seed: If set, all windows use the same positions and gains, from this seed.
        gain_table: Gains, positions by APs, in place of the drop: a .csv, .npy or .mat file, or an
            array. Each window draws its UEs from the rows. Blank or NaN is no link.
        table_columns: The table's AP columns, by name, by pattern such as ap*, by number from 1,
            or by range such as 3-8.
        table_unit: gain-db, loss-db, gain or loss; the last two are linear.
        table_variable: The array to take from a .mat or .npz file that holds several.
        table_header: Whether a text table has a header, for one whose AP names are numbers.
        table_decimal: A text table's decimal mark, where the file leaves it open.
        table_no_link: The number that the table has where there is no link, such as -101.
        gain_error_db: Standard deviation of the log-normal error in each gain that receivers get.
        gain_bias_db: Added to every gain that receivers get.
        noise_error_db: Added to the noise power that receivers get.
        rician_factor: Line-of-sight power over scattered power, linear; 0 is Rayleigh fading.
        antenna_correlation: Between neighbouring antennas, in the exponential model.
        frequency_offset_hz: Each UE's carrier offset is uniform within plus or minus this.
    """

    num_aps: int = 20
    num_antennas: int = 2
    num_ues: int = 200
    num_active: int = 20
    activity_probability: float | list[float] | None = None
    window_length: int = 24
    min_pilot_length: int = 20
    max_pilot_length: int = 24
    pilot_length: int | None = None
    pilot_energy: PilotEnergy = "per-symbol"
    pilot_seed: int | None = None
    offset_bits: bool = False
    max_power_mw: float = 100.0
    power_control: PowerControl = "all"
    target_snr_db: float | None = None
    power_exponent: float | None = None
    mean_power_mw: float | None = None
    noise_density_dbm_hz: float = -169.0
    bandwidth_hz: float = 1e6
    area_side_m: float = 1000.0
    ap_height_m: float = 10.0
    wrap_around: bool = True
    gain_at_1km_db: float = -140.6
    path_loss_exponent: float = 3.67
    shadowing_db: float = 4.0
    deployment_seed: int | None = None
    gain_table: Any = None
    table_columns: list[str | int] | None = None
    table_unit: str = "gain-db"
    table_variable: str | None = None
    table_header: bool | None = None
    table_decimal: str | None = None
    table_no_link: float | None = None
    gain_error_db: float = 0.0
    gain_bias_db: float = 0.0
    noise_error_db: float = 0.0
    rician_factor: float = 0.0
    antenna_correlation: float = 0.0
    frequency_offset_hz: float = 0.0

    def __post_init__(self) -> None:
        for name in ("num_aps", "num_antennas", "num_ues", "window_length"):
            require_count(name, getattr(self, name))
        for name, (low, high) in _RANGES.items():
            require_number(name, getattr(self, name), low, high)
        for name in ("pilot_seed", "deployment_seed"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), 0)
        require_flags(offset_bits=self.offset_bits, wrap_around=self.wrap_around)
        self._check_activity()
        self._check_pilots()
        self._check_power()
        self._check_air()
        self._check_sources()
        _ = self.packet_format

    @property
    def gain_source(self) -> str | None:
        """The setting that replaces the random drop, if one does."""
        return next((name for name in GAIN_SOURCES if getattr(self, name) is not None), None)

    @property
    def pilot_family(self) -> str | None:
        """The kind of pilots to draw; None where they are the user's own."""
        if self.pilots is None:
            return PILOT_FAMILIES[0] if self.plan is None else None
        return (
            self.pilots if isinstance(self.pilots, str) and self.pilots in PILOT_FAMILIES else None
        )

    def symbols(self, name: str) -> float:
        """`timing_error_ns` or `delay_spread_ns` in symbols. Traced paths have their own spread."""
        traced = name == "delay_spread_ns" and self.gain_source in ("channels", "paths")
        return 0.0 if traced else self.in_force(name) * 1e-9 * self.bandwidth_hz

    @property
    def travels(self) -> bool:
        """Whether the distances between drawn or given positions delay the signals."""
        wanted = self.profile is not None if self.travel_time is None else self.travel_time
        return bool(wanted) and self.gain_source is None

    def _check_sources(self) -> None:
        idle: dict[str, tuple[str, ...]] = {
            "gain_table": (*DROP_SETTINGS, "ap_positions", "ue_positions")
        }
        fading = "rician_factor", "antenna_correlation"
        idle["channels"] = idle["paths"] = (
            *idle["gain_table"],
            *fading,
            "delay_spread_ns",
            "num_paths",
        )
        idle["plan"] = (*idle["gain_table"], "noise_density_dbm_hz", "pilot_energy")
        for source, names in idle.items():
            if getattr(self, source) is not None:
                self._require_unset(
                    [*names, *(n for n in GAIN_SOURCES if n != source)], f"with {source}"
                )
                require(not self.travel_time, f"travel_time needs positions, and {source} has none")
        if self.gain_table is None:
            self._require_unset(TABLE_SETTINGS, "without gain_table")
        if self.power_mw is not None:
            self._require_unset(["power_control", "max_power_mw"], "with power_mw")
        if self.links_per_ap is not None:
            require_count("links_per_ap", self.links_per_ap)
        for name in ("timing_error_ns", "delay_spread_ns"):
            require(
                self.symbols(name) <= self.window_length,
                f"{name} is {self.symbols(name):g} symbols at this bandwidth_hz, more "
                "than the window",
            )

    def _require_unset(self, names: Iterable[str], when: str) -> None:
        for name in names:
            value, default = getattr(self, name), getattr(Settings, name)
            unset = value is None if default is None else value == default
            require(unset, f"{name} has no effect {when}")

    @property
    def pilot_length_range(self) -> tuple[int, int]:
        """The shortest and the longest pilot."""
        if self.pilot_length is None:
            return self.min_pilot_length, self.max_pilot_length
        return self.pilot_length, self.pilot_length

    @property
    def activity_rate(self) -> float:
        """The probability that a UE is active."""
        chance, free = self.activity_probability, self.num_ues - self.num_scheduled
        if isinstance(chance, list):
            return (self.num_scheduled + sum(chance[self.num_scheduled :])) / self.num_ues
        if chance is None:
            return (self.num_scheduled + self.num_active) / self.num_ues
        return chance + (1 - chance) * (1 - free / self.num_ues)

    @property
    def noise_power_mw(self) -> float:
        """Per sample."""
        return 10 ** (self.noise_density_dbm_hz / 10) * self.bandwidth_hz

    def _check_activity(self) -> None:
        require_count("num_active", self.num_active, 0)
        require_count("num_scheduled", self.num_scheduled, 0)
        require_number("num_scheduled", self.num_scheduled, 0, self.num_ues)
        chance, free = self.activity_probability, self.num_ues - self.num_scheduled
        if chance is None:
            less = " less num_scheduled" if self.num_scheduled else ""
            require(
                self.num_active <= free,
                f"num_active must be at most num_ues{less} ({free}), got {self.num_active}",
            )
        else:
            require(
                not isinstance(chance, list) or len(chance) == self.num_ues,
                "activity_probability must be one number, or one for each of the "
                f"{self.num_ues} UEs",
            )
            for value in chance if isinstance(chance, list) else [chance]:
                require_number("activity_probability", value, 0, 1)
            require(
                self.num_active == Settings.num_active,
                "set num_active or activity_probability, not both",
            )

    def _check_pilots(self) -> None:
        require_choice("pilot_energy", self.pilot_energy, get_args(PilotEnergy))
        names = ["min_pilot_length", "max_pilot_length"]
        if self.pilot_family is None:
            self._require_unset(["pilot_seed"], "with your own pilots")
        if self.pilot_family is None or self.plan is not None:
            self._require_unset([*names, "pilot_length"], "with your own pilots or plan")
            return
        if self.pilot_length is not None:
            require(
                all(getattr(self, name) == getattr(Settings, name) for name in names),
                "set pilot_length or min_pilot_length and max_pilot_length, not both",
            )
            names = ["pilot_length"]
        for name in names:
            require_count(name, getattr(self, name))
        shortest, longest = self.pilot_length_range
        require(
            longest <= self.window_length,
            f"{names[-1]} must be at most window_length ({self.window_length}), got {longest}: "
            "a pilot must fit in the window",
        )
        require(
            shortest <= longest,
            f"min_pilot_length must be at most max_pilot_length ({longest}), got {shortest}",
        )

    def _check_power(self) -> None:
        require_choice("power_control", self.power_control, get_args(PowerControl))
        require(
            (self.power_control == "target") == (self.target_snr_db is not None),
            "power_control target and target_snr_db go together: set both or neither",
        )
        require(
            (self.power_control == "fractional") == (self.power_exponent is not None),
            "power_control fractional and power_exponent go together: set both or neither",
        )
        if self.power_exponent is not None:
            require_number("power_exponent", self.power_exponent, 0, 1)
        if self.mean_power_mw is not None:
            require_number("mean_power_mw", self.mean_power_mw, 1e-12, 1e12)
        if self.target_snr_db is not None:
            require_number("target_snr_db", self.target_snr_db, -100, 200)
