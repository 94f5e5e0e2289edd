"""Settings from a command line and its YAML files, sorted into arguments for jsonargparse.

On its own, jsonargparse reads only clean UTF-8, and suggests no name for a misspelt one.
"""

import argparse
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser, Namespace

from gfra_torch.core.errors import InputError, reason, require, require_choice
from gfra_torch.core.plain import called
from gfra_torch.io.paths import as_path, shipped_settings
from gfra_torch.io.settings_file import parsed_yaml, read_settings

# A switch may stand alone, so only these words count as its value.
_NUMBERS = re.compile(r"[-+\d.,_eE ]+")
_AFTER_SWITCH = re.compile(r"true|false|yes|no|null|.*\.(png|pdf|svg|jpe?g)", re.IGNORECASE)

# The settings that hold a user's own names.
_LABELLED = ("receivers", "recordings", "cases")

#: Stands for a dot within a dictionary's key, where the parser would open another dictionary.
KEY_DOT = "\u2024"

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


@dataclass
class Arguments:
    """The settings files, the words that belong to no flag, and all settings as flags."""

    files: list[Path] = field(default_factory=list)
    bare: list[str] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)

    @classmethod
    def sort(
        cls,
        parser: ArgumentParser,
        words: list[str],
        folder: str = "",
        replaced: Iterable[str] = (),
    ) -> "Arguments":
        """With a `folder`, bare words are settings files, or the names of those shipped in it.

        Args:
            replaced: Groups of settings that are not taken from a shipped file.
        """
        known = _Known(parser)
        found = cls()
        rest = list(words)
        inline = []

        def add_file(name: str, group: str = "") -> None:
            found.files.append(_located(name, folder))
            settings = read_settings(found.files[-1])
            if folder and found.files[-1] in shipped_settings(folder).values():
                settings = {name: value for name, value in settings.items() if name not in replaced}
            typed = known.typed({group: settings} if group else settings)
            inline.append(f"--config={_as_yaml(typed)}")

        while rest:
            word = rest.pop(0)
            if not _is_flag(word):
                take = add_file if folder else found.bare.append
                take(word)
                continue
            name, joined, value = {"-h": "--help", "-c": "--config"}.get(word, word).partition("=")
            name = known.spelled(name.lstrip("-"))
            hint = known.hint(name.rstrip("+"))
            values = [value] if joined else _take_values(name, hint, rest)
            if name == "config":
                add_file(values[0])
            elif known.is_group(name) and not values[0].startswith("{"):
                add_file(values[0], name)
            elif (hint.startswith("list") or values[1:]) and not re.match(
                r"[\[{]|null$", values[0]
            ):
                listed = f"[{', '.join(map(_quoted, values))}]"
                found.flags.append(f"--{name}={_with_labels_kept(name, listed)}")
            elif name.rstrip("+") in _LABELLED:
                found.flags.append(f"--{name}={_with_labels_kept(name, values[0])}")
            elif name.startswith("options."):  # of no stated type
                found.flags.append(f"--{name}={_whole(values[0], 'int')}")
            else:
                found.flags.append("=".join([f"--{name}", *(str(_whole(v, hint)) for v in values)]))
        found.flags[:0] = inline
        return found


def named_job(words: list[str], folder: str) -> str | None:
    """What --job, or else the key job of a command's settings files, says before any is parsed."""
    job = stated(words, folder, "job")
    return None if job is None else str(job)


def stated(words: list[str], folder: str, setting: str) -> object:
    """The same for any setting that decides which others there are, such as data.recordings."""
    first_flag = next((place for place, word in enumerate(words) if _is_flag(word)), len(words))
    files = words[:first_flag]
    for word, following in zip(words, [*words[1:], ""], strict=False):
        name, joined, value = word.partition("=")
        if name == f"--{setting}":
            return value if joined else following
        if name in ("--config", "-c") and (joined or following):
            files.append(value if joined else following)
    for file in files:
        found: object = read_settings(_located(file, folder))
        for key in setting.split("."):
            found = found.get(key) if isinstance(found, dict) else None
        if found is not None:
            return found
    return None


class _Known:
    """A parser's settings, with each one's type as text; "none" for a flag that takes no value."""

    def __init__(self, parser: ArgumentParser) -> None:
        self.hints: dict[str, str] = {}
        for action in parser._actions:
            text = str(getattr(action, "_typehint", "none" if action.nargs in (0, "?") else "str"))
            text = "none" if "--print_config" in action.option_strings else text
            text = re.sub(r"typing\.|Optional\[|Annotated\[|<class '", "", text)
            self.hints |= {name[2:]: text for name in action.option_strings if name[:2] == "--"}

    def is_group(self, name: str) -> bool:
        return bool(self._names_below(f"{name}."))

    def spelled(self, typed: str) -> str:
        """A flag's name as the parser has it. A label or a case's name in it stays as typed."""
        owner, _, key = typed.partition(".")
        label, dot, option = key.rpartition(".")
        if dot and self.hints.get(owner, "").startswith("dict[str, list"):
            return f"{owner}.{(label + dot).replace('.', KEY_DOT)}{option.replace('-', '_')}"
        if dot and owner == "cases":
            case, _, setting = key.partition(".")
            return f"{owner}.{case}.{setting.replace('-', '_')}"
        return typed.replace("-", "_")

    def hint(self, name: str) -> str:
        """The type of a setting, which may lie in a dictionary or a class. Unknown names raise."""
        if name in self.hints:
            return self.hints[name]
        prefix = ""
        for part in name.split("."):
            below = self._names_below(prefix)
            owner = prefix[:-1]
            if not below:
                inside = self.hints.get(owner, "")
                require(re.search(r"[Dd]ict|\.", inside), f"{owner} has no setting {part}")
                return "list" if inside.startswith("dict[str, list") else "str"
            elsewhere = [other for other in self.hints if other.endswith(f".{part}")]
            if elsewhere and not prefix and part not in below:
                raise InputError(f"unknown setting '{name}' (did you mean '{elsewhere[0]}'?)")
            require_choice(f"{owner.rpartition('.')[2]} setting".strip(), part, below)
            prefix += f"{part}."
        return "str"

    def typed(self, settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
        """A file's settings with their names checked, 1e5 as a count and one value as a list."""
        found = {}
        for key, value in settings.items():
            name = f"{prefix}{key}"
            hint = self.hint(name)
            if isinstance(value, dict) and (
                self.is_group(name) or hint.startswith("dict[str, list")
            ):
                value = self.typed(value, f"{name}.")
            elif hint.startswith("list") and not isinstance(value, list | None):
                value = [value]
            found[key] = _whole(value, hint)
        return found

    def _names_below(self, prefix: str) -> list[str]:
        names = (n.removeprefix(prefix).split(".")[0] for n in self.hints if n.startswith(prefix))
        return [name for name in dict.fromkeys(names) if name != "help" and "+" not in name]


def _whole(value: Any, hint: str) -> Any:
    """A count that was written as 1e5 or 20.0, as an integer."""
    number = re.fullmatch(r"\d{1,15}(\.\d*)?([eE]\+?\d{1,2})?", str(value))
    counted = hint.startswith("int") and "float" not in hint and number
    return int(float(value)) if counted and float(value).is_integer() else value


def _as_yaml(value: object) -> str:
    """JSON with YAML's escapes: YAML does not join the halves that JSON makes of an emoji."""
    text = json.dumps(value, default=str, ensure_ascii=False)
    return re.sub(r"[^ -~]", lambda found: f"\\U{ord(found[0]):08x}", text)


def _with_labels_kept(name: str, value: str) -> str:
    """A flag's value as a settings file would read it: the parser would take 1.10 for 1.1."""
    try:
        return _as_yaml(parsed_yaml(value)) if name.rstrip("+") in _LABELLED else value
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"--{name} is not valid YAML: {reason(error)}") from error


def _quoted(word: str) -> str:
    """Keep YAML from reading a pattern or a file's name as its own syntax."""
    if word.startswith(("{", "[", '"', "'")):
        return word
    special = re.compile(r"^[*&!%@`|>?#]|[\[\]{}]|: | #")
    return ", ".join(
        _as_yaml(p) if special.search(p) else p for p in map(str.strip, word.split(","))
    )


def _is_flag(word: str) -> bool:
    return bool(re.match(r"--[a-zA-Z]|-[a-z]$", word))


def _take_values(name: str, hint: str, rest: list[str]) -> list[str]:
    count = next((place for place, word in enumerate(rest) if _is_flag(word)), len(rest))
    if hint == "none":
        return []
    if hint.startswith("bool") and not (count and _AFTER_SWITCH.fullmatch(rest[0])):
        return ["true"]
    require(count, f"--{name} needs a value")
    several = (hint.startswith("list") or "| list[float" in hint) and not rest[0].startswith("[")
    if not hint.startswith("list"):  # one number or several: a file's name may follow
        count = next(
            (place for place in range(1, count) if not _NUMBERS.fullmatch(rest[place])), count
        )
    return [rest.pop(0) for _ in range(count if several else 1)]


def _located(name: str, folder: str) -> Path:
    path = as_path(name)
    if not folder or path.is_file():
        return path
    known = shipped_settings(folder)
    if path.parent == Path() and path.stem in known:
        return known[path.stem]
    if not path.suffix and path.parent == Path():
        require_choice("settings file or shipped name", name, known)
    return path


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
