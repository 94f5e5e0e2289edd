"""`gfra eval prach`."""

from dataclasses import asdict

from gfra_torch.cli.terminal import progress_bar
from gfra_torch.core.plain import Record
from gfra_torch.experiments.metrics.text_tables import LEGEND, rate_text, text_table
from gfra_torch.experiments.occasions.conformance import Conformance
from gfra_torch.io.csv_output import write_csv
from gfra_torch.io.parsing import new_parser, parse
from gfra_torch.io.paths import as_path, writable
from gfra_torch.io.settings_file import write_settings

_TITLES = (
    *("cell", "case", "APs x\nantennas", "SNR\ndB", "occasions"),
    *(f"{name}:\nmissed, %" for name in ("joint", "correlator")),
    *(f"{name}:\nfalse, %" for name in ("joint", "correlator")),
)


def run(words: list[str]) -> None:
    """Run the standard's test, and print and write its table."""
    parser = new_parser(
        "eval prach",
        "Simulate TS 38.104's test of random-access preambles, and a crowded cell.",
        "[--SETTING VALUE ...]",
        out=(str, "results/prach", "The folder for prach.csv and prach.yaml, which are replaced."),
    )
    parser.add_class_arguments(Conformance, instantiate=False)
    values = parse(parser, words)[0].as_dict()
    path = writable(as_path(values.pop("out")) / "prach.csv", (".csv",))
    test = Conformance(**values)
    with progress_bar("occasions") as report:
        rows = test.run(report)
    write_csv(path, list(rows[0]), (list(row.values()) for row in rows))
    write_settings(path.with_suffix(".yaml"), asdict(test))
    print(text_table(_TITLES, map(_line, rows[::2], rows[1::2]), 2) + LEGEND)
    print("A miss includes a wrong timing. False is the share of occasions with a false preamble.")
    print(f"In {path.parent}: prach.csv, prach.yaml")


def _line(joint: Record, plain: Record) -> list[str]:
    return [
        joint["cell"],
        joint["case"],
        f"{joint['num_aps']} x {joint['num_antennas']}",
        "" if joint["snr_db"] is None else f"{joint['snr_db']:.1f}",
        str(joint["occasions"]),
        *(
            rate_text(row, key)
            for key in ("miss_rate", "false_alarm_rate")
            for row in (joint, plain)
        ),
    ]
