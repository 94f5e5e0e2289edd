"""Settings of the channel impairments: delays, carrier offsets and quantisation."""

from dataclasses import dataclass
from typing import Annotated, cast

from gfra_torch.channel.delay_statistics import PROFILES, Profile
from gfra_torch.channel.quantiser import MAX_BITS
from gfra_torch.core.errors import require_choice
from gfra_torch.core.options import Flag, Limits, Share
from gfra_torch.simulation.settings.subject import Subject

_NAMES = ("delay_spread_ns", "timing_error_ns", "frequency_offset_hz")


@dataclass(frozen=True, kw_only=True)
class ImpairmentSettings(Subject):
    """Delays and quantisation, all off by default.

    Args:
        profile: Sets travel_time, delay_spread_ns, timing_error_ns and frequency_offset_hz at
            once; cell-free-book has none of those, but sets angular_spread_deg and
            shadowing_distance_m. Those that you set yourself win.
        travel_time: A UE is on time at its master AP, and later or earlier at the others by the
            difference in distance. It needs positions, drawn or given, or a plan's distances.
        timing_error_ns: Each UE's timing error is uniform within plus or minus this.
        delay_spread_ns: Each path is delayed by this times Exp(1) minus 1.
        frequency_offset_hz: Each UE's carrier offset is uniform within plus or minus this.
        num_paths: Paths of equal mean power on each link, where there is a delay spread.
        roll_off: Of the raised-cosine pulse.
        adc_bits: Bits for each real number, after gain control at each AP.
    """

    profile: Profile | None = None
    travel_time: Flag | None = None
    timing_error_ns: Annotated[float, Limits(0, 1e12)] | None = None
    delay_spread_ns: Annotated[float, Limits(0, 1e12)] | None = None
    frequency_offset_hz: Annotated[float, Limits(0, 1e12)] = 0.0
    num_paths: Annotated[int, Limits(1, 256)] = 6
    roll_off: Share = 0.25
    adc_bits: Annotated[int, Limits(1, MAX_BITS)] | None = None

    def in_force(self, name: str) -> float:
        """A setting that a profile has too: the one given, else the profile's, else 0."""
        own = cast(float | None, self.setting(name))
        # The carrier offset's default is 0, not None, so a 0 cannot overrule a profile.
        if own or (own is not None and name != "frequency_offset_hz"):
            return own
        return 0.0 if self.profile is None else PROFILES[self.profile][_NAMES.index(name)]

    def _check_impairments(self) -> None:
        if self.profile is not None:
            require_choice("profile", self.profile, PROFILES)
