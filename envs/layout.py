"""The geometry behind a maze, and the trips by which an agent is scored in it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

Point = list[float]


class Problem(NamedTuple):
    """A start, a goal, and the length of the reference route between them."""

    start: np.ndarray
    goal: np.ndarray
    distance: float


class Layout(ABC):
    """Free space, and what a point can do in it."""

    start: np.ndarray
    bounds: np.ndarray  # (2, dim): the lowest and the highest corner
    y_down: bool = False  # whether pictures draw the second axis downward
    unit: str = "world units"

    @property
    def dim(self) -> int:
        return len(self.start)

    @abstractmethod
    def is_free(self, points: np.ndarray) -> np.ndarray:
        """Which of ``(n, dim)`` points lie outside every wall."""

    @abstractmethod
    def clearance(self, position: Point, delta: Point) -> float:
        """The share of ``delta``, from 0 to 1, that can be travelled before the first wall."""

    @abstractmethod
    def problems(self, count: int, rng: np.random.Generator) -> list[Problem]:
        """Draw trips between places that are connected to the start."""

    @abstractmethod
    def outline(self) -> np.ndarray:
        """The walls as ``(n, 2, 2)`` line segments, projected on the first two axes."""


@dataclass(frozen=True)
class Skeleton:
    """The centre lines of a maze: ``(n, dim)`` nodes and the ``(m, 2)`` hallways that join them."""

    nodes: np.ndarray
    hallways: np.ndarray
    one_way: Sequence[int] = ()  # hallways that lead only from their first node to their second

    def distances(self, sources: Sequence[int] | np.ndarray) -> np.ndarray:
        """The length of the shortest centre line from each source to every node."""
        back = np.delete(self.hallways, list(self.one_way), axis=0)[:, ::-1]
        tails, heads = np.vstack([self.hallways, back]).T
        lengths = np.linalg.norm(self.nodes[heads] - self.nodes[tails], axis=1)
        return dijkstra(csr_array((lengths, (tails, heads)), shape=(len(self.nodes),) * 2), indices=sources)

    def problems(self, count: int, rng: np.random.Generator, root: int = 0) -> list[Problem]:
        """Trips between nodes connected to ``root``. No node is a goal twice before all have been."""
        connected = np.flatnonzero(np.isfinite(self.distances([root])[0]))
        if len(connected) < 2:
            raise ValueError("the start is connected to no other place, so there is no trip to score")
        goals = np.resize(rng.permutation(len(connected)), count)
        starts = connected[(goals + rng.integers(1, len(connected), count)) % len(connected)]
        return [
            Problem(
                self.nodes[start].copy(), self.nodes[goal].copy(), float(self.distances([start])[0, goal])
            )
            for start, goal in zip(starts, connected[goals], strict=True)
        ]
