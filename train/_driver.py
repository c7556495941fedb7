"""Step any env in one way, whatever its number of bodies and its convention for ending episodes."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from hebbgraph.models import ARMS
from hebbgraph.models.body.spaces import Spaces

from ._random import Stream

FINAL = "final_obs", "final_observation", "terminal_observation"  # the names of an episode's last observation
NEXT_STEP, SAME_STEP, DISABLED = "NextStep", "SameStep", "Disabled"  # the values of Gymnasium's AutoresetMode


class Tick(NamedTuple):
    """One step of every body. Where an episode has ended, ``observation`` is its last."""

    observation: Any
    reward: Any
    terminated: Any
    truncated: Any
    info: Any
    lost: Any = None  # a mask of the bodies that were reset before their last observation could be seen


def core_of(env: Any) -> Any:
    """The env inside all its wrappers."""
    return getattr(env, "unwrapped", env)


def bodies_of(env: Any) -> int | None:
    """How many bodies a vector env has. None for an env whose observations have no batch axis."""
    if (count := getattr(env, "num_envs", None)) is not None:
        return int(count)
    core = core_of(env)  # gym.make wraps a batched gym.Env, and so may a wrapper that takes the batch away
    batched = hasattr(core, "num_envs") and hasattr(core, "single_action_space")
    return (
        int(core.num_envs) if batched and env.action_space.shape != core.single_action_space.shape else None
    )


def check_spaces(agent: ARMS, env: Any) -> None:
    spaces = Spaces.of(env, agent._state_function)
    for name in (field.name for field in fields(Spaces) if field.compare):
        if (theirs := getattr(spaces, name)) != (ours := getattr(agent.spaces, name)):
            raise ValueError(
                f"the agent was made for other spaces: its {name} is {ours}, and the env's is {theirs}"
            )


def driver_for(agent: ARMS, env: Any) -> Driver:
    if bodies_of(env) is None:
        return Driver(agent, env)
    is_sb3 = hasattr(env, "step_wait") and hasattr(env, "env_is_wrapped")
    return (SB3Driver if is_sb3 else VectorDriver)(agent, env)


class Driver:
    """Drives one body. It keeps neither the agent nor the env alive."""

    def __init__(self, agent: ARMS, env: Any) -> None:
        self.env = weakref.proxy(env)
        self.observation: Any = None  # what to act on next; None until the next reset
        self.goal: Tensor | None = None  # the latest from ``info``, in the agent's state space
        self._agent = weakref.ref(agent)
        self._warned: set[str] = set()
        self._stream = Stream(0)

    def reset(self, seed: int, **options: Any) -> None:
        """Begin an episode for every body."""
        self.goal, self.observation, self._stream = None, None, Stream(seed)
        with self._stream:
            self.observation = self._reset(seed, options)

    def step(self, actions: Tensor) -> Tick:
        """If it raises, or one body's episode ends, the next call must be :meth:`reset`."""
        device, self.observation = device_of(self.observation), None
        with self._stream:
            tick, self.observation = self._step(actions, device)
        return tick

    def _reset(self, seed: int, options: dict[str, Any]) -> Any:
        observation, info = self.env.reset(seed=seed, **({"options": options} if options else {}))
        self._read_goal(info)
        return observation

    def _step(self, actions: Tensor, device: torch.device | None) -> tuple[Tick, Any]:
        given = handed(actions, None if device is None or device.type == "cpu" else device)
        seen, reward, terminated, truncated, info = self.env.step(given)
        self._read_goal(info)
        return Tick(
            seen, float(reward), terminated, truncated, info
        ), None if terminated or truncated else seen

    def _read_goal(self, info: Any) -> None:
        if "goal" in info and (goal := self._located(info["goal"], ())) is not None:
            self.goal = goal

    def _located(self, goal: Any, batch: tuple[int, ...]) -> Tensor | None:
        """A goal as a state. It may be an observation, as in OGBench, or else a state already."""
        agent = self._agent()
        assert agent is not None
        spaces, shape = agent.spaces, (*batch, agent.spaces.state_dim)
        try:
            return spaces.perceive(goal, agent._state_function, agent.device).state.reshape(shape).clone()
        except (TypeError, ValueError, RuntimeError, LookupError):
            pass
        try:
            point = goal.clone() if isinstance(goal, Tensor) else torch.from_numpy(np.array(goal, float))
            if point.shape == shape and point.isfinite().all():
                return point
        except (TypeError, ValueError):
            pass
        self._warn(
            'info["goal"] is passed over: it is neither an observation '
            f"nor {spaces.state_dim} finite numbers, which is what a state is"
        )
        return None

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)


class VectorDriver(Driver):
    """Drives an env with Gymnasium's vector interface, on NumPy arrays or on tensors."""

    def __init__(self, agent: ARMS, env: Any) -> None:
        super().__init__(agent, env)
        self.bodies, self.mode = bodies_of(env) or 1, _autoreset_mode(env)

    def _step(self, actions: Tensor, device: torch.device | None) -> tuple[Tick, Any]:
        seen, reward, terminated, truncated, info = self.env.step(handed(actions, device))
        last, lost = seen, None
        self._read_goal(info)
        if final := next((name for name in FINAL if name in info), None):
            last = _with_rows(seen, terminated | truncated, info[final])
        elif self.mode != NEXT_STEP and (ended := terminated | truncated).any():
            if self.mode == DISABLED:
                last = each(lambda part: part.clone() if isinstance(part, Tensor) else part.copy(), seen)
                seen, fresh = self.env.reset(options={"reset_mask": ended})
                self._read_goal(fresh)
            else:
                lost = self._lose(ended)
        return Tick(last, reward, terminated, truncated, info, lost), seen

    def entries(self, info: Any, name: str) -> tuple[np.ndarray, Any]:
        """Which bodies have an entry of this name in a step's ``info``, and those entries."""
        if name not in info:
            return np.zeros(0, int), []
        if f"_{name}" not in info:
            return np.arange(self.bodies), info[name]
        rows = np.flatnonzero(on_host(info[f"_{name}"]))
        return rows, _picked(info[name], rows)

    def verdicts(self, tick: Tick, name: str) -> np.ndarray:
        """Each body's number of this name from the step just taken, or NaN where it has none."""
        found, info = np.full(self.bodies, np.nan), tick.info
        rows, values = self.entries(info, name)
        found[rows] = on_host(values).astype(float).reshape(len(rows))
        if isinstance(info, Mapping) and "final_info" in info:  # the rest of ``info`` is the reset's there
            ended, final = on_host(tick.terminated | tick.truncated), info["final_info"]
            if isinstance(final, Mapping):
                rows, values = self.entries(final, name)
            else:
                rows, values = _listed([each or {} for each in final], name)
            closing = np.full(self.bodies, np.nan)
            closing[rows] = on_host(values).astype(float).reshape(len(rows))
            found[ended] = closing[ended]
        return found

    def _read_goal(self, info: Any) -> None:
        rows, goals = self.entries(info, "goal")
        if not len(rows):
            return
        if isinstance(goals, list) or getattr(goals, "dtype", None) == np.dtype(object):
            try:
                goals = stacked(list(goals))
            except (TypeError, ValueError, KeyError):
                goals = None
        if (goals := self._located(goals, (len(rows),))) is None:
            return
        if len(rows) == self.bodies:
            self.goal = goals
        elif self.goal is not None:
            self.goal = self.goal.index_copy(
                0, torch.from_numpy(rows).to(self.goal.device), goals.to(self.goal)
            )
        else:
            self._warn('info["goal"] is passed over until every body has one')

    def _lose(self, ended: Any) -> Any:
        self._warn(
            "this vector env resets a body without giving its last observation, so the step that ends an "
            'episode is not learnt from: put that observation in info["final_obs"], or, if the reset '
            'comes on the next step, say so in metadata["autoreset_mode"]'
        )
        return ended


class SB3Driver(VectorDriver):
    """Drives Stable-Baselines3's ``VecEnv``, which has one ``done`` flag and a list of infos."""

    def _reset(self, seed: int, options: dict[str, Any]) -> Any:
        self.env.seed(seed)
        observation = self.env.reset()
        self._read_goal(self._reset_infos())
        return observation

    def _step(self, actions: Tensor, device: torch.device | None) -> tuple[Tick, Any]:
        seen, reward, ended, infos = self.env.step(handed(actions, None))
        last, lost, truncated, current = seen, None, np.zeros(self.bodies, bool), infos
        if ended.any():
            truncated = ended & np.array([bool(info.get("TimeLimit.truncated")) for info in infos])
            finals = [next((info[name] for name in FINAL if name in info), None) for info in infos]
            known = ended & np.array([final is not None for final in finals])
            last = _with_rows(seen, known, finals)
            lost = self._lose(ended & ~known) if (ended & ~known).any() else None
            current = [
                new if over else old for old, new, over in zip(infos, self._reset_infos(), ended, strict=True)
            ]
        self._read_goal(current)
        return Tick(last, reward, ended & ~truncated, truncated, infos, lost), seen

    def entries(self, info: Any, name: str) -> tuple[np.ndarray, Any]:
        return _listed(info, name)

    def _reset_infos(self) -> Sequence[Mapping[str, Any]]:
        return getattr(self.env.unwrapped, "reset_infos", [{}] * self.bodies)


def _autoreset_mode(env: Any) -> str:
    """The attribute comes first, because envs of one class may share their ``metadata``."""
    mode = getattr(core_of(env), "autoreset_mode", None)
    mode = mode or (getattr(env, "metadata", None) or {}).get("autoreset_mode")
    if mode is None:  # a batched gym.Env, as Isaac Lab's, resets within the step
        return NEXT_STEP if isinstance(env, gym.vector.VectorEnv) else SAME_STEP
    name = str(getattr(mode, "value", mode)).replace("_", "").replace("-", "").lower()
    for known in (NEXT_STEP, SAME_STEP, DISABLED):
        if name == known.lower():
            return known
    raise ValueError(f"the env's autoreset_mode must be a gymnasium.vector.AutoresetMode, not {mode!r}")


def each(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply a function to the matching arrays of observations, which may be dicts or tuples of them."""
    if isinstance(first, Mapping):
        return {key: each(function, part, *(other[key] for other in others)) for key, part in first.items()}
    if isinstance(first, tuple):
        return tuple(each(function, *parts) for parts in zip(first, *others, strict=True))
    return function(first, *others)


def stacked(observations: Sequence[Any]) -> Any:
    """A batch of these observations."""
    return each(
        lambda *rows: torch.stack(rows) if isinstance(rows[0], Tensor) else np.stack(rows), *observations
    )


def device_of(observation: Any) -> torch.device | None:
    """Where an observation's tensors are. None if it is made of arrays."""
    while isinstance(observation, Mapping | tuple):
        observation = next(iter(observation.values() if isinstance(observation, Mapping) else observation))
    return observation.device if isinstance(observation, Tensor) else None


def on_host(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def handed(actions: Tensor, device: torch.device | None) -> Any:
    """A copy for the env, which may write to it: a tensor on this device, or else an array."""
    return actions.cpu().numpy().copy() if device is None else actions.to(device, copy=True)


def _picked(batch: Any, rows: np.ndarray) -> Any:
    if isinstance(batch, Mapping):
        return {key: _picked(part, rows) for key, part in batch.items() if not str(key).startswith("_")}
    return batch[rows]


def _listed(infos: Sequence[Mapping[str, Any]], name: str) -> tuple[np.ndarray, list[Any]]:
    rows = [row for row, info in enumerate(infos) if name in info]
    return np.array(rows, int), [infos[row][name] for row in rows]


def _with_rows(batch: Any, mask: Any, others: Any) -> Any:
    """A batch whose masked rows come from ``others``: a whole batch, or a sequence with gaps."""
    if isinstance(others, list) or getattr(others, "dtype", None) == np.dtype(object):
        if not len(rows := np.flatnonzero(on_host(mask))):
            return batch
        return each(lambda old, new: _put(old, rows, new), batch, stacked([others[row] for row in rows]))
    return each(lambda old, new: _where(mask, new, old), batch, others)


def _put(batch: Any, rows: np.ndarray, new: Any) -> Any:
    if isinstance(batch, Tensor):
        return batch.index_copy(0, torch.from_numpy(rows).to(batch.device), torch.as_tensor(new).to(batch))
    batch = np.array(batch)
    batch[rows] = new
    return batch


def _where(mask: Any, new: Any, old: Any) -> Any:
    mask = mask.reshape(-1, *(1,) * (old.ndim - 1))
    return torch.where(mask, new, old) if isinstance(old, Tensor) else np.where(mask, new, old)
