"""A sweep's settings as a file or a command line gives them."""

from jsonargparse import ArgumentParser, Namespace

from gfra_torch.catalog import RECEIVERS
from gfra_torch.experiments.plots import FIGURES
from gfra_torch.io.parsing import new_parser
from gfra_torch.io.paths import shipped_settings
from gfra_torch.simulation.scenario import Scenario

_OUT_HELP = (
    "The results' folder; by default one in results/ that is named after the settings. "
    "If it holds part of this sweep, only the rest runs."
)
#: The options that say where and how a sweep runs, and not what it counts.
RUNNING = {
    "out": (str | None, None, _OUT_HELP),
    "device": (str, "cpu", "Where the receivers run, such as cuda."),
    "workers": (int | None, None, "Run on a local Dask cluster of this many processes."),
    "scheduler": (str | None, None, "Run on the Dask cluster at this address."),
    "redraw": (str | None, None, "Run nothing: draw this folder's figures from its state or CSV."),
    "backend": (
        str,
        "auto",
        "torch, compiled or triton, for each receiver whose entry names none.",
    ),
    "work_mib": (
        float | None,
        None,
        "Each receiver's work space in MiB, in place of the device's.",
    ),
}


def sweep_parser(experiment: type) -> ArgumentParser:
    """The parser of `gfra eval`, with the arguments of the class `Experiment`."""
    parser = new_parser(
        "eval",
        "Sweep scenario settings over receivers, all on the same windows. The jobs traffic, "
        "unsourced and prach have settings of their own, as gfra eval traffic --help shows.",
        "[SETTINGS.yaml | SHIPPED_NAME] [--SETTING VALUE ...]",
        {"Receivers": RECEIVERS, "Figures": FIGURES, "Shipped names": shipped_settings("eval")},
        **RUNNING,
    )
    parser.add_class_arguments(experiment, instantiate=False)
    return parser


def split_settings(settings: Namespace) -> tuple[dict[str, object], dict[str, object]]:
    """The arguments of an `Experiment`, and the options that say how it runs."""
    values = settings.as_dict()
    values["scenario"] = Scenario(**values["scenario"])
    return values, {name: values.pop(name) for name in RUNNING}
