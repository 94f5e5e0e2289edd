"""Settings of what depends on where a UE stands, and on how fast it moves."""

from dataclasses import dataclass
from typing import Annotated

from gfra_torch.core.errors import require, require_number
from gfra_torch.core.options import Flag, Limits
from gfra_torch.simulation.settings.subject import Subject

#: The angular spread and the shadowing's distance of the profile cell-free-book.
BOOK = {"angular_spread_deg": 15.0, "shadowing_distance_m": 9.0}


@dataclass(frozen=True, kw_only=True)
class SpaceSettings(Subject):
    """Directions and motion, all off by default. Antennas lie in a line, half a wavelength apart.

    Args:
        angular_spread_deg: The local scattering model: the standard deviation of a link's azimuth
            and elevation around those of its UE.
        array_orientation_deg: Where the arrays' broadside points, from the x axis towards the y
            axis: one angle, or one for each AP.
        rician_by_distance: Each link has a line of sight, with a Rician factor of
            10^(1.3 − 0.003·distance in m).
        shadowing_distance_m: Two UEs' shadowing at an AP has a correlation that halves with each
            such distance between them.
        spatial_covariance: Whether receivers are told each link's. By default they are where the
            scenario has directions, and are not for traced paths or a channel_model.
        angle_error_deg: They are told the covariance of an azimuth that is off by this much.
        phase_error_deg: Each antenna has a phase that they are not told, uniform within plus or
            minus this. 180 is an array without calibration.
        speed_m_per_s: Fading changes in time, with Clarke's spectrum at carrier_frequency_hz. The
            windows of a batch are then consecutive slots of one deployment.
        slot_s: From the start of one such window to that of the next.
    """

    angular_spread_deg: Annotated[float, Limits(0, 360)] | None = None
    array_orientation_deg: float | list[float] = 0.0
    rician_by_distance: Flag = False
    shadowing_distance_m: Annotated[float, Limits(0, 1e7)] | None = None
    spatial_covariance: Flag | None = None
    angle_error_deg: Annotated[float, Limits(-180, 180)] = 0.0
    phase_error_deg: Annotated[float, Limits(0, 180)] = 0.0
    speed_m_per_s: Annotated[float, Limits(0, 1e4)] | None = None
    slot_s: Annotated[float, Limits(0, 1e6)] = 1e-3

    def orientations_deg(self, num_aps: int) -> list[float]:
        """`array_orientation_deg` of each AP."""
        given = self.array_orientation_deg
        return given if isinstance(given, list) else [given] * num_aps

    def _check_space(self, num_aps: int) -> None:
        angles = self.orientations_deg(num_aps)
        require(
            len(angles) == num_aps,
            f"array_orientation_deg must be one angle, or one for each of the {num_aps} APs, "
            f"got {len(angles)}",
        )
        for angle in angles:
            require_number("array_orientation_deg", angle, -360, 360)
        if self.speed_m_per_s is None:
            self._require_unset(["slot_s"], "without speed_m_per_s")
