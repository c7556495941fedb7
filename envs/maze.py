"""A point that moves through a layout and stops at its walls."""

from __future__ import annotations

import math
from typing import Any

import gymnasium as gym
import numpy as np

from .layout import Layout, Point, Problem


class Maze(gym.Env):
    """The agent sees its position and gives a velocity, which is cut to unit length.

    It stops at walls without sliding. There is no reward, and no episode ever ends.

    Args:
        layout: The geometry.
        step: The distance covered by an action of unit length.
        jump: An action is instead a displacement of any length, as in the paper's 3D and 4D runs.
        noise: The standard deviation added to each component of an action.
        swap: A step count and the layout that then takes over, unannounced. It waits until the
            agent stands where the new layout is free.
        unit: Observations are ``position * unit + offset``; one number, or one for each axis.
        offset: See ``unit``.
    """

    patience = 1  # multiplies the step limit of a scored trip

    def __init__(
        self,
        layout: Layout,
        step: float = 0.5,
        *,
        jump: bool = False,
        noise: float = 0.0,
        swap: tuple[int, Layout] | None = None,
        unit: float | tuple[float, ...] = 1.0,
        offset: float = 0.0,
    ) -> None:
        if not 0 < step < math.inf:
            raise ValueError(f"step must be positive and finite, not {step}")
        if not 0 <= noise < math.inf:
            raise ValueError(f"noise must be finite and not negative, not {noise}")
        self.layout, self._first_layout, self.swap = layout, layout, swap
        self.step_length, self.jump, self.noise = step, jump, noise
        self.unit, self.offset = np.broadcast_to(np.asarray(unit, float), layout.dim), offset
        self.position: Point = layout.start.tolist()
        self.steps_taken = 0
        boxes = np.vstack([layout.bounds, (layout if swap is None else swap[1]).bounds])
        self._diameter = float(np.linalg.norm(np.ptp(boxes, axis=0)))
        self._limit = self._diameter if jump else 1.0
        low, high = self.seen(boxes.min(0) - step), self.seen(boxes.max(0) + step)
        self.observation_space = gym.spaces.Box(low, high, dtype=np.float64)
        self.action_space = gym.spaces.Box(-self._limit, self._limit, (layout.dim,), np.float32)

    def seen(self, position: Point | np.ndarray) -> np.ndarray:
        """A position in the units of the observations."""
        return self.unit * position + self.offset

    def observation(self) -> Any:
        """What the agent sees now."""
        return self.seen(self.position)

    def is_free(self, points: np.ndarray) -> np.ndarray:
        """Which of ``(n, dim)`` observed points lie outside every wall."""
        points = np.asarray(points, float)
        if points.ndim != 2 or points.shape[1] != self.layout.dim:
            raise ValueError(f"points must have shape (n, {self.layout.dim}), not {points.shape}")
        return self.layout.is_free((points - self.offset) / self.unit)

    def problems(self, count: int, seed: int) -> list[Problem]:
        """Seeded trips for scoring an agent, in the layout's own coordinates."""
        return self.layout.problems(count, np.random.default_rng(seed))

    def put(self, position: Point | np.ndarray) -> None:
        """Lift the agent to a point of the layout."""
        point = np.asarray(position, float)
        if point.shape != (self.layout.dim,) or not self.layout.is_free(point[None])[0]:
            raise ValueError(f"{point.tolist()} is not a free point of the maze")
        self.position = point.tolist()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        """Go back to the start, or to ``options["start"]``."""
        super().reset(seed=seed)
        self.layout, self.steps_taken = self._first_layout, 0
        self.put((options or {}).get("start", self.layout.start))
        return self.observation(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        push = np.asarray(action, float)
        if push.shape != self.action_space.shape or not math.isfinite(sum(listed := push.tolist())):
            raise ValueError(f"the action must be finite, of shape {self.action_space.shape}, not {action!r}")
        delta = self._displacement([min(max(value, -self._limit), self._limit) for value in listed])
        share = self.layout.clearance(self.position, delta)
        self.position = [here + share * change for here, change in zip(self.position, delta, strict=True)]
        self.steps_taken += 1
        if self.swap and self.steps_taken >= self.swap[0] and self.layout is not self.swap[1]:
            self._try_swap(self.swap[1])
        return self.observation(), 0.0, False, False, {}

    def _displacement(self, push: Point) -> Point:
        """Where an action would take the agent if there were no walls."""
        if self.noise:
            push = (push + self.noise * self.np_random.normal(size=len(push))).tolist()
        factor = 1.0 if self.jump else self.step_length / max(1.0, math.hypot(*push))
        return [factor * value for value in push]

    def _try_swap(self, layout: Layout) -> None:
        if layout.is_free(np.array([self.position]))[0]:
            self.layout = layout
