"""Settings in YAML."""

import os
import re
from pathlib import Path
from typing import Any

import yaml

from gfra_torch.core.errors import InputError, reason, require
from gfra_torch.io.migrations import upgraded_settings
from gfra_torch.io.paths import PathLike, atomic, existing, read_text, require_version

FORMAT_VERSION = 1
_NUMBER = re.compile(r"[-−+]?(\d+\.?\d*|\.\d+)([eE][-−+]?\d+)?$")
# The settings that may name a file.
_FILES = {
    "gain_table",
    "channels",
    "paths",
    "plan",
    "site",
    "pilots",
    "ap_positions",
    "ue_positions",
    "power_mw",
    "receivers",
    "name",
    "detector",
    "pretrained",
    "recordings",
    "recording",
    "truth",
    "validation",
    "arrivals",
}
_INT, _FLOAT, _STR = (f"tag:yaml.org,2002:{kind}" for kind in ("int", "float", "str"))


class _Numbers(yaml.resolver.Resolver):
    """Takes 1e-10 for a number and 010 for ten, and no text for a date."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        if kind is yaml.ScalarNode and implicit[0] and _NUMBER.match(value):
            return _INT if value.lstrip("+-−").isdecimal() else _FLOAT
        tag = super().resolve(kind, value, implicit)
        return _STR if tag.endswith(":timestamp") else tag


class _Dumper(_Numbers, yaml.SafeDumper):
    """Quotes the text that `_Loader` would take for a number."""


class _Loader(_Numbers, yaml.CSafeLoader):
    """Refuses a setting that is given twice, and keeps labels and names as they were typed."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        names = [key.value for key, _ in node.value]
        for place, (key, value) in enumerate(node.value):
            if key.value in names[:place]:
                raise yaml.MarkedYAMLError(None, None, f"{key.value} is set twice", key.start_mark)
            if (
                key.value == "label"
                and isinstance(value, yaml.ScalarNode)
                and value.value != "null"
            ):
                node.value[place] = key, yaml.ScalarNode(_STR, value.value)
            if isinstance(key, yaml.ScalarNode) and not key.tag.endswith(":merge"):
                key.tag = _STR
        return super().construct_mapping(node, deep)

    def construct_number(self, node: Any) -> float:
        text = node.value.replace("−", "-")
        if not _NUMBER.match(text):  # such as .inf or 0x10
            return (
                self.construct_yaml_int(node)
                if node.tag == _INT
                else self.construct_yaml_float(node)
            )
        return int(text) if node.tag == _INT else float(text)


_Loader.add_constructor(_INT, _Loader.construct_number)
_Loader.add_constructor(_FLOAT, _Loader.construct_number)


def parsed_yaml(text: str) -> Any:
    """What a settings file, or a flag with a list or a dictionary, says."""
    return yaml.load(text, _Loader)


def read_settings(path: PathLike) -> dict[str, Any]:
    """A settings file as a dictionary. An input that lies beside the file is found there."""
    source = existing(path, "settings file")
    text = re.sub(r"(?m)^[ \t]+$", "", read_text(source))  # YAML takes no tab on an empty line
    try:
        settings = parsed_yaml(text)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        is_tabbed = re.match(r" *\t", f"{text}\n".split("\n")[line - 1])
        tab = "; indent with spaces, not tabs" if is_tabbed else ""
        raise InputError(f"{source}, line {line}: {error.problem}{tab}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{source} is not valid YAML: {reason(error)}") from error
    require(isinstance(settings, dict), f"{source} must hold lines of the form 'name: value'")
    require_version(source, settings.pop("format_version", 1), FORMAT_VERSION)
    return _with_files_found(upgraded_settings(settings), source.parent)


def write_settings(path: Path, settings: dict[str, Any]) -> None:
    """Write settings that `read_settings` reads back."""
    stamped = {"format_version": FORMAT_VERSION} | settings
    with atomic(path) as draft:
        text = yaml.dump(stamped, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
        draft.write_text(text, encoding="utf-8")


def with_absolute_paths(settings: Any) -> Any:
    """The same settings for use from any folder."""
    return _with_files_found(settings, Path.cwd())


def _with_files_found(value: Any, folder: Path, name: str = "") -> Any:
    if isinstance(value, dict):
        return {key: _with_files_found(item, folder, str(key)) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_files_found(item, folder, name) for item in value]
    named = name.rpartition(".")[2] in _FILES and isinstance(value, str) and Path(value).suffix
    if not (named and (folder / value).is_file()):
        return value
    plain = Path(os.path.normpath(folder / value))  # past a link, .. may lead elsewhere
    return str(plain if plain.is_file() and plain.samefile(folder / value) else folder / value)
