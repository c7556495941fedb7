"""Where an agent left off in an env, so that the next ``learn`` carries on, even in a new process."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.wrappers import TimeLimit

from hebbgraph.models import ARMS

from ._driver import bodies_of, check_spaces, core_of, driver_for

NOTE = "bookmark"  # the key in ``agent.notes``
_RESTORABLE = "fingerprint", "get_state", "set_state", "observation"  # what our own envs have


class Bookmark:
    """One agent's episodes in one env. It holds neither, so that it keeps neither alive."""

    def __init__(self, agent: ARMS, env: Any) -> None:
        check_spaces(agent, env)
        self.env, self.driver = weakref.ref(env), driver_for(agent, env)
        self._clocks = [weakref.ref(clock) for clock in _time_limits(env)]
        self._world: str | None = None  # the fingerprint, once the env is known to be restorable
        self._left: dict[str, Any] = {}

    @classmethod
    @contextmanager
    def opened(cls, agent: ARMS, env: Any) -> Iterator[Bookmark]:
        """The agent's place in this env, with the env put back there if need be."""
        mark = _bookmarks.get(agent)
        if mark is not None and mark.env() is env:
            mark._catch_up(agent, env)
        else:
            mark = _bookmarks[agent] = cls(agent, env)
            note = agent.notes.get(NOTE, {})
            place = note.get("steps"), note.get("bodies"), note.get("world")
            if place == (agent.steps, bodies_of(env), _fingerprint(env)):
                mark._reset(agent, env)
                mark._go_back(env, note)
        try:
            yield mark
        finally:
            mark.leave(agent, env)

    def begin(self, agent: ARMS, env: Any) -> None:
        """Start an episode for every body."""
        agent.reset()
        self._reset(agent, env)

    def leave(self, agent: ARMS, env: Any) -> None:
        """Note how things stand. For our own envs the note goes where ``agent.save`` finds it."""
        self._left = {"steps": agent.steps, "elapsed": self._elapsed()}
        if self._world is None or self.driver.observation is None:
            agent.notes.pop(NOTE, None)
            return
        goal = None if self.driver.goal is None else self.driver.goal.tolist()
        self._left |= {"world": self._world, "bodies": bodies_of(env), "goal": goal}
        self._left["state"] = core_of(env).get_state()
        agent.notes[NOTE] = self._left

    def _reset(self, agent: ARMS, env: Any) -> None:
        """The seed depends only on the step count, so no random stream has to outlive an episode."""
        self.driver.reset((agent.seed + agent.steps) % 2**32)
        world = self._world or _fingerprint(env)
        self._world = world if world and _alike(self.driver.observation, core_of(env).observation()) else None

    def _running(self) -> list[Any]:
        return [clock for held in self._clocks if (clock := held()) is not None]

    def _elapsed(self) -> int | None:
        return next((clock._elapsed_steps for clock in self._running()), None)

    def _catch_up(self, agent: ARMS, env: Any) -> None:
        """Allow for whatever has been done with the agent and the env since :meth:`leave`."""
        left, world = self._left, core_of(env)
        trained = agent.steps != left.get("steps")
        moved = self._elapsed() != left.get("elapsed")
        if self._world is not None:
            moved = moved or world.get_state() != left.get("state")
        if not trained and not moved:
            return
        self.driver.observation = None
        if not trained and "state" in left:  # someone else has used the env
            self._go_back(env, left)
        elif trained and moved and self._world is not None and not self._over(world):  # a loop by hand
            self.driver.observation = world.observation()

    def _over(self, world: Any) -> bool:
        """Whether one body's episode has ended. A vector env begins the next by itself."""
        spent = any((clock._elapsed_steps or 0) >= clock._max_episode_steps for clock in self._running())
        return bodies_of(world) is None and (spent or getattr(world, "over", False))

    def _go_back(self, env: Any, note: dict[str, Any]) -> None:
        if self._world is None:
            self.driver.observation = None
            return
        core_of(env).set_state(note["state"])
        for clock in self._running():
            clock._elapsed_steps = note["elapsed"] or 0
        self.driver.observation = core_of(env).observation()
        self.driver.goal = None if note["goal"] is None else torch.from_numpy(np.array(note["goal"]))


_bookmarks: weakref.WeakKeyDictionary[ARMS, Bookmark] = weakref.WeakKeyDictionary()


def interrupt(env: Any) -> None:
    """Make whoever is learning in this env start anew, since it has been used for something else."""
    for mark in _bookmarks.values():
        if (theirs := mark.env()) is not None and core_of(theirs) is core_of(env):
            mark.driver.observation = None


def _time_limits(env: Any) -> Iterator[TimeLimit]:
    """Those of an env, or of the first body of a vector env that keeps its envs in this process."""
    if bodies_of(env) is not None:
        env = next(iter(vars(core_of(env)).get("envs", ())), env)
    while isinstance(env, gym.Wrapper):
        if isinstance(env, TimeLimit):
            yield env
        env = env.env


def _fingerprint(env: Any) -> str | None:
    world = core_of(env)
    return world.fingerprint if set(_RESTORABLE) <= set(dir(world)) else None


def _alike(seen: Any, bare: Any) -> bool:
    """Whether the wrappers pass an observation on as it is."""
    if isinstance(seen, Mapping) and isinstance(bare, Mapping):
        return seen.keys() == bare.keys() and all(_alike(seen[key], bare[key]) for key in seen)
    if isinstance(seen, torch.Tensor) and isinstance(bare, torch.Tensor):
        return seen.device == bare.device and torch.equal(seen, bare)
    return isinstance(seen, np.ndarray) and isinstance(bare, np.ndarray) and np.array_equal(seen, bare)
