"""The figure that the library draws on. Importing this loads Matplotlib."""

import io

from matplotlib.artist import Artist
from matplotlib.figure import Figure


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        data = io.BytesIO()
        self.savefig(data, format="png", dpi=110)
        return data.getvalue()


def add_legend(figure: Figure) -> None:
    """One legend for all panels."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        entries |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    if entries:
        longest = max(map(len, entries))
        columns = max(1, min(len(entries), int(13 * figure.get_figwidth() / (longest + 8))))
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize=9,
        )
