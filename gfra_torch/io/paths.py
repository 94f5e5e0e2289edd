"""Opening inputs and writing outputs safely."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gfra_torch.core.errors import InputError, reason, require

PathLike = str | os.PathLike[str]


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
