"""A sweep's rows as a table for a paper."""

import re
from collections.abc import Sequence

import numpy as np

from gfra_torch.core.errors import require, require_choice
from gfra_torch.experiments.metrics.rates import Row, number

_TITLES = {
    "common_miss_rate": r"Misses at {rate}\,\% false alarms (\%)",
    "miss_rate": r"Misses (\%)",
    "false_alarm_rate": r"False alarms (\%)",
    "offset_error_rate": r"Wrong offsets (\%)",
    "nmse_db": "NMSE (dB)",
    "bit_error_rate": r"Bit errors (\%)",
    "bits_per_window": "Bits per window",
    "packet_loss_rate": r"Packets lost (\%)",
    "scheduled_loss_rate": r"Scheduled lost (\%)",
    "grant_free_loss_rate": r"Grant-free lost (\%)",
    "wrong_packet_rate": r"Wrong packets (\%)",
    "bits_per_symbol": "Bits per symbol",
    "fronthaul_bits": "Fronthaul (bits)",
    "throughput": "Packets delivered a slot",
    "loss_rate": r"Packets lost (\%)",
    "mean_latency_slots": "Mean latency (slots)",
    "energy_per_packet_uj": r"Energy a packet ($\mu$J)",
    "error_rate": r"Misses and false messages (\%)",
    "windows": "Windows",
}
_USUAL = ("common_miss_rate", "nmse_db", "packet_loss_rate", "throughput", "loss_rate")
_ESCAPES = str.maketrans(
    {letter: "\\" + letter for letter in "&%$#_{}"}
    | {letter: f"{{{letter}}}" for letter in "[*"}  # after a row's end, these would be its options
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
    }
)


def latex_table(
    rows: list[Row],
    label_column: str,
    false_alarm: float,
    metrics: Sequence[str] | None,
    math: bool,
) -> str:
    """A tabular that needs no package. `Results.latex` has the arguments' meanings."""
    require(rows, "no chunk has finished, so there is no table")
    counted = [key for key in _TITLES if any(row.get(key) is not None for row in rows)]
    usual = [key for key in _USUAL if key in counted] or counted[:1]
    keys = usual if metrics is None else [metrics] if isinstance(metrics, str) else metrics
    for key in keys:
        require_choice("metric", key, counted)
    where = list(rows[0])[: list(rows[0]).index(label_column) + 1]
    titles = [
        _text(name.capitalize() if name in ("case", label_column) else name, math) for name in where
    ]
    titles += [_TITLES[key].format(rate=f"{100 * false_alarm:g}") for key in keys]
    cells = [
        [*(_text(row[name], math) for name in where), *(_value(row, key) for key in keys)]
        for row in rows
    ]
    head, *body = (" & ".join(line) + r" \\" for line in (titles, *cells))
    return "\n".join(
        [
            "% Brackets are 95 % intervals; < is the upper limit where no error was seen.",
            rf"\begin{{tabular}}{{{'l' * len(where)}{'r' * len(keys)}}}",
            *(r"\hline", head, r"\hline", *body, r"\hline"),
            "\\end{tabular}\n",
        ]
    )


def _text(value: object, math: bool) -> str:
    if value is None:
        return "--"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"${value:.12g}$"
    pieces = re.split(r"(\$[^$]+\$)", str(value)) if math else [str(value)]
    return "".join(each if n % 2 else each.translate(_ESCAPES) for n, each in enumerate(pieces))


def _value(row: Row, key: str) -> str:
    if row.get(key) is None or row.get(f"{key}_low") is None:
        return _text(row.get(key) and round(number(row, key), 2), False)
    values = [number(row, key + end) for end in ("", "_low", "_high")]
    value, low, high = (_percent(x) if key.endswith("_rate") else f"{x:.2f}" for x in values)
    is_unseen = key.endswith("_rate") and not values[0]
    return f"$<{high}$" if is_unseen else rf"${value}\ [{low}, {high}]$"


def _percent(rate: float) -> str:
    """Three digits, and never an exponent."""
    return np.format_float_positional(100 * rate, 3, fractional=False, trim="-")
