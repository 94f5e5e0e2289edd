"""Settings that bring a user's own site into a simulation."""

from dataclasses import dataclass

from gfra_torch.core.options import Count
from gfra_torch.core.plain import FileOrArray
from gfra_torch.simulation.settings.subject import Subject

#: Each of these replaces the random drop, so only one may be set.
GAIN_SOURCES = ("gain_table", "channels", "paths", "plan", "channel_model")
#: Settings whose value is a file or an array.
FILE_SETTINGS = (*GAIN_SOURCES[:-1], "pilots", "ap_positions", "ue_positions", "power_mw")


@dataclass(frozen=True, kw_only=True)
class SourceSettings(Subject):
    """Each of these is an array, or a .npy, .npz, .mat or .h5 file that holds one of its name.

    Args:
        pilots: zadoff-chu, or your own, UEs by symbols. By default they are complex Gaussian.
        ap_positions: APs by 2 or 3 coordinates, in metres.
        ue_positions: The same for UEs. If there are more than num_ues, each window draws some.
        channels: Complex channels in place of the drop and the fading: positions by APs by
            antennas, without the transmit power.
        paths: Ray-traced paths in place of the drop: a file with the amplitudes a (positions by
            APs by antennas by paths) and the delays tau in seconds, or the pair of arrays.
            The shapes of Sionna RT and Sionna PHY serve as they are.
        plan: A plan or a design, which sets the gains, distances, pilots, powers, window and noise.
        power_mw: Each UE's transmit power, in place of power control.
        links_per_ap: Each AP keeps this many of its strongest UEs, and counts the rest as noise.
    """

    pilots: FileOrArray = None
    ap_positions: FileOrArray = None
    ue_positions: FileOrArray = None
    channels: FileOrArray = None
    paths: FileOrArray = None
    plan: FileOrArray = None
    power_mw: FileOrArray = None
    links_per_ap: Count | None = None
