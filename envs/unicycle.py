"""A maze for a body that must turn before it can go."""

from __future__ import annotations

import math
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from .generators import lattice_maze
from .layout import Layout, Point
from .maze import Maze
from .vector import on_host
from .vector_maze import VectorMaze

TURN = 0.5  # radians in one step


class VectorUnicycle(VectorMaze):
    """Many :class:`Unicycle` bodies."""

    _rows = (*VectorMaze._rows, "_headings")

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._headings = self._tensor(np.zeros(self.num_envs))

    def single(self) -> Any:
        twin = super().single()
        twin.heading = float(on_host(self._headings)[0])
        return twin

    def _stand(self, bodies: np.ndarray, points: np.ndarray) -> None:
        super()._stand(bodies, points)
        self._write(
            "_headings", bodies, [self._streams.generator(b).uniform(-math.pi, math.pi) for b in bodies]
        )

    def _restart(self, uniform: Tensor) -> None:
        super()._restart(uniform)
        self._headings = torch.where(self._over, math.tau * (uniform[:, -1] - 0.5), self._headings)

    def _displacement(self, push: Tensor, noise: Tensor | float) -> Tensor:
        forward, turn = (push + noise).clamp(-1, 1).unbind(1)
        headings = self._headings + TURN * turn
        self._headings = headings - math.tau * (headings / math.tau).round()
        return self.step_length * forward.clamp(min=0)[:, None] * self._facing()

    def _facing(self) -> Tensor:
        return torch.stack([self._headings.cos(), self._headings.sin()], 1)

    def _observe(self) -> dict[str, Tensor]:
        seen = super()._observe() if self.episodic else {"achieved_goal": super()._observe()}
        return seen | {"observation": torch.cat([seen["achieved_goal"], self._facing()], 1)}


class Unicycle(Maze):
    """An action is (forward, turn). A step turns, then moves along the new heading, never backward.

    It observes a goal dict: ``observation`` is (x, y, cos, sin), and ``achieved_goal`` is (x, y).
    Wherever it is put, it faces in a random direction.
    """

    patience = 2
    vector_class = VectorUnicycle

    def __init__(self, layout: Layout, **options: Any) -> None:
        if layout.dim != 2:
            raise ValueError(f"a unicycle needs a two-dimensional layout, not one of {layout.dim}")
        if options.get("jump"):
            raise ValueError("a unicycle cannot jump")
        super().__init__(layout, **options)
        self.heading = 0.0
        space: Any = self.observation_space
        parts = dict(space) if self.episodic else {"observation": space, "achieved_goal": space}
        place = parts["achieved_goal"]
        whole = gym.spaces.Box(
            np.append(place.low, [-1, -1]), np.append(place.high, [1, 1]), dtype=np.float64
        )
        self.observation_space = gym.spaces.Dict(list((parts | {"observation": whole}).items()))

    def observation(self) -> dict[str, np.ndarray]:
        place = self.seen(self.position)
        whole = np.array([*place, math.cos(self.heading), math.sin(self.heading)])
        goal = {"desired_goal": self.seen(self.goal)} if self.episodic else {}
        return {"observation": whole, "achieved_goal": place, **goal}

    def put(self, position: Point | np.ndarray) -> None:
        super().put(position)
        self._spin()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        _, info = super().reset(seed=seed, options=options)
        self._spin()
        return self.observation(), info

    def _spin(self) -> None:
        self.heading = float(self.np_random.uniform(-math.pi, math.pi))

    def get_state(self) -> dict[str, Any]:
        return {**super().get_state(), "heading": self.heading}

    def set_state(self, state: dict[str, Any]) -> None:
        heading = state.get("heading") if isinstance(state, dict) else None
        if not isinstance(heading, int | float) or not math.isfinite(heading):
            raise ValueError("not a state of this maze: it lacks a heading")
        super().set_state(state)
        self.heading = heading

    def _displacement(self, push: Point) -> Point:
        if self.noise:
            push = (push + self.noise * self.np_random.normal(size=2)).clip(-1, 1).tolist()
        forward, turn = push
        self.heading = math.remainder(self.heading + TURN * turn, math.tau)
        length = self.step_length * max(forward, 0.0)
        return [length * math.cos(self.heading), length * math.sin(self.heading)]


def unicycle_maze(maze_seed: int = 0, **options: Any) -> Unicycle:
    """A unicycle in the 5x5 maze."""
    return Unicycle(lattice_maze(maze_seed), **options)
