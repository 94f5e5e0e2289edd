"""Settings of how many UEs there are, and which of them send."""

from dataclasses import dataclass

from gfra_torch.core.errors import require, require_number
from gfra_torch.core.options import Count, Whole
from gfra_torch.simulation.settings.subject import Subject


@dataclass(frozen=True, kw_only=True)
class ActivitySettings(Subject):
    """The paper's load by default.

    Args:
        num_ues: Devices.
        num_active: Devices that send in each window.
        activity_probability: If set, each UE sends with this probability, or with its own from
            a list, which receivers are then told. It replaces num_active.
        num_scheduled: The first this many UEs send in every window, at offset 0, and receivers
            know it. num_active and activity_probability are for the others.
    """

    num_ues: Count = 200
    num_active: Whole = 20
    activity_probability: float | list[float] | None = None
    num_scheduled: Whole = 0

    @property
    def activity_rate(self) -> float:
        """The probability that a UE is active."""
        chance = self.activity_probability
        free = self.num_ues - self.num_scheduled
        if isinstance(chance, list):
            return (self.num_scheduled + sum(chance[self.num_scheduled :])) / self.num_ues
        if chance is None:
            return (self.num_scheduled + self.num_active) / self.num_ues
        return chance + (1 - chance) * (1 - free / self.num_ues)

    def _check_activity(self) -> None:
        require_number("num_scheduled", self.num_scheduled, 0, self.num_ues)
        chance = self.activity_probability
        free = self.num_ues - self.num_scheduled
        if chance is None:
            less = " less num_scheduled" if self.num_scheduled else ""
            require(
                self.num_active <= free,
                f"num_active must be at most num_ues{less} ({free}), got {self.num_active}",
            )
        else:
            require(
                not isinstance(chance, list) or len(chance) == self.num_ues,
                "activity_probability must be one number, or one for each of the "
                f"{self.num_ues} UEs",
            )
            for value in chance if isinstance(chance, list) else [chance]:
                require_number("activity_probability", value, 0, 1)
            require(
                not self.is_set("num_active"),
                "set num_active or activity_probability, not both",
            )
