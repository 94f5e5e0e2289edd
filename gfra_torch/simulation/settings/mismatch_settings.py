"""Settings that make the channels differ from what receivers assume."""

from dataclasses import dataclass

from gfra_torch.simulation.settings.subject import Subject

_RANGES = {
    "gain_error_db": (0, 40),
    "gain_bias_db": (-60, 60),
    "noise_error_db": (-60, 60),
    "rician_factor": (0, 1e12),
    "antenna_correlation": (0, 1),
}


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

    gain_error_db: float = 0.0
    gain_bias_db: float = 0.0
    noise_error_db: float = 0.0
    rician_factor: float = 0.0
    antenna_correlation: float = 0.0

    def _check_mismatch(self) -> None:
        self._require_ranges(_RANGES)
