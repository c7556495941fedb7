"""Moving AI grid maps (``.map``) and their scenarios (``.scen``)."""

from __future__ import annotations

import math
import os
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .areas import RasterLayout
from .errors import MapError
from .files import check_size, count_in, decode, filled, number_in, quote, read_bytes
from .grid import Grid
from .layout import Problem

HEADER = re.compile(r"\s*(type\s+\S+|(height|width)\s+\S+)\s*$", re.IGNORECASE)
VERSION = re.compile(r"\s*version\s+([\d.]+)\s*$", re.IGNORECASE)
_FREE, _UNKNOWN = b".GSgs", re.compile(r"[^.GS@OTWgsotw]")  # water cannot be entered from land


def read_movingai(lines: list[str], path: Path, radius: float, start: ArrayLike | None) -> RasterLayout:
    """Cell (x, y) is centred on (x + 0.5, y + 0.5), where y is the row."""
    rows, size = filled(lines), {}
    first = next(index for index, (_, line) in enumerate(rows) if HEADER.match(line))
    for body, (number, line) in enumerate(rows[first:], first + 1):  # noqa: B007
        key, *values = line.lower().split()
        if key == "map" and not values:
            break
        if key.startswith("#"):
            continue
        if not HEADER.match(line):
            raise MapError(path, f"expected type, height, width or map, not {quote(line.strip())}", number)
        if key in size:
            raise MapError(path, f"the {key} is given twice", number)
        if key != "type":
            size[key] = count_in(values[0], f"the {key}", path, number)
        elif values != ["octile"]:
            raise MapError(path, f"the type must be octile, not {quote(values[0])}", number)
    else:
        raise MapError(path, "the header is not followed by the line 'map'", rows[-1][0])
    if missing := [key for key in ("height", "width") if not size.get(key)]:
        raise MapError(path, f"the header gives no {missing[0]} of 1 or more", number)
    check_size(size["width"], size["height"], path, number)
    return RasterLayout(_cells(rows[body:], size["width"], size["height"], path, number), radius, start)


def _cells(rows: list[tuple[int, str]], width: int, height: int, path: Path, header: int) -> np.ndarray:
    rows = [(number, line.strip()) for number, line in rows if not line.lstrip().startswith("#")]
    for number, row in rows[:height]:
        if unknown := _UNKNOWN.search(row):
            cause = f"{unknown[0]!r} in column {unknown.start() + 1} is none of the terrains . G S @ O T W"
            raise MapError(path, cause, number)
        if len(row) != width:
            raise MapError(path, f"the header gives a width of {width}, but this row has {len(row)}", number)
    if len(rows) != height:
        number = rows[min(height, len(rows) - 1)][0] if rows else header
        raise MapError(path, f"the header gives a height of {height}, but {len(rows)} rows follow", number)
    codes = np.frombuffer("".join(row for _, row in rows).encode(), np.uint8)
    return np.isin(np.arange(256), list(_FREE))[codes].reshape(height, width)


def load_scenarios(path: str | os.PathLike, maze: gym.Env) -> list[Problem]:
    """The problems of a Moving AI ``.scen`` file, from cell centre to cell centre, for ``evaluate``.

    Every stated length is checked against the maze's own shortest route, which catches a file that
    belongs to another map. With a robot radius, the distances are those of the robot's routes.

    Raises:
        MapError: The file is broken, or does not fit the maze.
    """
    path, layout = Path(path), getattr(maze.unwrapped, "layout", None)
    rows = [row for row in filled(decode(read_bytes(path), path)) if not row[1].lstrip().startswith("#")]
    if not isinstance(layout, RasterLayout) or not layout.y_down:
        raise MapError(path, "scenarios need a world that was loaded from a Moving AI map")
    versions = [(index, found[1]) for index, (_, line) in enumerate(rows) if (found := VERSION.match(line))]
    if not versions or any(
        line.split()[0].isdigit() and len(line.split()) > 8 for _, line in rows[: versions[0][0]]
    ):
        raise MapError(path, "a scenario file begins with 'version 1'", rows[0][0] if rows else 1)
    first, version = versions[0]
    if version not in ("1", "1.0"):
        raise MapError(path, f"only version 1 is known, not {quote(version)}", rows[first][0])
    problems = [_problem(line, layout, path, number) for number, line in rows[first + 1 :]]
    if not any(problem.distance for problem in problems):
        raise MapError(path, "it holds no problem whose goal differs from its start")
    return problems


def _problem(line: str, layout: RasterLayout, path: Path, number: int) -> Problem:
    words = line.split()  # counted from the end, since the map's name may hold spaces
    if len(words) < 9:
        raise MapError(path, f"a problem has 9 fields, and this line has {len(words)}", number)
    width, height, *ends = (count_in(word, "a size or a cell", path, number) for word in words[-7:-1])
    stated = number_in(words[-1], "the length", path, number)
    if (width, height) != layout.size:
        cause = f"the problem is for a map of {width} by {height}, not {layout.size[0]} by {layout.size[1]}"
        raise MapError(path, cause, number)
    points = np.reshape(ends, (2, 2)) + 0.5
    for name, point, free in zip(("start", "goal"), points, layout.is_free(points), strict=True):
        if not free:
            cause = f"the {name} {tuple(map(int, point))} is not a free cell; is the file for another map?"
            raise MapError(path, cause, number)
    shortest = _route(layout.pixels, points)
    if not math.isclose(shortest, stated, rel_tol=1e-5, abs_tol=0.006):  # some files keep two decimals
        cause = f"the stated length is {stated:g}, but ours is {shortest:g}; is the file for another map?"
        raise MapError(path, cause, number)
    if math.isinf(distance := _route(layout.grid, points)):
        raise MapError(path, f"a robot of radius {layout.radius:g} cannot make this trip", number)
    return Problem(points[0], points[1], distance)


def _route(grid: Grid, points: np.ndarray) -> float:
    cells = grid.cells(points)
    return grid.route(*map(tuple, cells.tolist())) if grid.holds(cells).all() else math.inf
