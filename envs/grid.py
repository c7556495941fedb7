"""Square cells placed in the plane, and shortest routes over them."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

Cell = tuple[int, int]


class Grid:
    """A boolean array, indexed ``[x, y]``. The point ``corner + (x, y) @ axes`` is a cell's own corner."""

    def __init__(self, passable: np.ndarray, corner: np.ndarray, axes: np.ndarray) -> None:
        self.passable, self.corner, self.axes = passable, corner, axes
        self.side = math.hypot(*axes[0])
        self._routes: dict[tuple[Cell, Cell], float] = {}

    def centres(self, cells: np.ndarray | Cell) -> np.ndarray:
        return self.corner + (np.asarray(cells) + 0.5) @ self.axes

    def cells(self, points: np.ndarray) -> np.ndarray:
        """The cell under each point. Off the grid, it is one of the ring of cells just outside."""
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.nan_to_num((points - self.corner) @ self.axes.T / self.side**2, nan=-1)
        return np.floor(scaled.clip(-1, self.passable.shape)).astype(int)

    def holds(self, cells: np.ndarray) -> np.ndarray:
        """Which of ``(n, 2)`` cells are on the grid and passable."""
        inside = np.logical_and.reduce((cells >= 0) & (cells < self.passable.shape), axis=1)
        return inside & self.passable[tuple((cells * inside[:, None]).T)]

    def region(self, cell: Cell | None = None) -> np.ndarray:
        """A mask of the cells connected to ``cell``, or else of the largest connected region."""
        labels = ndimage.label(self.passable)[0]
        return labels == (np.bincount(labels[self.passable]).argmax() if cell is None else labels[cell])

    def roomiest(self) -> np.ndarray:
        """The middle of the largest open square in the largest region."""
        room = ndimage.distance_transform_cdt(np.pad(self.region(), 1))[1:-1, 1:-1]
        return self.centres(np.array(np.unravel_index(room.argmax(), room.shape)))

    def route(self, start: Cell, goal: Cell, guess: float | None = None) -> float:
        """The length of the shortest 8-connected route that cuts no corner; infinite if there is none.

        The search is quick if the route is no longer than ``guess`` cells, or else is nearly straight.
        """
        if (start, goal) not in self._routes:
            number, graph = self._graph
            bound = 1.3 * math.dist(start, goal) + 2 if guess is None else max(guess, 0)
            halves = dijkstra(graph, indices=[number[start], number[goal]], limit=bound / 2 + 1)
            if (length := (halves[0] + halves[1]).min()) > bound:
                length = dijkstra(graph, indices=number[start])[number[goal]]
            self._routes[start, goal] = self.side * float(length)
        return self._routes[start, goal]

    def farthest(self, start: Cell) -> float:
        """The length of the longest of the shortest routes from a cell."""
        number, graph = self._graph
        lengths = dijkstra(graph, indices=number[start])
        return self.side * float(lengths[np.isfinite(lengths)].max())

    @cached_property
    def _graph(self) -> tuple[np.ndarray, csr_array]:
        cells, size = np.pad(self.passable, 1), int(self.passable.sum())
        number = np.full(cells.shape, -1, np.int32)
        number[cells] = np.arange(size)
        x, y = np.nonzero(cells)
        moves = [(dx, dy) for dx in (-1, 0, 1) for dy in (-1, 0, 1) if dx or dy]
        heads = np.column_stack(
            [np.where(cells[x + dx, y] & cells[x, y + dy], number[x + dx, y + dy], -1) for dx, dy in moves]
        )
        allowed = heads >= 0
        lengths = np.broadcast_to([math.hypot(*move) for move in moves], heads.shape)[allowed]
        first = np.concatenate([[0], allowed.sum(axis=1).cumsum()]).astype(np.int32)
        return number[1:-1, 1:-1], csr_array((lengths, heads[allowed], first), shape=(size, size))
