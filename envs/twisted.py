"""Mazes in which an action does not point where the agent goes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .generators import lattice_maze
from .layout import Layout, Point
from .maze import Maze
from .vector_maze import VectorMaze

FULL_TWIST = 24.0  # the distance over which a drifting angle goes once round


class VectorTwistedMaze(VectorMaze):
    """Many bodies in a :class:`TwistedMaze`."""

    def _displacement(self, push: Tensor, noise: Tensor | float) -> Tensor:
        (x, y), (east, north), drift = self._positions.unbind(1), push.unbind(1), self._world.drift
        angle = self._world.angle + float(self._zero @ drift) + drift[0] * x + drift[1] * y
        cos, sin = angle.cos(), angle.sin()
        return super()._displacement(
            torch.stack([cos * east - sin * north, sin * east + cos * north], 1), noise
        )


class TwistedMaze(Maze):
    """A plane maze that turns each action by ``angle + drift · position`` radians, anticlockwise."""

    vector_class = VectorTwistedMaze

    def __init__(
        self, layout: Layout, angle: float, drift: tuple[float, float] = (0.0, 0.0), **options: Any
    ) -> None:
        if layout.dim != 2:
            raise ValueError(f"a twisted maze needs a two-dimensional layout, not one of {layout.dim}")
        if len(drift) != 2 or not math.isfinite(angle + sum(drift)):
            raise ValueError(f"angle and the two numbers of drift must be finite, not {angle} and {drift}")
        super().__init__(layout, **options)
        self.angle, self.drift = angle, drift

    def _options(self) -> list[Any]:
        return [*super()._options(), self.angle, np.round(self.drift, 12)]

    def _displacement(self, push: Point) -> Point:
        angle = self.angle + self.drift[0] * self.position[0] + self.drift[1] * self.position[1]
        cos, sin = math.cos(angle), math.sin(angle)
        return super()._displacement([cos * push[0] - sin * push[1], sin * push[0] + cos * push[1]])


def twisted_maze(
    drifting: bool = False, maze_seed: int = 0, twist_seed: int | None = None, side: int = 5, **options: Any
) -> TwistedMaze:
    """The 5x5 maze with actions turned by 90 to 270 degrees.

    Args:
        drifting: The angle also goes once round every 24 units, along a random direction.
        maze_seed: Fixes the walls.
        twist_seed: Fixes the angle and that direction. By default it is ``maze_seed``.
        side: The nodes along each side.
    """
    rng = np.random.default_rng([maze_seed if twist_seed is None else twist_seed, 1])
    angle, bearing = math.pi * rng.uniform(0.5, 1.5), rng.uniform(0, math.tau)
    rate = drifting * math.tau / FULL_TWIST
    drift = rate * math.cos(bearing), rate * math.sin(bearing)
    return TwistedMaze(lattice_maze(maze_seed, side), angle, drift, **options)
