"""Load a map file as a maze."""

from __future__ import annotations

from pathlib import Path

from .errors import MapError
from .maze import Maze
from .micromouse import read_micromouse


def load_maze(path: str | Path) -> Maze:
    """Read a micromouse maze."""
    try:
        text = Path(path).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise MapError(path, getattr(error, "strerror", None) or "not a text file") from error
    return Maze(read_micromouse(text, str(path)), step=1 / 6)
