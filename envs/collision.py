"""Where a moving disc first meets a set of line segments."""

from __future__ import annotations

import math
from array import array
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from .layout import Point

SKIN = 1e-7  # how far short of a wall a move stops, as a share of the layout's width
FLOAT32_SKIN = 2e-6  # the same where positions are float32, whose rounding is up to 3e-8 of the width
MAX_WALLS = 2_000_000
_MAX_SQUARES = 4_000_000


def sample(segments: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Cut segments into pieces of at most ``spacing``; return each piece's middle and its segment."""
    spans = segments[:, 1] - segments[:, 0]
    counts = (np.hypot(*spans.T) // spacing).astype(int) + 1
    owners = np.repeat(np.arange(len(segments)), counts)
    along = (np.arange(len(owners)) - (counts.cumsum() - counts)[owners] + 0.5) / counts[owners]
    return segments[owners, 0] + along[:, None] * spans[owners], owners


class Walls:
    """``(n, 2, 2)`` segments that stop a disc, and ``gates`` that stop it only from their left.

    Each square of a grid lists the walls that a move no longer than its side, and centred in it, could
    meet. So a step costs the same on a map of any size. ``square`` suggests a largest side.

    Attributes:
        table: For each wall, its first end (x, y), its direction (ux, uy), its length, and 1 for a gate.
        filed: A sparse ``(squares, walls)`` matrix. Square (column, row) is ``column * shape[1] + row``.
    """

    def __init__(
        self,
        segments: np.ndarray,
        radius: float = 0.0,
        gates: np.ndarray | None = None,
        square: float = math.inf,
    ) -> None:
        solid = segments[(segments[:, 0] != segments[:, 1]).any(axis=1)]
        self.segments = solid if gates is None else np.vstack([solid, gates])
        self.solid, self.gates = np.split(self.segments, [len(solid)])
        corners = self.segments.reshape(-1, 2)
        width, far = float(np.ptp(corners, axis=0).max(initial=0)), float(np.abs(corners).max())
        if not (1e-30 < width < 1e30 and far < 1e8 * width):
            raise ValueError(f"a map {width:g} wide and {far:g} from the origin is beyond float precision")
        self.width, self.skin = width, SKIN * width
        self._standoff = radius + self.skin
        spans = self.segments[:, 1] - self.segments[:, 0]
        lengths = np.hypot(*spans.T)
        gated = np.arange(len(spans)) >= len(solid)
        self.table = np.column_stack([self.segments[:, 0], spans / lengths[:, None], lengths, gated])
        walls = list(map(tuple, self.table.tolist()))
        self.square = max(
            min(square, width / (2 * math.sqrt(len(walls)))),
            1.01 * radius,
            width / math.sqrt(_MAX_SQUARES),
            float(lengths.sum()) / MAX_WALLS,
        )
        self.filed = filed = self._file(corners)
        self.corner, self.shape = np.array([self._left, self._bottom]), (self._columns, self._rows)
        self._first = array("q", filed.indptr.astype(np.int64).tobytes())
        self._filed = np.fromiter(walls, object, len(walls))[filed.indices].tolist()

    def _file(self, corners: np.ndarray) -> csr_array:
        """Lay out the grid, and return a matrix that tells for each square which walls are near it."""
        size = self.square
        margin = self._standoff + 3 * FLOAT32_SKIN * self.width
        reach = margin / size + 0.5 + math.sqrt(0.5) + 0.5  # move, square, piece
        ring = math.ceil(reach - 0.5)
        self._left, self._bottom = (corners.min(0) - (ring + 1) * size).tolist()
        self._columns, self._rows = (np.ptp(corners, axis=0) // size + 2 * ring + 3).astype(int).tolist()
        middles, owners = sample(self.segments, size)
        home, inside = np.divmod((middles - (self._left, self._bottom)) / size, 1)
        squares, walls = [], []
        for shift in product(range(-ring, ring + 1), repeat=2):
            near = np.hypot(*(inside - 0.5 - shift).T) <= reach
            squares.append(((home[near] + shift) @ (self._rows, 1)).astype(np.int32))
            walls.append(owners[near].astype(np.int32))
        pairs = np.concatenate(squares), np.concatenate(walls)
        return csr_array(
            (np.ones(len(pairs[0]), bool), pairs), shape=(self._columns * self._rows, len(self.segments))
        )

    def _near(self, x: float, y: float) -> list[tuple]:
        column, row = (x - self._left) / self.square, (y - self._bottom) / self.square
        if not (0 <= column < self._columns and 0 <= row < self._rows):
            return []
        square = int(column) * self._rows + int(row)
        return self._filed[self._first[square] : self._first[square + 1]]

    def touch(self, position: Point) -> bool:
        """Whether the disc touches a wall."""
        px, py = position
        for x, y, ux, uy, length, gate in self._near(px, py):
            along, height = ux * (px - x) + uy * (py - y), ux * (py - y) - uy * (px - x)
            gap = math.hypot(height, max(-along, along - length, 0))
            if not gate and gap < self._standoff - self.skin / 2:
                return True
        return False

    def clearance(self, position: Point, delta: Point) -> float:
        """The share of a move that the disc can make. It may always move away from what it touches."""
        (px, py), (dx, dy) = position, delta
        distance = math.hypot(dx, dy)
        if not distance:
            return 1.0
        dx, dy, free, checked = dx / distance, dy / distance, distance, 0.0
        while checked < free:
            stretch = min(self.square, free - checked)
            middle = checked + stretch / 2
            if near := self._near(px + middle * dx, py + middle * dy):
                free = _run(near, px, py, dx, dy, free, self._standoff)
            checked += self.square
        # Backing off a little leaves the disc clear of the wall, whatever the rounding.
        return 1.0 if free == distance else max(0.0, free - self.skin) / distance


def _run(walls: list[tuple], px: float, py: float, dx: float, dy: float, free: float, gap: float) -> float:
    """How far, up to ``free``, a point goes in a unit direction before it is ``gap`` from a wall."""
    for x, y, ux, uy, length, gate in walls:
        height, closing = ux * (py - y) - uy * (px - x), uy * dx - ux * dy
        if height <= 0:
            if gate:
                continue
            height, closing = -height, -closing
        if height <= gap:
            run = 0.0
        elif height - gap < closing * free:
            run = (height - gap) / closing
        else:
            continue
        along, sliding = ux * (px - x) + uy * (py - y), ux * dx + uy * dy
        if 0 <= along + run * sliding <= length:
            if closing > 0:
                free = run
            continue
        if along + run * sliding > length:  # it passes the flat side, and may meet the end beyond
            along -= length
        ahead, aside = height * closing - along * sliding, height * sliding + along * closing
        if ahead > 0 and -gap < aside < gap:
            free = min(free, max(0.0, ahead - math.sqrt(gap * gap - aside * aside)))
    return free
