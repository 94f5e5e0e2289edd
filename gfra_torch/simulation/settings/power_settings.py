"""Settings of the transmit powers and the noise."""

from dataclasses import dataclass
from typing import Annotated, Literal, get_args

from gfra_torch.core.errors import require, require_choice
from gfra_torch.core.options import Limits, Share
from gfra_torch.simulation.settings.subject import Subject

PowerControl = Literal["all", "active", "target", "fractional", "none"]
#: Each power in dBm, and the setting in mW that it stands for.
IN_MW = {"max_power_dbm": "max_power_mw", "mean_power_dbm": "mean_power_mw"}


@dataclass(frozen=True, kw_only=True)
class PowerSettings(Subject):
    """The paper's power control and noise by default.

    Args:
        max_power_mw: The largest transmit power.
        power_control: Match the weakest master gain of all UEs or of the active ones; reach
            target_snr_db where the power allows; go part of the way, by power_exponent; or none.
        target_snr_db: Per symbol at the master AP, for power_control target.
        power_exponent: For power_control fractional: power falls with the master gain to this
            exponent. 0 is no control, and 1 the paper's.
        mean_power_mw: If set, all powers are scaled to this mean over the UEs' pilot symbols, so
            that rules compare at equal energy.
        max_power_dbm: In place of max_power_mw.
        mean_power_dbm: In place of mean_power_mw.
        noise_density_dbm_hz: The noise's spectral density.
        bandwidth_hz: The noise bandwidth and the symbol rate. A grid sets it.
    """

    max_power_mw: Annotated[float, Limits(1e-12, 1e12)] = 100.0
    power_control: PowerControl = "all"
    target_snr_db: Annotated[float, Limits(-100, 200)] | None = None
    power_exponent: Share | None = None
    mean_power_mw: Annotated[float, Limits(1e-12, 1e12)] | None = None
    max_power_dbm: float | None = None
    mean_power_dbm: float | None = None
    noise_density_dbm_hz: Annotated[float, Limits(-300, 100)] = -169.0
    bandwidth_hz: Annotated[float, Limits(1e-3, 1e12)] = 1e6

    @property
    def noise_power_mw(self) -> float:
        """Per sample."""
        return 10 ** (self.noise_density_dbm_hz / 10) * self.bandwidth_hz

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
