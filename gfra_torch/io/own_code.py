"""Importing what a user names as module:name.

Only names that the user typed come here, never one from a recording or a checkpoint.
"""

import importlib
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gfra_torch.core.errors import InputError, reason, require

_NAME = re.compile(r"([^\W\d][\w.]*):([^\W\d][\w.]*)")


def names_own_code(name: str) -> bool:
    """Whether this has the form module:name, and is no file's name."""
    return bool(_NAME.fullmatch(name)) and not Path(name).exists()


@contextmanager
def working_folder_searched() -> Iterator[None]:
    """Find modules in the working folder for the time being, as `python -m` does."""
    folder = str(Path.cwd())
    if folder in sys.path:
        yield
        return
    # Last, so that a stray random.py there stands in for no library that loads later.
    sys.path.append(folder)
    try:
        yield
    finally:
        sys.path.remove(folder)


def imported(name: str) -> object:
    """What module:name stands for."""
    module_name, _, own_name = name.partition(":")
    importlib.invalidate_caches()
    with working_folder_searched():
        try:
            module = importlib.import_module(module_name)
        except (ImportError, SyntaxError) as error:
            raise InputError(f"cannot import {module_name}: {reason(error)}") from error
    found: object = module
    for part in own_name.split("."):
        require(hasattr(found, part), f"{module.__file__ or module_name} has no {own_name}")
        found = getattr(found, part)
    return found
