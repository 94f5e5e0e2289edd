"""Settings from YAML files and flags, on jsonargparse."""

import argparse
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from gfra_torch.errors import InputError, require, require_choice
from gfra_torch.files.paths import shipped
from gfra_torch.files.settings_file import read_settings
from gfra_torch.simulation.scenario import Scenario

PARSER_OPTIONS: dict[str, Any] = {
    "exit_on_error": False,
    "epilog": "Any setting can come from a flag or from a YAML file given with --config; flags "
    "win. In a flag's name, - and _ are the same. Lists are written a b c, a,b,c or '[a, b, c]'.",
}
# A switch may stand alone, so only these words count as its value.
_AFTER_SWITCH = r"true|false|yes|no|null|.*\.(png|pdf|svg|jpe?g)"


@dataclass
class Arguments:
    """A command line, sorted. Files are decoded here, as jsonargparse reads only clean UTF-8."""

    files: list[Path] = field(default_factory=list)
    bare: list[str] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)

    @classmethod
    def sort(cls, parser: ArgumentParser, words: list[str], folder: str = "") -> "Arguments":
        """With a `folder`, bare words are settings files, or the names of those shipped in it."""
        hints, found, rest = _type_hints(parser), cls(), list(words)
        while rest:
            word = rest.pop(0)
            if not _is_flag(word):
                found.bare.append(word)
                continue
            name, joined, value = {"-h": "--help", "-c": "--config"}.get(word, word).partition("=")
            name = name.lstrip("-").replace("-", "_")
            hint = _hint(name.rstrip("+"), hints)
            values = [value] if joined else _take_values(name, hint, rest)
            if name == "config":
                found.files.append(_located(values[0], folder))
            elif hint.startswith("list") and not re.match(r"[\[{]|null$", values[0]):
                found.flags.append(f"--{name}=[{', '.join(values)}]")
            else:
                found.flags.append("=".join([f"--{name}", *values]))
        if folder:
            found.files[:0], found.bare = [_located(word, folder) for word in found.bare], []
        inline = []
        for path in found.files:
            settings = read_settings(path)
            _check_names(settings, hints)
            inline.append(f"--config={json.dumps(settings, default=str)}")
        found.flags[:0] = inline
        return found


def new_parser(
    command: str, description: str, usage: str, **options: tuple[Any, Any, str]
) -> ArgumentParser:
    """A parser that raises on bad input. Each option is its type, its default and its help."""
    usage = f"gfra {command} {usage}"
    parser = ArgumentParser(
        prog=f"gfra {command}", usage=usage, description=description, **PARSER_OPTIONS
    )
    parser.add_argument("--config", action="config", help="A YAML file of settings.")
    for name, (kind, default, text) in options.items():
        parser.add_argument(f"--{name}", type=kind, default=default, help=text)
    return parser


def scenario_of(settings: Namespace) -> Scenario:
    """The scenario among parsed settings."""
    return Scenario(**settings.as_dict()["scenario"])


def parse(
    parser: ArgumentParser, words: list[str], folder: str = "", bare: bool = False
) -> tuple[Namespace, Arguments]:
    """The settings, and the command line that gave them. `bare` allows words beside the flags."""
    arguments = Arguments.sort(parser, words, folder)
    require(bare or not arguments.bare, f"unexpected argument {' '.join(arguments.bare)}")
    with input_errors():
        settings = parser.parse_args(arguments.flags)
    settings.pop("config", None)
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
    got = re.findall(r"(?:Got|Given) value: (.*)", message)
    kinds = re.findall(r"Expected an? (?:<class ')?(?:typing\.)?(\w+(?:\[.*?\])?)", message)
    if not (key and got and kinds):
        return " ".join(message.split())
    words = {"int": "a whole number", "float": "a number", "bool": "true or false", "str": "text"}
    wanted = [words.get(kind, kind.replace("Literal", "one of ")) for kind in dict.fromkeys(kinds)]
    comma = "; write decimals with a point" if re.fullmatch(r"-?\d+,\d+", got[0]) else ""
    expected = " or ".join(kind for kind in wanted if kind != "NoneType")
    return f"{key[1]} must be {expected}, got '{got[0]}'{comma}"


def _is_flag(word: str) -> bool:
    return bool(re.match(r"--[a-zA-Z]|-[a-z]$", word))


def _type_hints(parser: ArgumentParser) -> dict[str, str]:
    """Each flag's type as text; "none" for one that takes no value."""
    hints: dict[str, str] = {}
    for action in parser._actions:
        text = str(getattr(action, "_typehint", "none" if action.nargs in (0, "?") else "str"))
        text = re.sub(r"typing\.|Optional\[|<class '", "", text)
        hints |= {name[2:]: text for name in action.option_strings if name.startswith("--")}
    return hints


def _hint(name: str, hints: dict[str, str]) -> str:
    """The type of a flag, which may lie inside a dictionary or a class. Unknown names raise."""
    if name in hints:
        return hints[name]
    parts = name.split(".")
    depth = 0
    while depth < len(parts):
        prefix = "".join(f"{part}." for part in parts[:depth])
        below = [
            known.removeprefix(prefix).split(".")[0] for known in hints if known.startswith(prefix)
        ]
        below = [known for known in dict.fromkeys(below) if known != "help" and "+" not in known]
        if not below:
            inside = hints.get(prefix[:-1], "")
            require(
                re.search(r"[Dd]ict|\.", inside), f"{prefix[:-1]} has no setting {parts[depth]}"
            )
            return "list" if "list" in inside.partition(",")[2][:6] else "str"
        elsewhere = [known for known in hints if known.endswith(f".{parts[depth]}")]
        require(
            parts[depth] in below or not elsewhere or prefix,
            f"unknown setting '{name}' (did you mean '{''.join(elsewhere[:1])}'?)",
        )
        require_choice(f"{parts[depth - 1]} setting" if depth else "setting", parts[depth], below)
        depth += 1
    return "str"


def _take_values(name: str, hint: str, rest: list[str]) -> list[str]:
    count = next((place for place, word in enumerate(rest) if _is_flag(word)), len(rest))
    if hint == "none":
        return []
    if hint.startswith("bool") and not (count and re.fullmatch(_AFTER_SWITCH, rest[0], re.I)):
        return ["true"]
    require(count, f"--{name} needs a value")
    several = hint.startswith("list") and not rest[0].startswith("[")
    return [rest.pop(0) for _ in range(count if several else 1)]


def _check_names(settings: dict[str, Any], hints: dict[str, str], prefix: str = "") -> None:
    for key, value in settings.items():
        _hint(f"{prefix}{key}", hints)
        group = any(
            known.startswith(f"{prefix}{key}.") and not known.endswith(".help") for known in hints
        )
        if group and isinstance(value, dict):
            _check_names(value, hints, f"{prefix}{key}.")


def _located(name: str, folder: str) -> Path:
    path = Path(name)
    if not folder or path.is_file():
        return path
    known = {file.stem: file for file in sorted(shipped(folder).glob("*.yaml"))}
    if path.parent in (Path(), Path(folder)) and path.stem in known:
        return known[path.stem]
    if not path.suffix and path.parent == Path():
        require_choice("settings file or shipped name", name, known)
    return path
