"""Plain values, as JSON, YAML and CSV files hold them."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

T = TypeVar("T")

#: A value from outside, such as a settings file's, that whoever uses it checks.
Untyped: TypeAlias = Any
#: A setting that is a file's name or an array. The command line's parser takes both as they come.
FileOrArray: TypeAlias = Any


def plain(value: Any) -> Any:
    """A value that JSON and YAML can hold. An object from Python is named by its class."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if getattr(value, "ndim", 2) < 2:
        return value.tolist()
    return value if isinstance(value, str | int | float | None) else f"<{type(value).__name__}>"


def fields_of(
    instance: "DataclassInstance", kind: "type[DataclassInstance] | None" = None
) -> dict[str, object]:
    """A dataclass's fields by name, or those of a base. Unlike `asdict`, it copies none of them."""
    return {
        each.name: getattr(instance, each.name) for each in dataclasses.fields(kind or instance)
    }


def called(function: Callable[..., T], arguments: Mapping[str, object]) -> T:
    """Call it with arguments that a user or a file has named. It checks them itself."""
    return function(**arguments)
