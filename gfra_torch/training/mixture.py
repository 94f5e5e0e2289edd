"""The range of scenarios that a network is trained on."""

import dataclasses
import math
from typing import cast

from gfra_torch.core.errors import plain_number, require, require_number
from gfra_torch.core.observation import SIZES
from gfra_torch.core.seeds import Draw, Split, uniform
from gfra_torch.core.truth import Batch
from gfra_torch.simulation.scenario import Scenario, require_varied

_WHOLE = {field.name for field in dataclasses.fields(Scenario) if field.type in (int, int | None)}


class Mixture:
    """Draws a case, then the ranged settings, then windows. `SimulatedData` has the arguments."""

    def __init__(
        self, scenario: Scenario, ranges: dict[str, list[float]], cases: list[dict[str, object]]
    ) -> None:
        ranges = {name: plain_number(list(ends)) for name, ends in ranges.items()}
        self.scenario = scenario
        self.ranges = ranges
        self.cases = cases
        for name, ends in ranges.items():
            require(len(ends) == 2, f"ranges: {name} must be [low, high], got {ends}")
            floor = 1e-12 if _is_power(name) else -math.inf
            require_number(f"ranges: the low end of {name}", ends[0], floor)
            require_number(f"ranges: the high end of {name}", ends[1], ends[0])
        lows = [0.0] * len(ranges)
        highs = [1.0] * len(ranges)
        self.bases = [scenario.replace(**self._values(case, lows) | case) for case in cases]
        # Find a bad combination now, not an hour into training.
        for base, case in zip(self.bases, cases, strict=True):
            for name, value in self._values(case, highs).items():
                base.replace(**{name: value})
        for name in ranges:
            if varied := [b for b, case in zip(self.bases, cases, strict=True) if name not in case]:
                require_varied(name, varied)

    def describe(self) -> dict[str, object]:
        """The settings as plain values."""
        cases = [
            {
                name: value
                for name, value in base.describe().items()
                if name in case or name.endswith("_sha256")
            }
            for case, base in zip(self.cases, self.bases, strict=True)
        ]
        ranges = {name: list(ends) for name, ends in self.ranges.items()}
        return {"scenario": self.scenario.describe(), "ranges": ranges, "cases": cases}

    def sizes(self) -> dict[str, list[int]]:
        """The least and the most of each of `SIZES` that a batch may have."""
        found = {}
        for name in SIZES:
            values = [cast(int, base.setting(name)) for base in self.bases]
            if name in self.ranges and any(name not in case for case in self.cases):
                values.append(int(self.ranges[name][1]))
            found[name] = [min(values), max(values)]
        return found

    def sample(self, num_windows: int, seed: int, split: Split, index: int) -> Batch:
        """One batch, from one scenario."""
        generator = Draw(seed, split, index).generator("settings")
        choice, *shares = uniform(generator, 1 + len(self.ranges)).tolist()
        case = int(choice * len(self.cases))
        scenario = self.bases[case].replace(**self._values(self.cases[case], shares))
        return scenario.sample(num_windows, seed, split=split, index=index)

    def _values(self, case: dict[str, object], shares: list[float]) -> dict[str, float]:
        """The ranged settings that a case leaves open, each a share of the way from its low end."""
        values: dict[str, float] = {}
        for (name, (low, high)), share in zip(self.ranges.items(), shares, strict=True):
            if name in _WHOLE:
                values[name] = min(int(high), int(low + share * (high - low + 1)))
            elif _is_power(name):
                values[name] = low * (high / low) ** share
            else:
                values[name] = low + share * (high - low)
        return {name: value for name, value in values.items() if name not in case}


def _is_power(name: str) -> bool:
    return name.endswith("_mw")
