"""Micromouse contest mazes, drawn in text with ``o`` or ``+`` posts."""

from __future__ import annotations

import numpy as np
import shapely

from .errors import MapError
from .layout import Problem, Skeleton
from .walls import PolygonLayout

WALL = 1 / 15  # the thickness of a wall, in cells


class MicromouseLayout(PolygonLayout):
    """Trips join random free points; their reference route runs from cell centre to cell centre."""

    unit = "cells"

    def problems(self, count: int, rng: np.random.Generator) -> list[Problem]:
        shifts = rng.uniform(-0.5, 0.5, (count, 2, 2)) * (1 - WALL) * (1 - 1e-3)
        return [
            Problem(start + shift[0], goal + shift[1], distance)
            for (start, goal, distance), shift in zip(super().problems(count, rng), shifts, strict=True)
        ]


def read_micromouse(text: str, path: str) -> MicromouseLayout:
    """Cell (x, y) is centred on (x + 0.5, y + 0.5), with y up. An unknown wall is closed."""
    lines = text.rstrip().splitlines()
    if len(lines) < 3 or len(lines) % 2 == 0 or len(lines[0].rstrip()) % 4 != 1:
        raise MapError(path, "a maze of N by M cells has 2M + 1 lines of 4N + 1 characters", len(lines))
    width, height = len(lines[0].rstrip()) // 4, len(lines) // 2
    for number, line in enumerate(lines, 1):
        if len(line.rstrip()) != 4 * width + 1:
            raise MapError(path, f"expected {4 * width + 1} characters, found {len(line.rstrip())}", number)
    rows, half = lines[::-1], WALL / 2
    solid = [
        shapely.box(x - half, y - half, x + half, y + half) for x, y in np.ndindex(width + 1, height + 1)
    ]
    hallways, root = [], 0
    for x, y in np.ndindex(width, height):
        cell = x * height + y
        root = cell if rows[2 * y + 1][4 * x + 2] == "S" else root
        if x and rows[2 * y + 1][4 * x] == " ":
            hallways.append((cell - height, cell))
        else:
            solid.append(shapely.box(x - half, y, x + half, y + 1))
        if y and rows[2 * y][4 * x + 2] == " ":
            hallways.append((cell - 1, cell))
        else:
            solid.append(shapely.box(x, y - half, x + 1, y + half))
    region = shapely.box(half, half, width - half, height - half).difference(shapely.union_all(solid))
    centres = np.indices((width, height)).reshape(2, -1).T + 0.5
    return MicromouseLayout(region.simplify(1e-9), Skeleton(centres, np.array(hallways).reshape(-1, 2)), root)
