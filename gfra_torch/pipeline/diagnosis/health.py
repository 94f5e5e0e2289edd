"""What an examination finds, of each AP's radio and of the model, and the words for it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal, NamedTuple

from torch import Tensor

from gfra_torch.core.errors import COUNTED

Cause = Literal[
    "dc offset",
    "tone",
    "clipping",
    "wrapping",
    "iq swap",
    "iq imbalance",
    "shift",
    "carrier offset",
    "level jump",
    "level",
    "unknown",
    "dead antenna",
    "copied antenna",
    "noisy antenna",
]
#: The causes that concern one antenna.
OF_ANTENNAS = "dead antenna", "copied antenna", "noisy antenna"
_NAMED = 6
#: Levels that are further off than this are likely to be in another unit.
OTHER_UNIT_DB = 6.0

_DROPPED = ". Samples may have been dropped there, as in an overflow"


class Fault(NamedTuple):
    """One finding at one AP.

    Attributes:
        size: In dB for a DC offset, an image or a level; in cycles a symbol for a tone or a carrier
            offset; the share of the values for clipping; samples late for a shift; the number of a
            faulty antenna, from 0; else 0.
    """

    ap: int
    cause: Cause
    size: float = 0.0

    @property
    def words(self) -> str:
        """The cause with its size."""
        size = self.size
        return {
            "dc offset": f"a DC offset of {size:+.0f} dB over the rest of the samples",
            "tone": f"a tone at {size:+.3f} cycles a symbol",
            "clipping": f"{100 * size:.2g} % of the values clip",
            "wrapping": "values wrap around, as in an integer overflow",
            "iq swap": "I and Q are swapped, or Q has the wrong sign",
            "iq imbalance": f"I and Q are unbalanced, with an image of {size:+.0f} dB",
            "shift": f"the stream starts {samples_off(round(size))}",
            "carrier offset": f"a carrier offset of {size:+.3f} cycles a symbol",
            "level jump": f"the level jumps by about {size:.0f} dB between windows",
            "level": f"the level is {size:+.0f} dB from what its gains and noise power say",
            "unknown": "the samples do not fit the senders that the other APs hear",
            "dead antenna": f"antenna {size:.0f} is dead",
            "copied antenna": f"antenna {size:.0f} is a copy of another",
            "noisy antenna": f"antenna {size:.0f} hears only noise, or far more than the others",
        }[self.cause]


@dataclass(frozen=True)
class ApHealth:
    """Each AP's faults, and the measures behind them. Without gains the last two are None.

    Attributes:
        level_db: [ap], the samples' power over the noise power.
        noise_db: [ap], the noise that the senders leave, over that stated.
        match: [ap], how well the samples follow the senders: about 1, and 0 for other signals.
        windows: Those that all this is about, if the recording goes wrong only in some.

    Example:
        >>> import gfra_torch as gfra
        >>> health = gfra.diagnose_aps(gfra.Scenario(dc_offset_db=0).sample(8).observation)
        >>> health.faults[0].ap, health.faults[0].cause
        (0, 'dc offset')
    """

    faults: tuple[Fault, ...]
    level_db: Tensor
    noise_db: Tensor | None = None
    match: Tensor | None = None
    windows: range | None = None

    @property
    def aps(self) -> list[int]:
        """Those with a fault."""
        return sorted({fault.ap for fault in self.faults})

    @property
    def when(self) -> str:
        """Words for `windows`, to end a clause with."""
        some = self.windows
        return "" if some is None else f" from window {some[0]} to window {some[-1]}"

    def __str__(self) -> str:
        return (described(self.faults, len(self.level_db)) or "no AP shows a fault") + self.when


def described(faults: tuple[Fault, ...], num_aps: int) -> str:
    """One clause for each fault, or for each cause that many APs share."""
    clauses = []
    for _, group in groupby(sorted(faults, key=lambda f: (f.cause, f.ap)), lambda f: f.cause):
        alike = list(group)
        if len(alike) <= _NAMED:
            clauses += [f"at AP {fault.ap}, {fault.words}" for fault in alike]
            continue
        worst = max(alike, key=lambda fault: fault.size)
        aps = sorted({fault.ap for fault in alike})
        some = ", ".join(f"AP {ap}" for ap in aps[: 2 * _NAMED])
        where = "all APs" if len(aps) == num_aps else some + ", …" * (len(aps) > 2 * _NAMED)
        clauses.append(f"at {where}, as at AP {worst.ap}, {worst.words}")
    return "; ".join(clauses)


def samples_off(late: int) -> str:
    """Such as "5 samples early"."""
    return f"{abs(late)} sample{'s' * (abs(late) != 1)} {'late' if late > 0 else 'early'}"


def wrong_levels(noise_db: float, gains_db: float, least_db: float = 0.0) -> str | None:
    """Words for fitted levels that lie this far above the stated ones, if beyond `least_db`."""
    clauses = [
        f"{name} stated {abs(size):.2g} dB too {'low' if size > 0 else 'high'}"
        for name, size in (("noise_power is", noise_db), ("the gains are", gains_db))
        if abs(size) > least_db
    ]
    if max(abs(noise_db), abs(gains_db)) > OTHER_UNIT_DB:
        advice = "check that |received|², gains·|pilots|² and noise_power share one unit"
        return f"{' and '.join(clauses)}; {advice}"
    return " and ".join(clauses) or None


def uneven_noise(noise_db: Mapping[int, float], least_db: float) -> str | None:
    """The same for each AP's noise power, if they differ by more than `least_db`."""
    if max(noise_db.values(), default=0) - min(noise_db.values(), default=0) <= least_db:
        return None
    off = [ap for ap, size in noise_db.items() if abs(size) > least_db / 2]
    worst = sorted(off, key=lambda ap: -abs(noise_db[ap]))[:_NAMED]
    clauses = (
        f"{abs(noise_db[ap]):.2g} dB too {'low' if noise_db[ap] > 0 else 'high'} at AP {ap}"
        for ap in sorted(worst)
    )
    return f"noise_power is stated {', '.join(clauses)}{', …' * (len(off) > _NAMED)}{COUNTED}"


@dataclass(frozen=True)
class Diagnosis:
    """All that is wrong with some windows.

    Attributes:
        misfit: The likely cause of a misfit at all APs, whatever the receiver.
        not_flat: Why a receiver for flat channels, and levels as stated, would go wrong.
        levels: How the stated noise power or gains are off. The rest is said of the fitted ones.
    """

    health: ApHealth
    misfit: str | None = None
    not_flat: str | None = None
    levels: str | None = None

    @property
    def findings(self) -> set[tuple[int, str]]:
        """The APs and causes, with −1 for a misfit or wrong levels at all of them."""
        found: set[tuple[int, str]] = {(fault.ap, fault.cause) for fault in self.health.faults}
        at_all = {"misfit": self.misfit, "levels": self.levels}
        return found | {(-1, name) for name, words in at_all.items() if words}

    def only_in(self, windows: range) -> "Diagnosis":
        """The same, said of some of a recording's windows. A wrong level is then a jump."""
        faults = tuple(
            Fault(each.ap, "level jump", abs(each.size)) if each.cause == "level" else each
            for each in self.health.faults
        )
        health = replace(self.health, faults=faults, windows=windows)
        jump = self.levels and "a level that jumps at all APs"
        return replace(self, health=health, misfit=self.misfit or jump)

    def message(self, models_delays: bool) -> str | None:
        """What to tell the user of such a receiver, or of one that models delays."""
        cause, when = self.misfit, self.health.when
        if not (cause or models_delays) and self.not_flat:
            cause = f"{self.not_flat}; try --receiver robust"
        parts = [self.levels] if self.levels else []
        if cause:
            parts.append(
                f"the samples do not fit the model{when}, so the result may be wrong. "
                f"Likely: {cause}{_DROPPED if when and self.misfit else ''}"
            )
        if faults := described(self.health.faults, len(self.health.level_db)):
            advice = "" if models_delays else ". Robust and auto cope with that best"
            parts.append(f"faulty samples{when}{COUNTED}: {faults}{advice}")
        return ". Besides, ".join(parts) or None
