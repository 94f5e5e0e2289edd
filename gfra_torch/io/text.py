"""Text files in whatever encoding an editor or a spreadsheet gave them."""

import json
import re
from pathlib import Path

from gfra_torch.core.errors import require
from gfra_torch.core.limits import require_memory
from gfra_torch.io.paths import reading

# Excel's CSV files are in cp1252. Their letters are no UTF-8, and so arrive as escapes.
_WINDOWS = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_PLAIN = str.maketrans(
    _WINDOWS | dict.fromkeys("\ufeff\u200b\x1a", "") | dict.fromkeys("\xa0\u202f\udca0", " ")
)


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
