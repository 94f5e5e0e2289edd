"""Settings of the radios: the waveform, delays, carrier offsets, quantisation and faults."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Annotated, Literal, cast, get_args

from gfra_torch.channel.delay_statistics import PROFILES, Profile
from gfra_torch.channel.quantiser import MAX_BITS
from gfra_torch.core.errors import require, require_choice, require_count
from gfra_torch.core.options import Flag, Length, Limits, Share
from gfra_torch.core.plain import Untyped
from gfra_torch.core.waveforms.stated import grid_of, require_waveform
from gfra_torch.core.waveforms.waveform import Waveform
from gfra_torch.simulation.settings.subject import Subject

_NAMES = ("delay_spread_ns", "timing_error_ns", "frequency_offset_hz")

AntennaFault = Literal["dead", "copy", "noise"]
_Level = Annotated[float, Limits(-80, 80)]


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
        adc_bits: Bits for each real number, after gain control at each AP: one number, or one
            for each AP.
    """

    profile: Profile | None = None
    travel_time: Flag | None = None
    timing_error_ns: Annotated[float, Limits(0, 1e12)] | None = None
    delay_spread_ns: Annotated[float, Limits(0, 1e12)] | None = None
    frequency_offset_hz: Annotated[float, Limits(0, 1e12)] = 0.0
    num_paths: Annotated[int, Limits(1, 256)] = 6
    roll_off: Share = 0.25
    adc_bits: int | list[int] | None = None

    def in_force(self, name: str) -> float:
        """A setting that a profile has too: the one given, else the profile's, else 0."""
        own = cast(float | None, self.setting(name))
        # The carrier offset's default is 0, not None, so a 0 cannot overrule a profile.
        if own or (own is not None and name != "frequency_offset_hz"):
            return own
        return 0.0 if self.profile is None else PROFILES[self.profile][_NAMES.index(name)]

    def _check_impairments(self, num_aps: int) -> None:
        if isinstance(self.adc_bits, list):
            require(
                len(self.adc_bits) == num_aps,
                f"adc_bits must be one number, or one for each of the {num_aps} APs, "
                f"got {len(self.adc_bits)}",
            )
            for bits in self.adc_bits:
                require_count("adc_bits", bits, 1, MAX_BITS)
        elif self.adc_bits is not None:
            require_count("adc_bits", self.adc_bits, 1, MAX_BITS)
        if self.profile is not None:
            require_choice("profile", self.profile, PROFILES)


@dataclass(frozen=True, kw_only=True)
class WaveformSettings(Subject):
    """A single carrier by default.

    Args:
        num_subcarriers: Send on an OFDM grid. The window and the pilots run through the
            subcarriers of one OFDM symbol, then the next, and an offset counts those samples.
        subcarrier_spacing_hz: Of that grid. Times num_subcarriers, it is the bandwidth.
        cyclic_prefix: As a share of the OFDM symbol; by default the normal one of 4G and 5G.
        waveform: From Python: your own Waveform.
    """

    num_subcarriers: Length | None = None
    subcarrier_spacing_hz: float | None = None
    cyclic_prefix: float | None = None
    waveform: Untyped = None

    @cached_property
    def stated_waveform(self) -> Waveform | None:
        """The grid or the user's own; None for the single carrier."""
        grid = grid_of(self.num_subcarriers, self.subcarrier_spacing_hz, self.cyclic_prefix)
        require(grid is None or self.waveform is None, "give num_subcarriers or waveform, not both")
        return grid or self.waveform

    def _check_waveform(self, window_length: int) -> None:
        if self.stated_waveform is not None:
            require_waveform(self.stated_waveform, window_length)


@dataclass(frozen=True, kw_only=True)
class FaultSettings(Subject):
    """Faults that receivers are not told of; all off by default. Levels are over the AP's mean
    power in the batch, whose windows follow each other as one stream.

    Args:
        faulty_aps: The APs that have the faults, from 0, or all. By default, AP 0.
        ap_frequency_offset_hz: The AP's oscillator is off by this much.
        tone_db: A steady tone, of a random frequency and direction.
        iq_image_db: I and Q are unbalanced, so that the mirror image has this level.
        dc_offset_db: A constant at each antenna.
        level_jump_db: The AP's gain changes by this much, halfway through the batch.
        clip_db: The converter clips I and Q at this level over their own rms.
        wrap_db: The same, but values beyond wrap around, as integers do.
        swap_iq: I and Q have changed places.
        late_samples: The stream starts this many samples late, or early if negative.
        last_antenna: It is dead, a copy of the first, or hears only noise.
        lose_aps: Receivers give these APs no say: what a fault should cost at most.
    """

    faulty_aps: list[int] | Literal["all"] | None = None
    ap_frequency_offset_hz: Annotated[float, Limits(-1e12, 1e12)] = 0.0
    tone_db: _Level | None = None
    iq_image_db: _Level | None = None
    dc_offset_db: _Level | None = None
    level_jump_db: _Level = 0.0
    clip_db: _Level | None = None
    wrap_db: _Level | None = None
    swap_iq: Flag = False
    late_samples: Annotated[int, Limits(-(10**9), 10**9)] = 0
    last_antenna: AntennaFault | None = None
    lose_aps: Flag = False

    @property
    def has_faults(self) -> bool:
        """Whether any fault is on."""
        return any(self.is_set(field.name) for field in fields(FaultSettings)[1:])

    def aps_at_fault(self, num_aps: int) -> list[int]:
        """`faulty_aps` as numbers."""
        if isinstance(self.faulty_aps, str):
            return list(range(num_aps))
        return [0] if self.faulty_aps is None else sorted(set(self.faulty_aps))

    def _check_faults(self, num_aps: int, num_antennas: int) -> None:
        if self.last_antenna is not None:
            require_choice("last_antenna", self.last_antenna, get_args(AntennaFault))
            require(num_antennas > 1, "last_antenna needs num_antennas of 2 or more")
        require(None in (self.clip_db, self.wrap_db), "give clip_db or wrap_db, not both")
        aps = self.faulty_aps
        if aps is not None and aps != "all":
            require(
                isinstance(aps, list | tuple) and len(aps),
                f"faulty_aps must be a list of APs, or all; got {aps!r}",
            )
            for ap in aps:
                require_count("each of faulty_aps, counted from 0,", ap, 0, num_aps - 1)
