"""The settings of `gfra detect`, and the receiver that they describe."""

from dataclasses import dataclass, field

from gfra_torch.builder import ReceiverEntry
from gfra_torch.catalog import takes_a_site
from gfra_torch.channel.delay_statistics import Profile
from gfra_torch.cli.recording_settings import RecordingSettings
from gfra_torch.core.errors import require, warn
from gfra_torch.core.options import Count, Rate, Whole, require_limits
from gfra_torch.core.plain import Untyped


@dataclass(frozen=True)
class DetectSettings(RecordingSettings):
    """Settings of the detection.

    Args:
        out: The result: .npz, .mat, or a .csv of detections.
        truth: A file with the array active, and perhaps offset, channels and payload. The error
            rates against it are printed, and out is then optional.
        receiver: A name from the list below, a checkpoint's path, or your own module:Class. By
            default auto: evidence where the samples fit it, and else the network; or
            unknown-gains where there are no gains.
        options: The receiver's own, such as --options.num_iterations 50.
        site: What gfra fit wrote. The recording then needs only samples and pilots.
        decode: Deliver the packets that follow the windows.
        track: The windows are consecutive slots: learn how UEs stay active, and combine retries.
        examine: Leave out faulty antennas and APs, fit wrong levels, and warn of a misfit.
        links_per_ap: Each AP keeps this many of its strongest UEs, and counts the rest as noise.
        threshold: On the score, in place of 0.
        false_alarm: Set the threshold for this rate, by simulating these pilots and gains.
        num_active: Senders in a window, for false_alarm. By default it is estimated.
        profile: The delays to simulate for false_alarm. By default there are none.
        seed: Of that simulation.
        blind: Run without the recording's gains.
        plot: Draw one window and the APs' health, beside the result or to this .png, .pdf or
            .svg file.
        plot_window: Which one, from 0.
        chunk_windows: Windows at a time.
        work_mib: The receiver's work space in MiB, in place of the device's.
    """

    out: str | None = None
    receiver: str | None = None
    options: dict[str, Untyped] = field(default_factory=dict)
    site: str | None = None
    decode: bool = False
    links_per_ap: int | None = None
    threshold: float | None = None
    false_alarm: Rate | None = None
    num_active: int | None = None
    profile: Profile | None = None
    seed: int = 0
    blind: bool = False
    plot: bool | str = False
    plot_window: Whole = 0
    chunk_windows: Count = 32
    work_mib: float | None = None
    truth: str | None = None
    track: bool = False
    examine: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.out or (self.truth and self.plot is not True),
            "--out is missing; expected the result's path, such as result.npz",
        )
        require(
            None in (self.threshold, self.false_alarm), "give threshold or false_alarm, not both"
        )
        for name, value in (("num_active", self.num_active), ("profile", self.profile)):
            require(value is None or self.false_alarm, f"{name} has no effect without false_alarm")
        require_limits(self)
        require(
            not (self.blind and self.links_per_ap),
            "links_per_ap chooses links by their gains, so it cannot run blind",
        )
        require(
            self.site is None or self.receiver in (None, "auto") or takes_a_site(self.receiver),
            "a site runs with robust or a network such as unfolded-neural; leave receiver out",
        )
        require(
            not (self.keep_dc and self.name == "auto" and not self.blind),
            "auto always removes DC offsets; with keep_dc, name another receiver",
        )
        require(
            self.examine or self.name != "auto" or self.blind,
            "auto always examines the samples; without examine, name another receiver",
        )
        if self.track and self.false_alarm is not None:
            warn(
                "false_alarm simulates independent windows, so it holds for the receiver untracked"
            )
        if self.seed and self.false_alarm is None:
            warn("seed has no effect without false_alarm")
        if self.plot_window and not self.plot:
            warn("plot_window has no effect without plot")

    @property
    def name(self) -> str:
        """What the receiver is called in messages."""
        named = self.receiver or "auto"
        if self.site is not None:
            return self.site if named in ("auto", "robust") else f"{named} at {self.site}"
        return named

    def entry(self) -> ReceiverEntry:
        """The receiver with all its stages."""
        flags = {
            "site": self.site,
            "decode": self.decode or None,
            "links_per_ap": self.links_per_ap,
            "threshold": self.threshold,
            "backend": None if self.backend == "auto" else self.backend,
        }
        given = {name: value for name, value in flags.items() if value is not None}
        for name in given.keys() & self.options.keys():
            warn(f"options.{name} has no effect with {name}")
        if "threshold" in self.options and self.false_alarm is not None:
            warn("options.threshold has no effect with false_alarm")
        at_site = "robust" if self.receiver in (None, "auto") else self.receiver
        name = "unknown-gains" if self.blind and self.name == "auto" else self.name
        return ReceiverEntry.parse(at_site if self.site else name, self.options | given)
