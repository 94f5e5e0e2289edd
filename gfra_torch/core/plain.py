"""Plain values, as JSON, YAML and CSV files hold them."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

#: Names with their values: a file's settings, or a row of results. Only the reader knows the types.
Record: TypeAlias = dict[str, Any]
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


def fields_of(instance: "DataclassInstance") -> dict[str, object]:
    """A dataclass's fields by name. Unlike `dataclasses.asdict`, it copies none of them."""
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
