"""Opening inputs and writing outputs safely, and a folder that one run has to itself."""

import json
import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from gfra_torch.core.errors import InputError, reason, require
from gfra_torch.core.limits import require_memory

PathLike = str | os.PathLike[str]

#: The file by which a folder is known to belong to each kind of run.
MARKS = {"sweep": Path("state", "run.json"), "training": Path("resume.safetensors")}

# Excel's CSV files are in cp1252. Their letters are no UTF-8, and so arrive as escapes.
_WINDOWS = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_PLAIN = str.maketrans(
    _WINDOWS | dict.fromkeys("\ufeff\u200b\x1a", "") | dict.fromkeys("\xa0\u202f\udca0", " ")
)


def as_path(path: PathLike) -> Path:
    """A user's path, with a leading ~ as the home folder."""
    require(isinstance(path, str | os.PathLike), f"expected a path, got {path!r}")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's raises on ~nobody)


def existing(path: PathLike, what: str) -> Path:
    """The path of an input file that is there and not empty."""
    found = as_path(path)
    require(found.exists(), f"{what} {found} does not exist")
    require(found.is_file(), f"{what} {found} is not a file")
    require(found.stat().st_size, f"{what} {found} is empty")
    return found


def writable(path: PathLike, suffixes: Iterable[str], inputs: Iterable[PathLike] = ()) -> Path:
    """Check an output before the work starts: its type, its folder, and that it is no input."""
    target = as_path(path)
    known = list(suffixes)
    require(target.suffix.lower() in known, f"output {target} must end in {' or '.join(known)}")
    require(not target.is_dir(), f"output {target} is a folder")
    for source in map(as_path, inputs):
        same = target.exists() and source.exists() and target.samefile(source)
        require(not same, f"output {target} is also an input; choose another name")
    require_writable_folder(target.parent)
    return target


def require_writable_folder(folder: Path) -> None:
    """Require a folder that can be written to, or made."""
    nearest = next(p for p in (folder.absolute(), *folder.absolute().parents) if p.exists())
    require(nearest.is_dir(), f"cannot write to {folder}: {nearest} is not a folder")
    require(os.access(nearest, os.W_OK), f"cannot write to {folder}: permission denied")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a draft to write to. It takes the place of `path` only once it is whole and on disk."""
    draft = path.with_name(f".{secrets.token_hex(4)}.part{path.suffix.lower()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {reason(error)}") from error


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Report a parser's failure as a damaged file. Parsers raise all kinds of errors on one."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"cannot read {path}: it is damaged, cut short or not {what} ({reason(error)})"
        ) from error


def require_version(path: Path, found: object, newest: int) -> None:
    """Require a format version that this release can read."""
    text = str(found).removesuffix(".0")
    require(text.isdecimal() and int(text) >= 1, f"{path} has an invalid format_version, {found}")
    require(
        int(text) <= newest,
        f"{path} has format version {text}, newer than the {newest} that this gfra_torch reads; "
        "upgrade gfra_torch",
    )


def shipped_settings(folder: str) -> dict[str, Path]:
    """The settings files that ship in `eval`, whatever their question, or in `train`, by name."""
    files = shipped(folder).glob("*/*.yaml" if folder == "eval" else "*.yaml")
    return {file.stem: file for file in sorted(files, key=lambda file: file.stem)}


def shipped(folder: str) -> Path:
    """The `checkpoints`, `eval` or `train` folder, in an installed wheel or in the checkout."""
    package = Path(__file__).parents[1]
    inside = package / "_shipped" / folder
    return inside if inside.is_dir() else package.parent / folder


@contextmanager
def claimed(folder: Path, kind: str) -> Iterator[None]:
    """Lock the folder for a sweep or a training. Leave nothing if the run saved nothing."""
    require_writable_folder(folder)
    for other, mark in MARKS.items():
        taken = other != kind and (folder / mark).exists() and not (folder / MARKS[kind]).exists()
        require(not taken, f"{folder} holds a {other}; choose another folder")
    state = folder / "state"
    made = [path for path in (state, *state.parents) if not path.exists()]
    lock = FileLock(state / "lock", blocking=False)
    try:
        state.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout as error:
        raise InputError(
            f"another {kind} is running in {folder}, or a run of another kind. If a script "
            'starts workers, put the script\'s work under if __name__ == "__main__":'
        ) from error
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {reason(error)}") from error
    try:
        yield
    finally:
        if not (folder / MARKS[kind]).exists():
            with suppress(OSError):
                (state / "lock").unlink()
                for path in made:
                    path.rmdir()
        lock.release()


def read_text(path: Path) -> str:
    """A file's text, with plain line ends and spaces."""
    # Split into cells, text takes about 16 times its size on disk.
    require_memory(f"parsing {path}", 16 * path.stat().st_size, "save the table as .npy")
    with reading(path, "a text file"):
        data = path.read_bytes()
        # A detector that goes by statistics takes short UTF-8 files with a µ or a − for cp1252.
        text = data.decode(json.detect_encoding(data), "surrogateescape")
    require(
        not re.search(r"[\x00-\x08]", text),
        f"{path} is not a text file; from a spreadsheet, save it as CSV",
    )
    return re.sub(r"\r+\n|\r", "\n", text).translate(_PLAIN)
