"""A Sphinx extension that fills in the reference pages from the code, and the table of contents."""

import argparse
import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import jsonargparse

import gfra_torch as gfra
from gfra_torch.cli.main import COMMANDS
from gfra_torch.experiments.jobs import JOBS

ROOT = Path(__file__).parents[2]
NOT_OURS = ("--help", "--print_", "--trainer", "--seed_everything")
#: The methods and properties that are public, beside what a class's docstring names. Any other is a
#: helper, and may change in any release.
MEMBERS = {
    "Adaptation": "forward",
    "ApFit": "forward",
    "ApHealth": "aps when",
    "Architecture": "build",
    "ChannelPrior": "basis link_shares informed",
    "Codebook": "to per_column per_ue shifted encode decode",
    "ConsensusFusion": "forward",
    "Constant": "forward values item",
    "Decision": "forward",
    "Estimate": "backend precision has_channels has_offsets waveforms timing_s",
    "EvidenceFusion": "forward",
    "Experiment": "load run points",
    "FastUpdate": "forward",
    "GainUncertainty": "forward",
    "GampKernel": "start forward",
    "Kernel": "start forward",
    "MasterFusion": "forward",
    "Observation": "from_arrays with_noise with_more_noise without_gains strongest",
    "PacketFormat": "bits_per_symbol coded_bits block_length code_name encode decode",
    "PacketReceiver": "forward",
    "PaperUpdate": "forward",
    "Pipeline": "forward threshold work_bytes use_backend",
    "Plan": "energy load save",
    "Posterior": "num_antennas mean second_moment left_out log_likelihood_ratio evidence",
    "PrachCell": "sample_s prefix_s duration_s preambles demodulate",
    "PrachConfiguration": "occasions",
    "PrachDetector": "forward delay_profiles",
    "Prediction": "ue_miss_rates worst_miss_rate percentile coverage_map",
    "Receiver": "infer forward use_backend",
    "RecordedData": "train_dataloader val_dataloader",
    "Results": "rows tables figure latex",
    "Scenario": "sample replace as_plan table",
    "ShortFusion": "forward message_bits",
    "SimulatedData": "train_dataloader val_dataloader",
    "Site": "gains spatial_covariance activity_probability rarely_heard codebook figure save load",
    "Start": "forward",
    "Tracker": "forward num_slots stay_probability reset save load use_backend",
    "TrafficExperiment": "load run",
    "Truth": "from_arrays has_offsets has_channels",
    "UnfoldedModel": "load_from_checkpoint losses",
    "UnsourcedCode": "pilots encode save load",
    "UnsourcedExperiment": "load run",
    "UnsourcedReceiver": "forward use_backend",
    "Waveform": "delayed turned matrix",
    "Windows": "of codebook num_columns num_antennas blind ue_snr snr log_snr energy master "
    "to_aps over_aps masters at_master full",
}
SUBJECTS = {
    "Settings": "Access points",
    "ActivitySettings": "UEs and their activity",
    "PilotSettings": "The window and the pilots",
    "PowerSettings": "Powers and noise",
    "GeometrySettings": "The drop, or a table of gains",
    "ImpairmentSettings": "Delays, carrier offsets and quantisation",
    "MismatchSettings": "Wrong assumptions, and other fading",
    "WaveformSettings": "The waveform",
    "ChannelModelSettings": "3GPP's channel models",
    "SpaceSettings": "Directions and motion",
    "SourceSettings": "Your own site",
    "PacketSettings": "Packets",
    "FaultSettings": "Faulty radios",
    "StageSettings": "Your own model",
}
CONTENTS = """
```{{toctree}}
:hidden:
:caption: {}
{}
```
"""


def contents():
    """The README's own links to pages, in their order, under its bold captions."""
    manual = (ROOT / "README.md").read_text("utf-8").partition("## The manual")[2]
    _, *parts = re.split(r"(?m)^\*\*(.*?)\.?\*\*", manual)
    return "".join(
        CONTENTS.format(caption, "\n".join(re.findall(r"\]\(([^)#]*)\.md\)", text)))
        for caption, text in zip(parts[::2], parts[1::2], strict=True)
    )


def topics():
    """Each topic's page and names, from the table in python.md."""
    table = (ROOT / "docs/reference/python.md").read_text("utf-8")
    rows = re.findall(r"(?m)^\| \[.*\]\((\w+)\.md\) \| (.*) \|$", table)
    return {page: re.findall(r"`(\w+)`", names) for page, names in rows}


def python_names(names):
    yield "```{eval-rst}"
    for name in names:
        value = getattr(gfra, name)
        if isinstance(value, type):
            short = "(**settings)" if value is gfra.Scenario else ""
            members = ", ".join(MEMBERS.get(name, "").split())
            listed = f"   :members: {members}\n" * bool(members)
            yield f".. autoclass:: gfra_torch.{name}{short}\n{listed}"
        elif callable(value):
            yield f".. autofunction:: gfra_torch.{name}\n"
        else:
            yield f".. py:data:: gfra_torch.{name}\n\n   ``{'``, ``'.join(value)}``\n"
    yield "```\n"


def parser_of(command):
    """The parser that the command itself makes, caught as it is about to print its help."""
    with (
        mock.patch.object(jsonargparse.ArgumentParser, "print_help", autospec=True) as printing,
        suppress(SystemExit),
    ):
        gfra.main([*command.split(), "--help"])
    return printing.call_args.args[0]


def settings(parser, wanted):
    yield "| Setting | Default | Meaning |\n|---|---|---|"
    for action in parser._actions:
        flag = max(action.option_strings, key=len, default="").rstrip("+")
        if not wanted(flag) or flag.startswith(NOT_OURS) or flag.endswith(".help"):
            continue
        if action.default is argparse.SUPPRESS:  # a group's own flag
            continue
        unset = action.default is None or action.default == {}
        default = "" if unset else f"`{action.default}`"
        meaning = re.sub(r"([|*<_])(?![^`]*`(?:[^`]*`[^`]*`)*[^`]*$)", r"\\\1", action.help or "")
        yield f"| `{flag}` | {default if len(default) < 60 else ''} | {' '.join(meaning.split())} |"
    yield ""


def commands():
    for command in [*COMMANDS, *(f"eval {job}" for job in JOBS if job != "windows")]:
        parser = parser_of(command)
        yield f"## gfra {command}\n\n{parser.description}\n\n```text\n{parser.usage}\n```\n"
        yield from settings(parser, lambda flag: "scenario." not in flag)
        if names := parser.epilog.partition("Any setting")[0]:
            yield names + "\n"


def scenario_settings():
    """Each under the class that declares it."""
    parser = parser_of("simulate")
    groups = {group.__name__: group.__annotations__ for group in gfra.Scenario.__mro__[1:-2]}
    assert groups.keys() == SUBJECTS.keys()
    for group, title in SUBJECTS.items():
        flags = {f"--scenario.{name}" for name in groups[group]}
        yield f"## {title}\n"
        yield from (row.replace("--scenario.", "") for row in settings(parser, flags.__contains__))


PAGES = {
    "docs/reference/python": lambda: ["```{toctree}\n:hidden:", *topics(), "```"],
    "docs/reference/commands": commands,
    "docs/reference/scenario": scenario_settings,
    **{f"docs/reference/{page}": partial(python_names, names) for page, names in topics().items()},
}


def fill_in(app, name, source):
    if name == "README":
        source[0] += contents()
    elif name in PAGES:
        source[0] += "\n" + "\n".join(PAGES[name]())


def as_rst(app, what, name, value, options, lines):
    """Docstrings are plain text: an indented paragraph is an equation, and | and * are signs."""
    text = re.sub(r"(?m)(?<=[^\n])\n\n(?=    \S)", "\n\n::\n\n", "\n".join(lines))
    lines[:] = [
        paragraph_line
        for paragraph in text.split("\n\n")
        for paragraph_line in [
            *(paragraph if paragraph.startswith(("    ", ">>>")) else escaped(paragraph)).split(
                "\n"
            ),
            "",
        ]
    ]


def escaped(text):
    return re.sub(r"`[^`]*`|[|*]", lambda m: m[0] if len(m[0]) > 1 else "\\" + m[0], text)


def setup(app):
    app.connect("source-read", fill_in)
    app.connect("autodoc-process-docstring", as_rst, priority=100)
