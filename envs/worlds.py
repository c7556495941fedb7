"""The built-in worlds, by short name and by Gymnasium id."""

from __future__ import annotations

from typing import Any

import gymnasium as gym

from .generators import HALF_WIDTH, capsule_maze, lattice_maze, polygon_maze
from .maze import Maze


def _lattice(maze_seed: int = 0, side: int = 5, loops: int = 0, swap_at: int = 0, **options: Any) -> Maze:
    swap = (swap_at, lattice_maze(maze_seed + 1, side, loops)) if swap_at else None
    return Maze(lattice_maze(maze_seed, side, loops), swap=swap, **options)


def _polygon(corners: int, maze_seed: int = 0, **options: Any) -> Maze:
    return Maze(polygon_maze(corners, maze_seed), **options)


def _capsules(
    dim: int = 3, nodes: int = 25, half_width: float = HALF_WIDTH, maze_seed: int = 0, **options: Any
) -> Maze:
    return Maze(capsule_maze(dim, nodes, half_width, maze_seed), **options)


WORLDS: dict[str, str] = {}  # short name -> Gymnasium id


def _register(name: str, title: str, entry_point: Any, limit: int | None = None, **kwargs: Any) -> None:
    WORLDS[name] = f"hebbgraph/{title}-v0"
    gym.register(WORLDS[name], entry_point, max_episode_steps=limit, kwargs=kwargs)


_register("5x5", "Maze", _lattice)
_register("5x5-2", "Maze2", _lattice, maze_seed=1)
_register("triangle", "TriangleMaze", _polygon, corners=3)
_register("pentagon", "PentagonMaze", _polygon, corners=5)
_register("capsules", "CapsuleMaze", _capsules)
_register("twisted", "TwistedMaze", "hebbgraph.envs.twisted:twisted_maze", drifting=False)
_register("drifting", "DriftingMaze", "hebbgraph.envs.twisted:twisted_maze", drifting=True)
_register("unicycle", "Unicycle", "hebbgraph.envs.unicycle:unicycle_maze")
for _level in (1, 2, 3):
    _register(
        f"mountaincar-{_level}",
        f"MountainCar{_level}",
        "hebbgraph.envs.mountain_car:MountainCar",
        999,
        level=_level,
    )
