"""MountainCar on longer tracks, with a goal that must be reached slowly."""

from __future__ import annotations

import copy
import math
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from .vector import TensorEnv, on_host

LEFT, TOP_SPEED, POWER, GRAVITY = -1.2, 0.07, 0.0015, 0.0025
LEVELS = {1: (2.25, math.pi / 6), 2: (6.44, 5 * math.pi / 6), 3: (10.62, 3 * math.pi / 2)}  # right end, goal
GOAL_RADII = 0.1, 0.01  # in position and in velocity
STARTS = -0.6, -0.4  # the range of the first position
PRIZE, ACTION_COST = 100.0, 0.1


class VectorMountainCar(TensorEnv):
    """Many cars on the track of a :class:`MountainCar`."""

    _rows = (*TensorEnv._rows, "_cars")

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.level, self.state_names = self._world.level, self._world.state_names
        self._cars = self._tensor(np.zeros((self.num_envs, 2)))  # positions and velocities

    def single(self) -> MountainCar:
        """A new one-body env whose car is the first of these."""
        twin = copy.copy(self._world)
        twin.state, twin.np_random = on_host(self._cars)[0].astype(np.float32), np.random.default_rng(0)
        return twin

    def render(self) -> Any:
        """In ``rgb_array`` mode, one picture of the track with all its cars, repeated for each of them."""
        return (self._world.picture(on_host(self._cars)[:, 0]),) * self.num_envs if self.render_mode else None

    def _draw(self, generator: np.random.Generator, steps: int) -> np.ndarray:
        return generator.uniform(*STARTS, (steps, 1))

    def _begin(self, bodies: np.ndarray, options: dict[str, Any]) -> None:
        starts = [(self._streams.generator(body).uniform(*STARTS), 0) for body in bodies]
        self._write("_cars", bodies, np.array(starts, np.float32))

    def _advance(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        (position, velocity), force, world = self._cars.unbind(1), actions[:, 0], self._world
        velocity = velocity + (POWER * force.clamp(-1, 1) - GRAVITY * (3 * position).cos())
        velocity = velocity.clamp(-TOP_SPEED, TOP_SPEED)
        position = position + velocity
        velocity = velocity.masked_fill((position <= LEFT) | (position >= world.right) | self._over, 0)
        position = torch.where(self._over, self._streams.next()[:, 0], position.clamp(LEFT, world.right))
        self._cars = torch.stack([position, velocity], 1).float().to(self.dtype)  # as one body's is rounded
        won = ((position - world.goal) / GOAL_RADII[0]) ** 2 + (velocity / GOAL_RADII[1]) ** 2 <= 1
        return PRIZE * won.to(self.dtype) - ACTION_COST * force**2, won

    def _observe(self) -> Tensor:
        return self._cars.to(torch.float32, copy=True)


class MountainCar(gym.Env):
    """The physics, start and action cost of ``MountainCarContinuous-v0``, with a wall at each end.

    The +100, which ends the episode, is earned on a hilltop at low speed. Levels 1, 2 and 3 have
    one, three and five hills, and the goal is on the middle one.
    """

    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["rgb_array"], "render_fps": 30}  # type: ignore[misc]
    state_names = ("position (track units)", "velocity (track units a step)")
    vector_class = VectorMountainCar

    def __init__(self, level: int = 1, render_mode: str | None = None) -> None:
        if level not in LEVELS:
            raise ValueError(f"level must be 1, 2 or 3, not {level!r}; level 0 is MountainCarContinuous-v0")
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode must be None or 'rgb_array', not {render_mode!r}")
        self.level, (self.right, self.goal), self.render_mode = level, LEVELS[level], render_mode
        self.state = np.zeros(2, np.float32)
        self.over = False  # from the step that ends an episode until the next begins
        low, high = np.array([[LEFT, -TOP_SPEED], [self.right, TOP_SPEED]], np.float32)
        self.observation_space = gym.spaces.Box(low, high)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float32)

    def observation(self) -> np.ndarray:
        """The position and the velocity."""
        return self.state.copy()

    @property
    def fingerprint(self) -> str:
        """What tells this world from every other."""
        return f"mountaincar-{self.level}"

    def get_state(self) -> dict[str, Any]:
        """All that the next steps depend on, as JSON can hold it."""
        return {"state": self.state.tolist(), "over": self.over, "random": self.np_random.bit_generator.state}

    def set_state(self, state: dict[str, Any]) -> None:
        """Undo every step since :meth:`get_state`."""
        self.state = np.array(state["state"], np.float32)
        self.over = state["over"]
        self.np_random.bit_generator.state = state["random"]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.state = np.array([self.np_random.uniform(*STARTS), 0], np.float32)
        self.over = False
        return self.observation(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        if np.shape(action) != (1,) or not math.isfinite(force := float(action[0])):
            raise ValueError(f"the action must be finite, of shape (1,), not {action!r}")
        position, velocity = self.state.tolist()
        velocity += POWER * min(max(force, -1.0), 1.0) - GRAVITY * math.cos(3 * position)
        velocity = min(max(velocity, -TOP_SPEED), TOP_SPEED)
        position += velocity
        if not LEFT < position < self.right:
            position, velocity = min(max(position, LEFT), self.right), 0.0
        self.state = np.array([position, velocity], np.float32)
        self.over = math.hypot((position - self.goal) / GOAL_RADII[0], velocity / GOAL_RADII[1]) <= 1
        return self.observation(), PRIZE * self.over - ACTION_COST * force**2, self.over, False, {}

    def render(self) -> Any:
        """In ``rgb_array`` mode, a ``(height, width, 3)`` picture."""
        return self.picture(self.state[:1]) if self.render_mode else None

    def picture(self, cars: np.ndarray) -> np.ndarray:
        """The hills in grey, the goal in orange, and a blue car at each of these positions."""
        x, y = np.meshgrid(np.arange(LEFT, self.right, 0.01), np.arange(0.6, -0.4, -0.01))
        picture = np.full((*x.shape, 3), 255, np.uint8)
        picture[y < np.sin(3 * x) / 3] = 170
        for place, colour in ((self.goal, (230, 159, 0)), *((car, (0, 114, 178)) for car in cars)):
            picture[np.hypot(x - place, y - math.sin(3 * place) / 3 - 0.05) < 0.05] = colour
        return picture
