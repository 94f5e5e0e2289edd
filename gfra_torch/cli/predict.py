"""`gfra predict`."""

import sys
from dataclasses import dataclass, field

from gfra_torch.cli.terminal import say_tables
from gfra_torch.core.errors import require
from gfra_torch.core.plain import called
from gfra_torch.io.command_line import new_parser, parse
from gfra_torch.io.paths import atomic, writable
from gfra_torch.io.tables.csv_files import write_csv
from gfra_torch.planning.prediction.dimensioning import Sought, dimension, percentage_of
from gfra_torch.planning.prediction.interference import grant_free
from gfra_torch.planning.prediction.prediction import Prediction, keeps_places, predict
from gfra_torch.simulation.scenario import Scenario


@dataclass(frozen=True)
class PredictSettings:
    """Settings of the prediction.

    Args:
        scenario: The system.
        false_alarm: The rate at which misses are counted.
        target: A miss rate to meet. The least power that does is found, unless find says what.
        find: power, pilot_length or num_aps.
        of: The target is for the mean, the worst UE, or a percentage of the UEs, such as 95.
        most: The largest value to try; by default 20 dB more power, or four times the count.
            A count may be up to 4,096.
        map: Draw the coverage to this .png, .pdf or .svg file.
        out: Write each grant-free UE's miss rate to this .csv file.
        num_draws: Of who else sends; by default 256, or 128 with delays or directions. The limit
            is 100,000, or as many as fit in 4 GiB.
        seed: Of those draws, and of the site where one is needed and the scenario has none.
    """

    scenario: Scenario = field(default_factory=Scenario)
    false_alarm: float = 1e-3
    target: float | None = None
    find: Sought | None = None
    of: float | str | None = None
    most: float | None = None
    map: str | None = None
    out: str | None = None
    num_draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, value in (("find", self.find), ("of", self.of), ("most", self.most)):
            require(value is None or self.target is not None, f"{name} needs a target")


def run(words: list[str]) -> None:
    """Print the bound's miss rates, at the scenario's settings or at the least that will do."""
    parser = new_parser(
        "predict",
        "Predict the detection bound's misses without simulation, and dimension a site for them.",
        "[SETTINGS.yaml] [--target RATE [--find WHAT] [--of WHOM]] [--SETTING VALUE ...]",
    )
    parser.add_class_arguments(PredictSettings, instantiate=False)
    parsed, arguments = parse(parser, words, "predict")
    values = parsed.as_dict()
    settings = called(PredictSettings, values | {"scenario": Scenario(**values["scenario"])})
    picture = settings.map and writable(settings.map, (".png", ".pdf", ".svg"), arguments.files)
    table = settings.out and writable(settings.out, (".csv",), _inputs(settings.scenario))
    scenario = settings.scenario
    say_tables([scenario])
    of = "mean" if settings.of is None else settings.of
    percent = percentage_of(of)
    if (picture or table or percent is not None) and not keeps_places(scenario):
        pilots = (
            {}
            if scenario.pilot_family is None or scenario.is_set("pilot_seed")
            else {"pilot_seed": settings.seed}
        )
        scenario = scenario.replace(deployment_seed=settings.seed, **pilots)
        print(f"this is for one site, that of deployment_seed {settings.seed}", file=sys.stderr)
    require(
        not picture or scenario.gain_source is None,
        f"a coverage map needs positions, and {scenario.gain_source} has none",
    )
    common = {
        "false_alarm": settings.false_alarm,
        "num_draws": settings.num_draws,
        "seed": settings.seed,
    }
    if settings.target is None:
        found = called(predict, {"scenario": scenario, **common})
    else:
        sought = {"find": settings.find or "power", "of": of, "most": settings.most}
        least = called(
            dimension, {"scenario": scenario, "target": settings.target, **sought, **common}
        )
        whom = {None: "the mean", 100.0: "the worst UE"}.get(percent) or f"{percent:g} % of the UEs"
        goal = f"a miss rate of {settings.target:g} for {whom}"
        if least.value is None:
            print(f"No {least.setting} up to {least.most:g} gives {goal}. At that limit:")
        else:
            print(f"The least {least.setting} that gives {goal} is {least.value:g}. There:")
        found = least.prediction
    print(_summary(found))
    figure = found.coverage_map() if picture else None
    if table:
        ues = grant_free(found.scenario).nonzero()[:, 0]
        rows = zip(ues.tolist(), found.ue_miss_rates[ues].tolist(), strict=True)
        write_csv(table, ["ue", "miss_rate"], rows)
    if picture and figure is not None:
        with atomic(picture) as draft:
            figure.savefig(draft, dpi=150)
    if written := " and ".join(str(path) for path in (table, picture) if path):
        print(f"Wrote {written}")


def _inputs(scenario: Scenario) -> list[str]:
    return [value for value in scenario.given().values() if isinstance(value, str)]


def _summary(found: Prediction) -> str:
    low, high = found.interval
    lines = [
        f"The detection bound's miss rate at {100 * found.false_alarm:g} % false alarms",
        f"  mean:        {found.miss_rate:.3g} [{low:.3g}, {high:.3g}]",
    ]
    if found.has_places:
        worst = int(found.ue_miss_rates.argmax())
        lines += [
            f"  median UE:   {found.percentile(50):.3g}",
            f"  95 % of UEs: {found.percentile(95):.3g}",
            f"  worst UE:    {found.worst_miss_rate:.3g} (UE {worst}, from 0)",
        ]
    return "\n".join(lines)
