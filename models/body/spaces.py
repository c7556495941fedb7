"""What an agent keeps of an env's two spaces, and how it reads observations by them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Box, Dict
from torch import Tensor

from .vectors import Point

StateFunction = Callable[[Any], Any]


class Percept(NamedTuple):
    """One observation, taken apart."""

    state: Tensor  # where the graph lives, in float64
    observation: Tensor  # all that the controller may see
    goal: Any  # a goal dict's desired goal, or None


@dataclass(frozen=True)
class Spaces:
    """The shapes of states, observations and actions."""

    state_dim: int
    observation_shape: list[int]
    goal_dict: bool
    action_shape: list[int]
    action_dtype: str
    action_low: Point
    action_high: Point

    @classmethod
    def of(cls, env: Any, state: StateFunction | None = None) -> Spaces:
        """Read an env's spaces, refusing those that ARMS cannot work in."""
        if isinstance(env, gym.vector.VectorEnv) or hasattr(env, "num_envs"):
            raise TypeError("ARMS drives one env, not a vector env: pass the result of gym.make")
        seen, actions = env.observation_space, env.action_space
        if not isinstance(actions, Box) or actions.dtype.kind != "f":
            raise TypeError(f"ARMS needs a Box of real-valued actions, not {actions}: pass a continuous env")
        goal_dict = isinstance(seen, Dict) and {"observation", "achieved_goal"} <= set(seen.spaces)
        whole = seen["observation"] if goal_dict else seen
        located = seen["achieved_goal"] if goal_dict else seen
        if state is not None:
            dim = as_tensor("the result of state", state(_blank(seen))).numel()
        elif isinstance(located, Box) and len(located.shape) == 1 and isinstance(whole, Box):
            dim = located.shape[0]
        else:
            raise TypeError(
                f"ARMS needs a flat Box observation or a goal dict, not {seen}: "
                "for images and the rest, pass state=, a function from observation to position"
            )
        shape = list(whole.shape) if isinstance(whole, Box) else []
        low, high = actions.low.flatten().tolist(), actions.high.flatten().tolist()
        return cls(dim, shape, goal_dict, list(actions.shape), actions.dtype.name, low, high)

    def perceive(self, observation: Any, state: StateFunction | None, device: torch.device) -> Percept:
        """Check an observation and take it apart. Without a Box to show, a controller sees the state."""
        if self.goal_dict and not (isinstance(observation, Mapping) and "achieved_goal" in observation):
            raise ValueError("observation must be a dict with the keys 'observation' and 'achieved_goal'")
        whole = observation["observation"] if self.goal_dict else observation
        if self.observation_shape:
            whole = _checked("observation", whole, self.observation_shape).to(device)
        if state is not None:
            given = whole if self.observation_shape and not self.goal_dict else observation
            located = self.point("the result of state", state(given)).to(device)
        elif self.goal_dict:
            located = self.point("achieved_goal", observation["achieved_goal"]).to(device)
        else:
            located = whole.double()
        goal = observation.get("desired_goal") if self.goal_dict else None
        return Percept(located, whole if self.observation_shape else located, goal)

    def unbatch(self, observation: Any) -> tuple[Any, bool]:
        """The observation in a batch of one, and whether it came in a batch at all."""
        keyed = isinstance(observation, Mapping)
        shape = np.shape(observation.get("observation") if keyed else observation)
        if len(shape) != len(self.observation_shape) + 1:
            return observation, False
        if shape[0] != 1:
            raise ValueError(
                f"observation must be a batch of one, since the agent has one body, not of {shape[0]}"
            )
        return {key: part[0] for key, part in observation.items()} if keyed else observation[0], True

    def point(self, name: str, point: Any) -> Tensor:
        """A checked point of the state space."""
        return _checked(name, point, [self.state_dim]).double()


def as_tensor(name: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach() if values.requires_grad else values
    try:
        return torch.from_numpy(np.array(values))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a tensor or an array of numbers, not {values!r:.60}") from None


def _checked(name: str, values: Any, shape: list[int]) -> Tensor:
    tensor = as_tensor(name, values)
    if list(tensor.shape) != shape:
        raise ValueError(f"{name} must have shape {tuple(shape)}, not {tuple(tensor.shape)}")
    if not math.isfinite(sum(tensor.tolist()) if len(shape) == 1 else tensor.double().sum().item()):
        raise ValueError(f"{name} holds NaN or infinity")
    return tensor


def _blank(space: gym.Space) -> Any:
    """An observation of the right form, made without touching the space's random stream."""
    if isinstance(space, Dict):
        return {key: _blank(part) for key, part in space.items()}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(_blank(part) for part in space)
    return torch.from_numpy(np.ones(space.shape or (), space.dtype))
