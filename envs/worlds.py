"""The built-in worlds, by short name and by Gymnasium id."""

from __future__ import annotations

from typing import Any

import gymnasium as gym

from . import generators, rooms
from .maze import Maze


def _lattice(maze_seed: int = 0, side: int = 5, loops: int = 0, swap_at: int = 0, **options: Any) -> Maze:
    swap = (swap_at, generators.NextLattice(maze_seed, side, loops)) if swap_at else None
    return Maze(generators.lattice_maze(maze_seed, side, loops), swap=swap, **options)


def _polygon(corners: int, maze_seed: int = 0, **options: Any) -> Maze:
    return Maze(generators.polygon_maze(corners, maze_seed), **options)


def _capsules(
    dim: int = 3,
    nodes: int = generators.NODES,
    half_width: float = generators.HALF_WIDTH,
    maze_seed: int = 0,
    swap_at: int = 0,
    **options: Any,
) -> Maze:
    swap = (swap_at, generators.NextCapsules(dim, nodes, half_width, maze_seed)) if swap_at else None
    return Maze(generators.capsule_maze(dim, nodes, half_width, maze_seed), swap=swap, **options)


def _one_way(maze_seed: int = 0, side: int = 5, **options: Any) -> Maze:
    return Maze(generators.one_way_maze(maze_seed, side), **options)


def _obstacles(maze_seed: int = 0, obstacles: int = 14, **options: Any) -> Maze:
    return Maze(rooms.obstacle_room(maze_seed, obstacles), **options)


def _two_rooms(maze_seed: int = 0, gap: float = 0.3, **options: Any) -> Maze:
    return Maze(rooms.two_rooms(maze_seed, gap), **options)


WORLDS: dict[str, str] = {}  # short name -> Gymnasium id


def _register(name: str, title: str, entry_point: Any, limit: int | None = None, **kwargs: Any) -> None:
    if callable(entry_point):  # gym.make reads the render modes here, and a name keeps the spec serialisable
        entry_point.metadata = Maze.metadata
        entry_point = f"{__name__}:{entry_point.__name__}"
    WORLDS[name] = f"hebbgraph/{title}-v0"
    gym.register(WORLDS[name], entry_point, max_episode_steps=limit, kwargs=kwargs)


_register("5x5", "Maze", _lattice)
_register("5x5-2", "Maze2", _lattice, maze_seed=1)
_register("triangle", "TriangleMaze", _polygon, corners=3)
_register("pentagon", "PentagonMaze", _polygon, corners=5)
_register("capsules", "CapsuleMaze", _capsules)
_register("loops", "LoopMaze", _lattice, loops=6)
_register("one-way", "OneWayMaze", _one_way)
_register("obstacles", "Obstacles", _obstacles)
_register("two-rooms", "TwoRooms", _two_rooms)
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
