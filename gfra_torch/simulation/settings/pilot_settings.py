"""Settings of the window and of the pilots that are drawn for it."""

from dataclasses import dataclass
from typing import Literal, get_args

from gfra_torch.core.errors import require, require_choice
from gfra_torch.core.options import Count, Flag, Whole
from gfra_torch.simulation.settings.subject import Subject

PilotEnergy = Literal["per-symbol", "per-pilot"]
PILOT_FAMILIES = ("gaussian", "zadoff-chu")
LENGTH_SETTINGS = ("min_pilot_length", "max_pilot_length", "pilot_length")


@dataclass(frozen=True, kw_only=True)
class PilotSettings(Subject):
    """The paper's window and pilots by default.

    Args:
        window_length: Symbols in a window.
        min_pilot_length: Pilot lengths are uniform from this to max_pilot_length.
        max_pilot_length: At most window_length.
        pilot_length: If set, the length of every pilot; it replaces the two above.
        pilot_energy: Whether each symbol or each whole pilot has the transmit power's energy.
        pilot_seed: If set, all batches use the same pilots, drawn from this seed.
        offset_bits: UEs send data by their choice of offset.
        pilot_pool: If set, each sender picks one of this many pilots at random. Receivers then say
            which pilots were used, and are told no gains.
    """

    window_length: Count = 24
    min_pilot_length: Count = 20
    max_pilot_length: Count = 24
    pilot_length: Count | None = None
    pilot_energy: PilotEnergy = "per-symbol"
    pilot_seed: Whole | None = None
    offset_bits: Flag = False
    pilot_pool: Count | None = None

    @property
    def pilot_length_range(self) -> tuple[int, int]:
        """The shortest and the longest pilot."""
        if self.pilot_length is None:
            return self.min_pilot_length, self.max_pilot_length
        return self.pilot_length, self.pilot_length

    def _check_window(self) -> None:
        require_choice("pilot_energy", self.pilot_energy, get_args(PilotEnergy))

    def _check_drawn_lengths(self) -> None:
        names = ["min_pilot_length", "max_pilot_length"]
        if self.pilot_length is not None:
            require(
                not any(map(self.is_set, names)),
                "set pilot_length or min_pilot_length and max_pilot_length, not both",
            )
            names = ["pilot_length"]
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
