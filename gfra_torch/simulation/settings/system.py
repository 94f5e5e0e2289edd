"""All settings together, and the checks that span subjects."""

from dataclasses import dataclass, fields
from typing import cast

from gfra_torch.channel.delay_statistics import has_delays
from gfra_torch.core.errors import require
from gfra_torch.core.options import NumAntennas, NumAps, require_limits
from gfra_torch.packets.format import PacketFormat
from gfra_torch.simulation.settings.propagation import (
    BOOK,
    DROP_SETTINGS,
    GAIN_SOURCES,
    ChannelModelSettings,
    GeometrySettings,
    MismatchSettings,
    SourceSettings,
    SpaceSettings,
    StageSettings,
)
from gfra_torch.simulation.settings.radios import (
    FaultSettings,
    ImpairmentSettings,
    WaveformSettings,
)
from gfra_torch.simulation.settings.ues import (
    LENGTH_SETTINGS,
    PILOT_FAMILIES,
    ActivitySettings,
    PacketSettings,
    PilotSettings,
    PowerSettings,
)

_PLACES = (*BOOK, "rician_by_distance")
_DROP = (*DROP_SETTINGS, *_PLACES, "ap_positions", "ue_positions")
_FADING = ("rician_factor", "antenna_correlation", "delay_spread_ns", "num_paths")
_TRACED = ("channels", "paths", "channel_model")
_OF_KNOWN_UES = (
    *("plan", "num_scheduled", "links_per_ap", "lose_aps", "gain_error_db", "gain_bias_db"),
    *("spatial_covariance", "angle_error_deg"),
)
#: The settings that each source of gains replaces.
_REPLACED = {
    "gain_table": _DROP,
    "channels": (*_DROP, *_FADING, "speed_m_per_s"),
    "paths": (*_DROP, *_FADING),
    "plan": (*_DROP, "noise_density_dbm_hz", "pilot_energy"),
    "channel_model": ("gain_at_1km_db", "path_loss_exponent", "shadowing_db", *_PLACES, *_FADING),
}
#: The same for each stage of a user's.
_OF_STAGES = {
    "path_gain": (
        *("gain_at_1km_db", "path_loss_exponent", "shadowing_db", "shadowing_distance_m"),
        *GAIN_SOURCES,
    ),
    "activity": ("num_active", "activity_probability"),
    "fading": (
        *("rician_factor", "rician_by_distance", "antenna_correlation", "angular_spread_deg"),
        *("array_orientation_deg", "angle_error_deg", "spatial_covariance", "speed_m_per_s"),
        *_TRACED,
    ),
    "radio": ("adc_bits", *(field.name for field in fields(FaultSettings)[1:-1])),
}


@dataclass(frozen=True, kw_only=True)
class Settings(
    StageSettings,
    SpaceSettings,
    ChannelModelSettings,
    WaveformSettings,
    FaultSettings,
    PacketSettings,
    SourceSettings,
    ImpairmentSettings,
    MismatchSettings,
    GeometrySettings,
    PowerSettings,
    PilotSettings,
    ActivitySettings,
):
    """A system to simulate. The defaults are the paper's.

    Args:
        num_aps: Access points. A gain table has one for each of its columns.
        num_antennas: Antennas at each AP.
    """

    num_aps: NumAps = 20
    num_antennas: NumAntennas = 2

    def __post_init__(self) -> None:
        require_limits(self)
        self._check_stages()
        self._check_activity()
        self._check_window()
        self._check_waveform(self.window_length)
        self._check_channel_model(moves=self.speed_m_per_s is not None)
        self._check_pilots()
        self._check_power()
        self._check_geometry()
        self._check_impairments(self.num_aps)
        self._check_faults(self.num_aps, self.num_antennas)
        self._check_space(self.num_aps)
        self._check_sources()
        self._check_directions()
        _ = self.packet_format

    @property
    def packet_format(self) -> PacketFormat | None:
        """The packets' format, if there are any."""
        return self._packet_format(self.stated_waveform)

    @property
    def gain_source(self) -> str | None:
        """The setting that replaces the random drop, if one does."""
        return next((name for name in GAIN_SOURCES if self.is_set(name)), None)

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
        traced = name == "delay_spread_ns" and self.gain_source in _TRACED
        return 0.0 if traced else self.in_force(name) * 1e-9 * self.bandwidth_hz

    @property
    def travels(self) -> bool:
        """Whether the distances between UEs and APs, where they are known, delay the signals."""
        if self.channel_model is not None:
            return self.travel_time is not False
        wanted = has_delays(self.profile) if self.travel_time is None else self.travel_time
        return bool(wanted) and self.gain_source in (None, "plan")

    @property
    def has_delays(self) -> bool:
        """Whether any path may be late or early."""
        drawn = self.symbols("timing_error_ns") or self.symbols("delay_spread_ns")
        return bool(drawn) or self.travels or self.paths is not None

    def of_the_book(self, name: str) -> float | None:
        """A setting that the profile cell-free-book has too: the one given, else the profile's."""
        own = cast(float | None, self.setting(name))
        return BOOK[name] if own is None and self.profile == "cell-free-book" else own

    @property
    def has_directions(self) -> bool:
        """Whether a link's fading depends on the direction in which its UE stands."""
        stays = bool(self.rician_factor) and self.speed_m_per_s is not None
        spreads = self.of_the_book("angular_spread_deg") is not None
        return spreads or stays or self.rician_by_distance

    @property
    def tells_covariance(self) -> bool:
        """Whether observations have a `spatial_covariance`."""
        return self.has_directions if self.spatial_covariance is None else self.spatial_covariance

    @property
    def num_senders(self) -> int | None:
        """In each window; None where that is random."""
        is_fixed = self.activity is None and self.activity_probability is None
        return self.num_active + self.num_scheduled if is_fixed else None

    def _check_stages(self) -> None:
        for stage in self.own_stages:
            self._require_unset(_OF_STAGES[stage], f"with your own {stage}")
            require(
                self.profile != "cell-free-book" or stage not in ("path_gain", "fading"),
                f"your own {stage} replaces half of the profile cell-free-book; set its other half "
                "as angular_spread_deg 15 or shadowing_distance_m 9",
            )

    def _check_directions(self) -> None:
        source = self.gain_source
        if self.has_directions:
            asked = "profile cell-free-book" if self.profile == "cell-free-book" else None
            require(
                source is None,
                f"{asked or 'rician_factor with speed_m_per_s'} needs the positions of our own "
                f"drop, so it cannot go with {source}",
            )
        if self.has_directions or self.speed_m_per_s is not None:
            when = "with angular_spread_deg, rician_by_distance or speed_m_per_s"
            self._require_unset(["antenna_correlation"], when)
        if self.rician_by_distance:
            self._require_unset(["rician_factor"], "with rician_by_distance")
        if not self.has_directions:
            when = "without angular_spread_deg or rician_by_distance"
            self._require_unset(["angle_error_deg"], when)
            if source != "channel_model":
                self._require_unset(["array_orientation_deg"], when)
            require(
                not self.spatial_covariance or source in ("paths", "channel_model"),
                "spatial_covariance needs angular_spread_deg, rician_by_distance, paths or "
                f"channel_model{f', and {source} has no directions' if source else ''}",
            )

    def _check_pilots(self) -> None:
        if self.pilot_pool is not None:
            when = "with pilot_pool, where receivers know nothing of any UE"
            self._require_unset(_OF_KNOWN_UES, when)
            require(
                not isinstance(self.activity_probability, list),
                f"a list as activity_probability has no effect {when}",
            )
        if self.pilot_family is None:
            self._require_unset(["pilot_seed"], "with your own pilots or plan")
        if self.pilot_family is None or self.plan is not None:
            self._require_unset(LENGTH_SETTINGS, "with your own pilots or plan")
        else:
            self._check_drawn_lengths()

    def _check_sources(self) -> None:
        if (source := self.gain_source) is not None:
            others = [name for name in GAIN_SOURCES if name != source]
            self._require_unset([*_REPLACED[source], *others], f"with {source}")
            require(
                self.travels or not self.travel_time,
                f"travel_time needs positions, and {source} has none",
            )
        if self.power_mw is not None:
            self._require_unset(["power_control", "max_power_mw"], "with power_mw")
        for name in ("timing_error_ns", "delay_spread_ns"):
            require(
                self.symbols(name) <= self.window_length,
                f"{name} is {self.symbols(name):g} symbols at this bandwidth_hz, more "
                "than the window",
            )
