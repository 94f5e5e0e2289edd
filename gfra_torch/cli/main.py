"""The entry point. It loads nothing heavy until a subcommand needs it."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from gfra_torch import __version__
from gfra_torch.errors import InputError

_COMMANDS = {
    "eval": ("evaluate", "sweep settings over receivers; write a table and figures"),
    "detect": ("detect", "run a receiver on a recording"),
    "simulate": ("simulate", "write a simulated recording and its truth"),
    "train": ("train", "train an unfolded receiver"),
    "bench": ("bench", "time the kernels and the receivers"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `gfra` with these arguments, and return its exit status: 2 for bad input."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(
        prog="gfra",
        description="Grant-free random access in cell-free massive MIMO.",
        epilog="gfra COMMAND --help lists a command's settings.",
    )
    parser.add_argument("--version", action="version", version=f"gfra {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(given[:1]).command
    try:
        module = importlib.import_module(f"gfra_torch.cli.{_COMMANDS[command][0]}")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            module.run(given[1:])
    except InputError as error:
        print(f"gfra {command}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resumes = "; the same command goes on from here" if command in ("eval", "train") else ""
        print(f"gfra {command}: interrupted{resumes}", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
