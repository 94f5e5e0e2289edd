"""A compressed SigMF archive as a plain one, in which any sample can be sought."""

import bz2
import gzip
import lzma
import shutil
import tarfile
import tempfile
import weakref
import zipfile
from pathlib import Path

from gfra_torch.core.errors import require

_STREAMS = {".gz": gzip.GzipFile, ".xz": lzma.LZMAFile, ".bz2": bz2.BZ2File}


def is_compressed(path: Path) -> bool:
    """By its name."""
    return path.suffix.lower() in (*_STREAMS, ".zip", ".zst")


class Unpacked:
    """A temporary tar file `path` with the contents of `source`. It goes when this object does."""

    def __init__(self, source: Path) -> None:
        suffix = source.suffix.lower()
        require(suffix != ".zst", f"{source} must be unpacked first: Zstandard is not read")
        folder = tempfile.mkdtemp(prefix="gfra-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.source, self.path = source, Path(folder, "archive.sigmf")
        if suffix in _STREAMS:
            with _STREAMS[suffix](source) as packed, self.path.open("wb") as plain:
                shutil.copyfileobj(packed, plain)
            return
        with zipfile.ZipFile(source) as zipped, tarfile.open(self.path, "w") as archive:
            for entry in zipped.infolist():
                if not entry.is_dir():
                    member = tarfile.TarInfo(entry.filename)
                    member.size = entry.file_size
                    with zipped.open(entry) as stream:
                        archive.addfile(member, stream)
