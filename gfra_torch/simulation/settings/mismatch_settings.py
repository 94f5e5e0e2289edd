"""Settings that make the channels differ from what receivers assume."""

from dataclasses import dataclass
from typing import Annotated

from gfra_torch.core.options import Limits, Share
from gfra_torch.simulation.settings.subject import Subject


@dataclass(frozen=True, kw_only=True)
class MismatchSettings(Subject):
    """Errors in what receivers are told, and other fading; all off by default.

    Args:
        gain_error_db: Standard deviation of the log-normal error in each gain that receivers get.
        gain_bias_db: Added to every gain that receivers get.
        noise_error_db: Added to the noise power that receivers get.
        rician_factor: Line-of-sight power over scattered power, linear; 0 is Rayleigh fading.
        antenna_correlation: Between neighbouring antennas, in the exponential model.
    """

    gain_error_db: Annotated[float, Limits(0, 40)] = 0.0
    gain_bias_db: Annotated[float, Limits(-60, 60)] = 0.0
    noise_error_db: Annotated[float, Limits(-60, 60)] = 0.0
    rician_factor: Annotated[float, Limits(0, 1e12)] = 0.0
    antenna_correlation: Share = 0.0
