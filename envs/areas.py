"""Layouts with no skeleton: rasters and shapely regions. Their reference routes run on a grid."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree

from .collision import MAX_WALLS, Walls, sample
from .grid import Cell, Grid
from .layout import Problem
from .walls import WalledLayout, boundary

REFERENCE_CELLS = 100_000  # how many cells of its reference grid cover a region
_MAX_REFERENCE_SIDE = 2048


def raster_edges(free: np.ndarray) -> np.ndarray:
    """The straight runs of wall around an ``[x, y]`` array's true cells, in whole-number corners."""
    padded, runs = np.pad(free, 1), []
    for cells in (padded, padded.T):
        wall = cells[1:] != cells[:-1]
        ends = wall[:, 1:] != wall[:, :-1]
        if np.count_nonzero(ends) > MAX_WALLS:
            raise ValueError(f"it has more than {MAX_WALLS // 2:,} straight pieces of wall along one axis")
        runs.append(np.argwhere(ends).reshape(-1, 2, 2))
    return np.vstack([runs[0], runs[1][..., ::-1]])


def _eroded(free: np.ndarray, radius: float) -> np.ndarray:
    """The cells whose centre is more than ``radius`` cells from all of every blocked cell and the edge."""
    if 2 * radius >= min(free.shape):
        return np.zeros_like(free)
    margin = int(radius + 0.5)
    padded, clear = np.pad(free, ((margin, margin), (0, 0))), free.copy()
    for dx in range(margin + 1):
        dy = int(math.sqrt(max(radius**2 - max(dx - 0.5, 0) ** 2, 0)) + 0.5)
        band = ndimage.minimum_filter1d(padded, 2 * dy + 1, axis=1, mode="constant")
        clear &= band[margin + dx :][: len(free)] & band[margin - dx :][: len(free)]
    return clear


class GridLayout(WalledLayout):
    """Trips join random points. The robot can follow any route between the centres of ``grid``'s cells.

    With no ``start``, it starts at the roomiest place of the largest region. If ``mapped`` marks some cells,
    that start and the ends of trips are among those, though the robot may go anywhere.
    """

    def __init__(
        self,
        walls: Walls,
        grid: Grid,
        radius: float,
        start: ArrayLike | None,
        mapped: np.ndarray | None = None,
    ) -> None:
        super().__init__(walls, radius)
        self.grid = grid
        if not grid.passable.any():
            raise ValueError(f"it has no free space{f' for a robot of radius {radius:g}' if radius else ''}")
        self._mapped = grid
        if mapped is not None and (grid.passable & mapped).any():
            self._mapped = Grid(grid.passable & mapped, grid.corner, grid.axes)
            # Runs saved by release 0.1.0, which started anywhere, resume by a fingerprint with this start.
            self.hashed_start = grid.roomiest() if start is None else None
        start = self._mapped.roomiest() if start is None else start
        self.start = np.array(self.standing_place(start, "the start"))
        self._home = self._cell_beside(self.start)

    def _cell_beside(self, point: np.ndarray) -> Cell:
        """The nearest passable cell to whose centre the robot can go straight."""
        cells = self.grid.cells(point) + np.indices((9, 9)).reshape(2, -1).T - 4
        cells = cells[self.grid.holds(cells)]
        moves = self.grid.centres(cells) - point
        for index in np.argsort(np.hypot(*moves.T), kind="stable"):
            if self.clearance(point.tolist(), moves[index].tolist()) == 1:
                return tuple(cells[index].tolist())
        raise ValueError(f"the start ({point[0]:.12g}, {point[1]:.12g}) leaves the robot no room to move")

    @cached_property
    def _ends(self) -> np.ndarray:
        """The ``(n, 2)`` cells in which trips begin and end."""
        connected = self.grid.region(self._home)
        mapped = Grid(connected & self._mapped.passable, self.grid.corner, self.grid.axes)
        cells = np.argwhere(connected)
        if mapped.passable.any():
            region = np.argwhere(mapped.region(self._home if mapped.passable[self._home] else None))
            cells = region if len(region) > 1 else cells
        if len(cells) < 2:
            raise ValueError("the start is connected to no other place, so there is no trip to score")
        return cells

    def places(self, count: int, rng: np.random.Generator) -> np.ndarray:
        centres = self.grid.centres(self._ends[rng.integers(len(self._ends), size=count)])
        return np.array([self._point_near(centre, self.grid.axes, rng) for centre in centres])

    def farthest(self) -> float:
        return self.grid.farthest(self._home)

    def problems(self, count: int, rng: np.random.Generator) -> list[Problem]:
        cells, grid, problems = self._ends, self.grid, []
        for _ in range(count):
            ends = cells[rng.choice(len(cells), 2, replace=False)]
            start, goal = (self._point_near(centre, grid.axes, rng) for centre in grid.centres(ends))
            first, last = map(tuple, ends.tolist())
            problems.append(Problem(start, goal, grid.route(first, last)))
        return problems


class RasterLayout(GridLayout):
    """Square pixels, free where ``free[y, x]`` is true. The robot meets a blocked pixel's exact outline.

    Pixel (0, 0) has its outer corner at ``pose``, which is (x, y, yaw). ``mapped[y, x]`` is false where
    a pixel is free but was never surveyed.
    """

    def __init__(
        self,
        free: np.ndarray,
        radius: float = 0.0,
        start: ArrayLike | None = None,
        *,
        resolution: float = 1.0,
        pose: tuple[float, float, float] = (0.0, 0.0, 0.0),
        unit: str = "cells",
        y_down: bool = True,
        mapped: np.ndarray | None = None,
    ) -> None:
        if not free.any():
            raise ValueError("it has no free space")
        self.size, self.unit, self.y_down = free.shape[::-1], unit, y_down
        cos, sin = math.cos(pose[2]), math.sin(pose[2])
        axes = resolution * np.array([[cos, sin], [-sin, cos]])
        xs, ys = np.flatnonzero(free.any(axis=0)), np.flatnonzero(free.any(axis=1))
        box = np.s_[ys[0] : ys[-1] + 1, xs[0] : xs[-1] + 1]
        cropped = free[box].T.copy()
        corner = pose[:2] + np.array([xs[0], ys[0]]) @ axes
        self.pixels = Grid(cropped, corner, axes)
        walls = Walls(corner + raster_edges(cropped) @ axes, radius, square=2.02 * resolution)
        grid = self.pixels
        if radius:
            grid = Grid(_eroded(cropped, (radius + 2 * walls.skin) / resolution), corner, axes)
        super().__init__(walls, grid, radius, start, None if mapped is None else mapped[box].T)

    def is_free(self, points: np.ndarray) -> np.ndarray:
        return self.pixels.holds(self.pixels.cells(points))


def _reference_grid(region: shapely.Geometry, walls: Walls, radius: float, cell: float) -> Grid:
    """The cells of a region between whose centres a disc can surely move."""
    low, high = np.reshape(region.bounds, (2, 2))
    length = np.linalg.norm(np.diff(walls.segments, axis=1), axis=-1).sum()
    cell = max(cell, (high - low).max() / _MAX_REFERENCE_SIDE, length / MAX_WALLS)
    shape = np.ceil((high - low) / cell).astype(int)
    centres = low + cell * (np.indices(shape).reshape(2, -1).T + 0.5)
    shapely.prepare(region)
    inside = shapely.contains_xy(region, centres)
    # With this much room at two neighbouring centres, the disc has its radius all the way between:
    # 0.75² covers half a diagonal, and half the spacing of the marks on the walls.
    room = math.hypot(radius + 2 * walls.skin, 0.75 * cell)
    marks = KDTree(sample(walls.segments, cell / 2)[0])
    inside[inside] = np.isinf(marks.query(centres[inside], distance_upper_bound=room)[0])
    return Grid(inside.reshape(shape), low, cell * np.eye(2))


def _large_regions(grid: Grid) -> int:
    sizes = np.bincount(ndimage.label(grid.passable)[0][grid.passable])
    return int((sizes > 0.005 * sizes.sum()).sum())


class RegionLayout(GridLayout):
    """The inside of a shapely region, crossed by any number of ``(n, 2, 2)`` walls with no thickness.

    ``cell`` is the side of the reference grid's cells. It must be well under the narrowest passage.
    """

    def __init__(
        self,
        region: shapely.Geometry,
        radius: float = 0.0,
        start: ArrayLike | None = None,
        *,
        fences: np.ndarray | None = None,
        cell: float | None = None,
        y_down: bool = False,
    ) -> None:
        self.region, self.y_down = region, y_down
        self._fences = shapely.multilinestrings(fences) if fences is not None else shapely.MultiLineString()
        walls = Walls(boundary(region) if fences is None else np.vstack([boundary(region), fences]), radius)
        grid = _reference_grid(region, walls, radius, cell or math.sqrt(region.area / REFERENCE_CELLS))
        if cell is None and _large_regions(grid) > 1:  # doors narrower than the cells may join them
            finer = (_reference_grid(region, walls, radius, grid.side / factor) for factor in (2, 4))
            grid = min(grid, *finer, key=_large_regions)
        super().__init__(walls, grid, radius, start)

    def is_free(self, points: np.ndarray) -> np.ndarray:
        shapely.prepare([self.region, self._fences])
        return shapely.intersects_xy(self.region, points) & ~shapely.intersects_xy(self._fences, points)

    def geometry(self) -> list[np.ndarray]:
        return [boundary(shapely.normalize(self.region)), shapely.get_coordinates(self._fences)]
