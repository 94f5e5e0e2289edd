"""The entry point. It loads nothing heavy until a subcommand needs it."""

import argparse
import importlib
import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gfra_torch import __version__
from gfra_torch.core.errors import COUNTED, InputError, Terminated, is_out_of_memory, reason

COMMANDS = {
    "eval": ("evaluate", "sweep settings over receivers; write a table and figures"),
    "detect": ("detect", "run a receiver on a recording"),
    "fit": ("fit", "learn a site's gains and delays from its own traffic"),
    "design": ("design", "choose a site's pilots and powers"),
    "predict": ("predict", "predict the bound's misses; find the least power, pilots or APs"),
    "simulate": ("simulate", "write a simulated recording and its truth"),
    "train": ("train", "train an unfolded receiver"),
    "prach": ("prach", "find LTE and NR random-access preambles in captures"),
    "bench": ("bench", "time the kernels and the receivers"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `gfra` with these arguments, and return its exit status: 2 for bad input.

    Example:
        >>> import gfra_torch as gfra
        >>> gfra.main("simulate --out recording.npz --num-windows 6".split())
        Wrote 6 windows to recording.npz, and their truth to recording.truth.npz
        0
    """
    given = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(
        prog="gfra",
        description="Grant-free random access in cell-free massive MIMO.",
        epilog="gfra COMMAND --help lists a command's settings.",
    )
    parser.add_argument("--version", action="version", version=f"gfra {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(given[:1]).command
    try:
        module = importlib.import_module(f"gfra_torch.cli.{COMMANDS[command][0]}")
        with warnings.catch_warnings(), _sigterm_raises(), _any_encoding():
            warnings.showwarning = _WarningPrinter()
            module.run(given[1:])
    except InputError as error:
        print(f"gfra {command}: {error}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, Terminated) as stop:
        resumes = "; the same command goes on from here" if command in ("eval", "train") else ""
        how, status = ("terminated", 143) if isinstance(stop, Terminated) else ("interrupted", 130)
        print(f"gfra {command}: {how}{resumes}", file=sys.stderr)
        return status
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        print(f"gfra {command}: {reason(error)}{where}", file=sys.stderr)
        return 2
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        advice = "take fewer windows at a time, or a smaller system"
        print(f"gfra {command}: out of memory; {advice}", file=sys.stderr)
        return 2
    return 0


@contextmanager
def _sigterm_raises() -> Iterator[None]:
    """Unwind as Ctrl-C does, so that finished work is saved and no draft is left."""

    def stop(*_: object) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _any_encoding() -> Iterator[None]:
    """Escape what the output's encoding lacks, as Python does on stderr: finished work must not
    end in an error."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream.errors != "strict":
        yield
        return
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        stream.reconfigure(errors="strict")


class _WarningPrinter:
    """Prints each of a command's warnings once, as one line."""

    def __init__(self) -> None:
        self.shown: set[str] = set()

    def __call__(self, message: Warning | str, *_: object, **__: object) -> None:
        text = str(message)
        if text not in self.shown:
            counted = any(COUNTED in earlier for earlier in self.shown)
            print(f"warning: {text.replace(COUNTED, '') if counted else text}", file=sys.stderr)
            self.shown.add(text)
