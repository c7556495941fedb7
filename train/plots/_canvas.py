"""Figures that need no display, and the colours that all pictures share."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hebbgraph.models.storage.files import write_atomically

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, BLACK, GREY = "#CC79A7", "#56B4E9", "#000000", "#BBBBBB"
PALETTE = BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK


@contextmanager
def figure(
    path: str | Path, rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (6.4, 4.8)
) -> Iterator[list[Axes]]:
    """Give a grid's axes, row by row, and save them in the format that ``path`` ends with.

    ``panel`` is the width and the height of each, in inches. No pyplot state is touched.
    """
    canvas = Figure((columns * panel[0], rows * panel[1]), dpi=130, layout="compressed")
    yield list(canvas.subplots(rows, columns, squeeze=False).flat)
    content = io.BytesIO()
    with any_script():
        canvas.savefig(content, format=Path(path).suffix[1:] or "png", bbox_inches="tight")
    write_atomically(path, content.getvalue())


@contextmanager
def any_script() -> Iterator[None]:
    """Do not warn of a title in a script that the font lacks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics, even a file name that is not UTF-8."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def entitle(ax: Axes, title: str | None) -> None:
    if title is not None:
        ax.set_title(plain(title))
