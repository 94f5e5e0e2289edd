"""Settings of the faults of the APs' radios."""

from dataclasses import dataclass, fields
from typing import Annotated, Literal, get_args

from gfra_torch.core.errors import require, require_choice, require_count, require_number
from gfra_torch.core.options import Flag, Limits
from gfra_torch.simulation.settings.subject import Subject

AntennaFault = Literal["dead", "copy", "noise"]
_Level = Annotated[float, Limits(-80, 80)]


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
    late_samples: Annotated[int, Limits(-(10**9))] = 0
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
                require_count("each of faulty_aps", ap, 0)
                require_number("each of faulty_aps, counted from 0,", ap, 0, num_aps - 1)
