"""Text files in whatever encoding an editor or a spreadsheet gave them."""

import codecs
import re
from pathlib import Path

from gfra_torch.core.errors import require
from gfra_torch.core.limits import require_memory
from gfra_torch.io.paths import reading

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_PLAIN = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"}
)


def read_text(path: Path) -> str:
    """A file's text, with plain line ends, spaces and minus signs."""
    # Split into cells, text takes about 16 times its size on disk.
    require_memory(f"parsing {path}", 16 * path.stat().st_size, "save the table as .npy")
    with reading(path, "a text file"):
        text = _decode(path.read_bytes())
    require(
        not re.search(r"[\x00-\x08]", text),
        f"{path} is not a text file; from a spreadsheet, save it as CSV",
    )
    return re.sub(r"\r+\n|\r", "\n", text).translate(_PLAIN)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    even = data[0::2].count(0)
    odd = data[1::2].count(0)
    if max(even, odd) > len(data) / 4 > 4 * min(even, odd):
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on digits, signs and separators, so only names can come out wrong.
        return data.decode("cp1252", errors="replace")
