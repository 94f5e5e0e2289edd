"""Settings of the channel models of 3GPP's TR 38.901."""

from dataclasses import dataclass
from typing import Literal, get_args

from gfra_torch.core.errors import require_choice, require_number
from gfra_torch.core.options import Count, Share
from gfra_torch.simulation.settings.subject import Subject

ChannelModel = Literal["umi", "uma", "rma", "inf-sl", "inf-dl", "inf-sh", "inf-dh"]
#: The side of a square with the floor area of each factory's hall in the report's calibration.
HALL_SIDES_M = {"inf-sl": 85.0, "inf-dl": 212.0, "inf-sh": 212.0, "inf-dh": 85.0}


@dataclass(frozen=True, kw_only=True)
class ChannelModelSettings(Subject):
    """Standard channels, off by default. They need the channels extra, for Sionna.

    Args:
        channel_model: TR 38.901's urban microcell, urban macrocell or rural macrocell; or its
            indoor factory, with sparse or dense clutter and low or high APs. It gives the path
            loss, the shadowing and the paths, with their travel time.
        carrier_frequency_hz: Of that model, and of the Doppler shifts of speed_m_per_s.
        indoor_share: Of the UEs that are inside buildings, in the first three models.
        num_drops: A drop takes seconds, so each seed has this many, and windows take turns on them.
    """

    channel_model: ChannelModel | None = None
    carrier_frequency_hz: float = 3.5e9
    indoor_share: Share = 0.0
    num_drops: Count = 8

    def _check_channel_model(self, moves: bool) -> None:
        if self.channel_model is None:
            self._require_unset(["indoor_share", "num_drops"], "without channel_model")
            if not moves:
                names = ["carrier_frequency_hz"]
                self._require_unset(names, "without channel_model or speed_m_per_s")
            require_number("carrier_frequency_hz", self.carrier_frequency_hz, 1e6, 1e13)
            return
        require_choice("channel_model", self.channel_model, get_args(ChannelModel))
        highest = 30e9 if self.channel_model == "rma" else 100e9
        require_number("carrier_frequency_hz", self.carrier_frequency_hz, 0.5e9, highest)
        if self.channel_model in HALL_SIDES_M:
            self._require_unset(["indoor_share"], "with a factory as channel_model")
