"""Settings from YAML files and flags, on jsonargparse."""

import argparse
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from jsonargparse import ArgumentParser, Namespace

from gfra_torch.core.errors import InputError, require
from gfra_torch.core.plain import called
from gfra_torch.io.arguments import KEY_DOT, Arguments

_EPILOG = (
    "Any setting can come from a flag or from a YAML file given with --config; flags win. In a "
    "flag's name, - and _ are the same. Lists are written a b c, a,b,c or '[a, b, c]'."
)
_KINDS = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "str": "text",
    "list": "a list, such as [a, b]",
    "dict": "names with values, such as {a: 1}",
}


def parser_options(names: Mapping[str, Iterable[str]] | None) -> dict[str, object]:
    """What every command's parser is made with."""
    listed = "".join(f"{kind}: {', '.join(known)}. " for kind, known in (names or {}).items())
    return {"exit_on_error": False, "epilog": listed + _EPILOG}


def new_parser(
    command: str,
    description: str,
    usage: str,
    names: Mapping[str, Iterable[str]] | None = None,
    **options: tuple[object, object, str],
) -> ArgumentParser:
    """A parser that raises on bad input. Each option is its type, its default and its help.

    Args:
        names: What some flags accept, to be listed in the help.
    """
    usage = f"gfra {command} {usage}"
    described = {"prog": f"gfra {command}", "usage": usage, "description": description}
    parser = called(ArgumentParser, {**described, **parser_options(names)})
    parser.add_argument("--config", action="config", help="A YAML file of settings.")
    for name, (kind, default, text) in options.items():
        parser.add_argument(f"--{name}", type=kind, default=default, help=text)
    return parser


def parse(
    parser: ArgumentParser, words: list[str], folder: str = "", bare: bool = False
) -> tuple[Namespace, Arguments]:
    """The settings, and the command line that gave them. `bare` allows words beside the flags."""
    arguments = Arguments.sort(parser, words, folder)
    require(bare or not arguments.bare, f"unexpected argument {' '.join(arguments.bare)}")
    with input_errors():
        settings = parser.parse_args(arguments.flags)
    settings.pop("config", None)
    for name, value in vars(settings).items():
        if isinstance(value, dict) and any(KEY_DOT in str(key) for key in value):
            settings[name] = {key.replace(KEY_DOT, "."): item for key, item in value.items()}
    return settings, arguments


@contextmanager
def input_errors() -> Iterator[None]:
    """Turn jsonargparse's errors, and ours that it has wrapped, into one plain line."""
    try:
        yield
    except (argparse.ArgumentError, ValueError) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, InputError):
            cause = cause.__cause__
        if cause is None and not isinstance(error, argparse.ArgumentError):
            raise
        raise (cause or InputError(_plain(str(error)))) from None


def _plain(message: str) -> str:
    key = re.search(r'[Pp]arser key "([^"]+)"', message)
    if key and "Union of no types" in message:  # older versions, on a choice such as off
        return f"{key[1]} must be one of the names that --help lists"
    got = re.findall(r"(?:Got|Given) value: (.*)", message)
    kinds = re.findall(r"Expected an? (?:<class ')?(?:typing\.)?(\w+(?:\[.*?\])?)", message)
    wanted = [_KINDS[kind] for kind in kinds if kind in _KINDS]
    wanted += [kind.replace("Literal", "one of ") for kind in kinds if "Literal" in kind]
    if not (key and got and wanted):
        return " ".join(message.split())
    comma = "; write decimals with a point" if re.fullmatch(r"-?\d+,\d+", got[0]) else ""
    return f"{key[1]} must be {' or '.join(dict.fromkeys(wanted))}, got '{got[0]}'{comma}"
