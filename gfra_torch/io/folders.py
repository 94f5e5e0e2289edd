"""A folder that one run has to itself."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from gfra_torch.core.errors import InputError, reason, require
from gfra_torch.io.paths import require_writable_folder

#: The file by which a folder is known to belong to each kind of run.
MARKS = {"sweep": Path("state", "run.json"), "training": Path("resume.safetensors")}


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
