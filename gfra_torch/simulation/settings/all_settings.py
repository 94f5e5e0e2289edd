"""All settings together, and the checks that span subjects."""

from dataclasses import dataclass

from gfra_torch.core.errors import require, require_count
from gfra_torch.packets.format import PacketFormat
from gfra_torch.simulation.settings.activity_settings import ActivitySettings
from gfra_torch.simulation.settings.channel_model_settings import ChannelModelSettings
from gfra_torch.simulation.settings.fault_settings import FaultSettings
from gfra_torch.simulation.settings.geometry_settings import DROP_SETTINGS, GeometrySettings
from gfra_torch.simulation.settings.impairment_settings import ImpairmentSettings
from gfra_torch.simulation.settings.mismatch_settings import MismatchSettings
from gfra_torch.simulation.settings.packet_settings import PacketSettings
from gfra_torch.simulation.settings.pilot_settings import (
    LENGTH_SETTINGS,
    PILOT_FAMILIES,
    PilotSettings,
)
from gfra_torch.simulation.settings.power_settings import PowerSettings
from gfra_torch.simulation.settings.source_settings import GAIN_SOURCES, SourceSettings
from gfra_torch.simulation.settings.waveform_settings import WaveformSettings

_DROP = (*DROP_SETTINGS, "ap_positions", "ue_positions")
_FADING = ("rician_factor", "antenna_correlation", "delay_spread_ns", "num_paths")
_TRACED = ("channels", "paths", "channel_model")
#: The settings that each source of gains replaces.
_REPLACED = {
    "gain_table": _DROP,
    "channels": (*_DROP, *_FADING),
    "paths": (*_DROP, *_FADING),
    "plan": (*_DROP, "noise_density_dbm_hz", "pilot_energy"),
    "channel_model": ("gain_at_1km_db", "path_loss_exponent", "shadowing_db", *_FADING),
}


@dataclass(frozen=True, kw_only=True)
class Settings(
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

    num_aps: int = 20
    num_antennas: int = 2

    def __post_init__(self) -> None:
        require_count("num_aps", self.num_aps)
        require_count("num_antennas", self.num_antennas)
        self._check_activity()
        self._check_window()
        self._check_waveform(self.window_length)
        self._check_channel_model()
        self._check_pilots()
        self._check_power()
        self._check_geometry()
        self._check_mismatch()
        self._check_impairments()
        self._check_faults(self.num_aps)
        self._check_sources()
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
        wanted = self.profile is not None if self.travel_time is None else self.travel_time
        return bool(wanted) and self.gain_source in (None, "plan")

    def _check_pilots(self) -> None:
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
        if self.links_per_ap is not None:
            require_count("links_per_ap", self.links_per_ap)
        for name in ("timing_error_ns", "delay_spread_ns"):
            require(
                self.symbols(name) <= self.window_length,
                f"{name} is {self.symbols(name):g} symbols at this bandwidth_hz, more "
                "than the window",
            )
