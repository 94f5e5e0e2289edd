"""What an examination has found, as the front-end step that mends it."""

import dataclasses
from dataclasses import dataclass

from torch import Tensor

from gfra_torch.core.errors import COUNTED, require, warn
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.detection.ep.ap_fit import MANY_ANTENNAS
from gfra_torch.detection.levels import Levels
from gfra_torch.pipeline.dc_offset import DcOffsets
from gfra_torch.pipeline.diagnosis.antennas import Selection, sound_antennas
from gfra_torch.pipeline.diagnosis.aps import say_removed
from gfra_torch.pipeline.diagnosis.health import OF_ANTENNAS, ApHealth, Diagnosis
from gfra_torch.pipeline.front_end import IgnoreAps, ignore_dropouts

# A faulty AP with less of a match than this does more harm than good.
_LEAST_MATCH = 0.35


@dataclass(frozen=True)
class Findings:
    """What is wrong with a site's radios and stated levels. Called on windows of that site, it
    mends them and their packets, and so is a front-end step. `examined` makes one.

    Attributes:
        health: Each AP's faults.
        dc_offsets: [ap, antenna], in the recording's unit. They are subtracted.
        sound_antennas: [ap, antenna], bool. The others are left out, and their channels are 0.
        ignored_aps: Those that get no say.
        noise_power: [ap], in the recording's unit; None where the stated one stands.
        gain_factor: [ap], on the stated gains; None where they stand.

    Example:
        >>> import warnings
        >>> import gfra_torch as gfra
        >>> observation = gfra.Scenario(num_active=4, noise_error_db=6).sample(8).observation
        >>> with warnings.catch_warnings(record=True):
        ...     warnings.simplefilter("always")
        ...     findings = gfra.examined(gfra.receiver("evidence"), observation).findings
        >>> round(10 * (findings.noise_power / observation.noise_power).log10().mean().item())
        -6
    """

    diagnosis: Diagnosis
    offsets: DcOffsets
    levels: Levels
    antennas: Selection
    ignored_aps: tuple[int, ...]

    @classmethod
    def of(
        cls,
        diagnosis: Diagnosis,
        offsets: DcOffsets,
        levels: Levels,
        num_windows: int,
        keeps_size: bool,
    ) -> "Findings":
        """What is left out is left out of all windows, so a fault must last for most of them. The
        receivers that adapt cope with a shorter one. `keeps_size` is as for `Selection`."""
        health = diagnosis.health
        num_aps, num_antennas = offsets.values.shape
        is_brief = health.windows is not None and 2 * len(health.windows) <= num_windows
        sound = sound_antennas(() if is_brief else health.faults, num_aps, num_antennas)
        ignored = () if is_brief or diagnosis.misfit else _useless(health, num_antennas)
        return cls(diagnosis, offsets, levels, Selection(sound, keeps_size), ignored)

    @property
    def health(self) -> ApHealth:
        return self.diagnosis.health

    @property
    def dc_offsets(self) -> Tensor:
        return self.offsets.values

    @property
    def sound_antennas(self) -> Tensor:
        return self.antennas.sound

    @property
    def noise_power(self) -> Tensor | None:
        return self.levels.noise_power

    @property
    def gain_factor(self) -> Tensor | None:
        return self.levels.gain_factor

    @property
    def not_flat(self) -> str | None:
        """Why the mended samples are still not those of sound radios on flat channels."""
        if self.diagnosis.misfit:
            return "the misfit"
        # With as many antennas left at each AP, the samples are those of a sound system.
        counts = self.sound_antennas.sum(1)
        is_even = len(counts.unique()) == 1 and not self.sound_antennas.all()
        mended = {"dc offset", *(OF_ANTENNAS if is_even else ())}
        if any(fault.cause not in mended for fault in self.health.faults):
            return "the faulty samples"
        # Gains whose common level is wrong are seldom right one by one.
        return self.diagnosis.not_flat or (None if self.gain_factor is None else "the wrong gains")

    def __call__(self, observation: Observation) -> Observation:
        require_observation(observation)
        sizes, own = list(observation.received.shape[1::2]), list(self.sound_antennas.shape)
        require(
            sizes == own,
            f"the examined windows had [APs, antennas] = {own}, and these have {sizes}; examine "
            "the windows of each site by themselves",
        )
        mended = ignore_dropouts(self.antennas(self.levels(self.offsets(observation))))
        return IgnoreAps(self.ignored_aps)(mended) if self.ignored_aps else mended

    def restored(self, estimate: Estimate) -> Estimate:
        """An estimate of the mended samples, with all antennas again."""
        return self.antennas.restored(estimate)

    def say(self, name: str, models_delays: bool, source: str = "") -> None:
        """Warn the user of a receiver of what was found, and of what is done about it."""
        say_removed(self.offsets, source)
        where = source and f"in {source}, "
        faults = tuple(each for each in self.health.faults if each.cause != "dc offset")
        rest = dataclasses.replace(self.health, faults=faults)
        diagnosis = dataclasses.replace(self.diagnosis, health=rest, levels=None)
        if self.diagnosis.levels:
            warn(f"{where}{self.diagnosis.levels}. The fitted level takes the stated one's place")
        if message := diagnosis.message(models_delays or self.not_flat is None):
            warn(where + message)
        if self.ignored_aps:
            aps = ", ".join(f"AP {ap}" for ap in self.ignored_aps)
            warn(f"{where}{name} leaves out {aps}{COUNTED}")


def _useless(health: ApHealth, num_antennas: int) -> tuple[int, ...]:
    """Faulty APs that do more harm than good, if they are a minority. An array nulls a tone."""
    if health.match is None:
        return ()
    mild = {"dc offset", "level", "level jump", *OF_ANTENNAS}
    if num_antennas >= MANY_ANTENNAS:
        mild.add("tone")
    faulty = sorted({fault.ap for fault in health.faults if fault.cause not in mild})
    useless = tuple(ap for ap in faulty if health.match[ap] < _LEAST_MATCH)
    return useless if 2 * len(useless) < len(health.match) else ()
