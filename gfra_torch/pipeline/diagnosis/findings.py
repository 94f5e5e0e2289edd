"""What an examination finds, and the words for it."""

from dataclasses import dataclass, replace

from gfra_torch.core.errors import COUNTED
from gfra_torch.pipeline.diagnosis.health import ApHealth, Fault, described

_DROPPED = ". Samples may have been dropped there, as in an overflow"


@dataclass(frozen=True)
class Diagnosis:
    """All that is wrong with some windows.

    Attributes:
        misfit: The likely cause of a misfit at all APs, whatever the receiver.
        not_flat: Why a receiver for flat channels, and levels as stated, would go wrong.
    """

    health: ApHealth
    misfit: str | None = None
    not_flat: str | None = None

    @property
    def findings(self) -> set[tuple[int, str]]:
        """The APs and causes, with −1 for a misfit at all of them."""
        found: set[tuple[int, str]] = {(fault.ap, fault.cause) for fault in self.health.faults}
        return found | ({(-1, "misfit")} if self.misfit else set())

    def only_in(self, windows: range) -> "Diagnosis":
        """The same, said of some of a recording's windows. A wrong level is then a jump."""
        faults = tuple(
            Fault(each.ap, "level jump", abs(each.size)) if each.cause == "level" else each
            for each in self.health.faults
        )
        return replace(self, health=replace(self.health, faults=faults, windows=windows))

    def message(self, models_delays: bool) -> str | None:
        """What to tell the user of such a receiver, or of one that models delays."""
        cause, when = self.misfit, self.health.when
        if not (cause or models_delays) and self.not_flat:
            cause = f"{self.not_flat}; try --receiver robust"
        parts = []
        if cause:
            parts.append(
                f"the samples do not fit the model{when}, so the result may be wrong. "
                f"Likely: {cause}{_DROPPED if when and self.misfit else ''}"
            )
        if faults := described(self.health.faults, len(self.health.level_db)):
            advice = "" if models_delays else ". Only robust and auto give such an AP less say"
            parts.append(f"faulty samples{when}{COUNTED}: {faults}{advice}")
        return ". Besides, ".join(parts) or None
