"""The figure that the library draws on, and users' words in it. This loads Matplotlib."""

import io
from collections.abc import Iterable

from matplotlib import font_manager, rc_context
from matplotlib.artist import Artist
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from gfra_torch.core.errors import InputError, warn
from gfra_torch.core.plain import Untyped

# A space of no width. Matplotlib leaves a label that starts with an underscore out of legends.
_SHIELD = "\u200b"


class Picture(Figure):
    """A figure that a notebook shows without pyplot, and whose files a publisher takes."""

    def savefig(self, fname: Untyped, **options: Untyped) -> None:
        """Matplotlib's, without its Type 3 fonts. `PdfPages` embeds its fonts itself, later."""
        with rc_context(
            {} if isinstance(fname, PdfPages) else {"pdf.fonttype": 42, "ps.fonttype": 42}
        ):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        data = io.BytesIO()
        self.savefig(data, format="png", dpi=110)
        return data.getvalue()


def legend_label(label: str, is_taken: bool = False) -> str:
    """What to label a line with, so that `add_legend` gives it an entry with exactly these words.

    Args:
        is_taken: One of the figure's own entries has the same words.
    """
    return _SHIELD + label if is_taken or label.startswith(("_", _SHIELD)) else label


def add_legend(figure: Figure, math: bool = False, size: float = 9) -> None:
    """One legend for all panels."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        entries |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    if not entries:
        return
    letters = 117 * figure.get_figwidth() / size
    columns = max(1, min(len(entries), int(letters / (max(map(len, entries)) + 8))))
    legend = figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=size,
    )
    for text in legend.get_texts():
        text.set_text(text.get_text().removeprefix(_SHIELD))
    as_typed(legend.get_texts(), math)


def as_typed(texts: Iterable[Text], math: bool = False) -> None:
    """Draw a user's words letter by letter, in fonts that have them; with `math`, $…$ is TeX."""
    for text in texts:
        text.set(parse_math=math, usetex=False)
        text.set_fontfamily([*text.get_fontfamily(), *_further_fonts(text)])
        try:
            if math:
                text.get_window_extent()
        except ValueError as error:
            why = str(error).strip().splitlines()[-1]
            raise InputError(
                f"the label {text.get_text()} is no valid mathematics: {why}"
            ) from None


def _further_fonts(text: Text) -> list[str]:
    def lacked(letters: set[str], font: FontProperties) -> set[str]:
        known = font_manager.get_font(font_manager.findfont(font)).get_charmap()
        return {letter for letter in letters if ord(letter) not in known}

    missing = lacked(set(text.get_text()) - {"\n"}, text.get_fontproperties())
    families = []
    installed = {font.name for font in font_manager.fontManager.ttflist if font.weight == 400}
    # Matplotlib's font of last resort claims every letter, and draws a box for it.
    for name in [
        "DejaVu Sans",
        "STIXGeneral",
        *sorted(n for n in installed if "Last Resort" not in n),
    ]:
        if missing and (left := lacked(missing, FontProperties(family=[name]))) != missing:
            families.append(name)
            missing = left
    if missing:
        warn(f"no installed font has {''.join(sorted(missing))}, of the label {text.get_text()}")
    return families
