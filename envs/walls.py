"""Two-dimensional free space bounded by straight walls."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import product

import numpy as np
import shapely

from .layout import Layout, Point, Problem, Skeleton

SKIN = 1e-7  # how far short of a wall a move stops, as a share of the layout's width


def boundary(region: shapely.Geometry) -> np.ndarray:
    """A region's edges as ``(n, 2, 2)`` segments, each with the inside on its left."""
    rings = []
    for polygon in shapely.get_parts(region):
        polygon = shapely.geometry.polygon.orient(polygon)
        rings += [np.asarray(ring.coords) for ring in (polygon.exterior, *polygon.interiors)]
    segments = np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings])
    return segments[(segments[:, 0] != segments[:, 1]).any(axis=1)]


class Walls:
    """Segments that stop a point coming from their left, filed by grid square for speed."""

    def __init__(self, segments: np.ndarray) -> None:
        self.segments = segments
        width = float(np.ptp(segments.reshape(-1, 2), axis=0).max())
        self._skin, self._square = SKIN * width, width / (2 * math.sqrt(len(segments)))
        filed = defaultdict(list)
        for (x, y), (x1, y1) in segments.tolist():
            length = math.hypot(x1 - x, y1 - y)
            for square in self._squares(x, y, x1, y1, pad=4 * self._skin):
                filed[square].append((x, y, (x1 - x) / length, (y1 - y) / length, length))
        self._filed = dict(filed)

    def _squares(self, x: float, y: float, x1: float, y1: float, pad: float = 0.0) -> product:
        size = self._square
        return product(
            range(int((min(x, x1) - pad) // size), int((max(x, x1) + pad) // size) + 1),
            range(int((min(y, y1) - pad) // size), int((max(y, y1) + pad) // size) + 1),
        )

    def clearance(self, position: Point, delta: Point) -> float:
        """The share of a move before it enters the thin box around a wall that it approaches."""
        (px, py), (dx, dy), skin, share = position, delta, self._skin, 1.0
        for square in self._squares(px, py, px + dx, py + dy):
            for x, y, ux, uy, length in self._filed.get(square, ()):
                closing, height = uy * dx - ux * dy, ux * (py - y) - uy * (px - x)
                if closing <= 0 or height < -skin or height - skin >= closing * share:
                    continue
                enter, leave = max(0.0, (height - skin) / closing), min(share, (height + skin) / closing)
                along, sliding = ux * (px - x) + uy * (py - y), ux * dx + uy * dy
                if sliding:
                    first, last = sorted(((-skin - along) / sliding, (length + skin - along) / sliding))
                    enter, leave = max(enter, first), min(leave, last)
                if enter <= leave and (sliding or -skin <= along <= length + skin):
                    share = enter
        return share


class PolygonLayout(Layout):
    """The inside of a shapely region, with trips between the nodes of a skeleton.

    ``gates`` are further ``(n, 2, 2)`` segments that can be crossed only from their right.
    """

    def __init__(
        self, region: shapely.Geometry, skeleton: Skeleton, root: int = 0, gates: np.ndarray | None = None
    ) -> None:
        self.region, self.skeleton, self.root = region, skeleton, root
        self.start, self.bounds = skeleton.nodes[root].copy(), np.reshape(region.bounds, (2, 2))
        self._walls = Walls(boundary(region) if gates is None else np.vstack([boundary(region), gates]))

    def is_free(self, points: np.ndarray) -> np.ndarray:
        shapely.prepare(self.region)
        return shapely.intersects_xy(self.region, points)

    def clearance(self, position: Point, delta: Point) -> float:
        return self._walls.clearance(position, delta)

    def problems(self, count: int, rng: np.random.Generator) -> list[Problem]:
        return self.skeleton.problems(count, rng, self.root)

    def outline(self) -> np.ndarray:
        return self._walls.segments.copy()
