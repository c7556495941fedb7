"""Where an agent left off in an env, so that the next ``learn`` carries on, even in a new process."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit

from hebbgraph.models import ARMS
from hebbgraph.models.body.spaces import Spaces

NOTE = "bookmark"  # the key in ``agent.notes``
_RESTORABLE = "fingerprint", "get_state", "set_state", "observation"  # what our own envs have


def goal_in(info: Mapping[str, Any], agent: ARMS, otherwise: Any = None) -> Any:
    """``info["goal"]``, as OGBench gives it, if that is a point of the agent's state space."""
    if "goal" not in info:
        return otherwise
    try:
        goal = np.array(info["goal"], float)
    except (TypeError, ValueError):
        return otherwise
    return goal if goal.shape == (agent.spaces.state_dim,) and np.isfinite(goal).all() else otherwise


class Bookmark:
    """One agent's episode in one env. It holds neither, so that it keeps neither alive."""

    def __init__(self, agent: ARMS, env: gym.Env) -> None:
        check_spaces(agent, env)
        self.env = weakref.ref(env)
        self.observation: Any = None  # None between episodes
        self.goal: np.ndarray | None = None
        self._clocks: weakref.WeakSet[Any] = weakref.WeakSet(_time_limits(env))
        self._world: str | None = None  # the fingerprint, once the env is known to be restorable
        self._left: dict[str, Any] = {}

    @classmethod
    def open(cls, agent: ARMS, env: gym.Env) -> Bookmark:
        """The agent's place in this env, with the env put back there if need be."""
        mark = _bookmarks.get(agent)
        if mark is not None and mark.env() is env:
            mark._catch_up(agent, env)
            return mark
        mark = _bookmarks[agent] = cls(agent, env)
        note = agent.notes.get(NOTE)
        if note and note["steps"] == agent.steps and note["world"] == _fingerprint(env):
            mark._reset(agent, env)
            mark._go_back(env, note)
        return mark

    def begin(self, agent: ARMS, env: gym.Env) -> None:
        """Start an episode."""
        agent.reset()
        self._reset(agent, env)

    def leave(self, agent: ARMS, env: gym.Env) -> None:
        """Note how things stand. For our own envs the note goes where ``agent.save`` finds it."""
        self._left = {"steps": agent.steps, "elapsed": self._elapsed()}
        if self._world is None or self.observation is None:
            agent.notes.pop(NOTE, None)
            return
        goal = None if self.goal is None else self.goal.tolist()
        self._left |= {"world": self._world, "state": _bare(env).get_state(), "goal": goal}
        agent.notes[NOTE] = self._left

    def _reset(self, agent: ARMS, env: gym.Env) -> None:
        """The seed depends only on the step count, so no random stream has to outlive an episode."""
        self.observation, info = env.reset(seed=(agent.seed + agent.steps) % 2**32)
        self.goal = goal_in(info, agent)
        world = self._world or _fingerprint(env)
        self._world = world if world and _alike(self.observation, _bare(env).observation()) else None

    def _elapsed(self) -> int | None:
        return next((clock._elapsed_steps for clock in self._clocks), None)

    def _catch_up(self, agent: ARMS, env: gym.Env) -> None:
        """Allow for whatever has been done with the agent and the env since :meth:`leave`."""
        left, world = self._left, _bare(env)
        trained = agent.steps != left.get("steps")
        moved = self._elapsed() != left.get("elapsed")
        if self._world is not None:
            moved = moved or world.get_state() != left.get("state")
        if not trained and not moved:
            return
        self.observation = None
        if not trained and "state" in left:  # someone else has used the env
            self._go_back(env, left)
        elif trained and moved and self._world is not None and not self._over(world):  # a loop by hand
            self.observation = world.observation()

    def _over(self, world: Any) -> bool:
        spent = any((clock._elapsed_steps or 0) >= clock._max_episode_steps for clock in self._clocks)
        return spent or getattr(world, "over", False)

    def _go_back(self, env: gym.Env, note: dict[str, Any]) -> None:
        if self._world is None:
            self.observation = None
            return
        _bare(env).set_state(note["state"])
        for clock in self._clocks:
            clock._elapsed_steps = note["elapsed"] or 0
        self.observation = _bare(env).observation()
        self.goal = None if note["goal"] is None else np.array(note["goal"])


_bookmarks: weakref.WeakKeyDictionary[ARMS, Bookmark] = weakref.WeakKeyDictionary()


def check_spaces(agent: ARMS, env: gym.Env) -> None:
    ours, theirs = vars(agent.spaces), vars(Spaces.of(env, agent._state_function))
    for name, value in ours.items():
        if theirs[name] != value:
            raise ValueError(
                f"the agent was made for other spaces: its {name} is {value}, and the env's is {theirs[name]}"
            )


def _time_limits(env: gym.Env) -> Iterator[TimeLimit]:
    while isinstance(env, gym.Wrapper):
        if isinstance(env, TimeLimit):
            yield env
        env = env.env


def _bare(env: gym.Env) -> Any:
    return getattr(env, "unwrapped", env)


def _fingerprint(env: gym.Env) -> str | None:
    world = _bare(env)
    return world.fingerprint if set(_RESTORABLE) <= set(dir(world)) else None


def _alike(seen: Any, bare: Any) -> bool:
    """Whether the wrappers pass an observation on as it is."""
    if isinstance(seen, Mapping) and isinstance(bare, Mapping):
        return seen.keys() == bare.keys() and all(_alike(seen[key], bare[key]) for key in seen)
    return isinstance(seen, np.ndarray) and np.array_equal(seen, bare)
