"""The learning loop."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

from hebbgraph.models import ARMS


class Step(NamedTuple):
    """What a callback is told after each env step."""

    agent: ARMS
    observation: Any
    reward: float
    terminated: bool
    truncated: bool
    info: dict[str, Any]


@dataclass
class _Session:
    """Where an agent left off in an env."""

    env: weakref.ref
    steps: int
    observation: Any = None  # None between episodes
    goal: Any = None


_sessions: weakref.WeakKeyDictionary[ARMS, _Session] = weakref.WeakKeyDictionary()


def learn(
    agent: ARMS,
    env: gym.Env,
    steps: int,
    *,
    progress: bool = False,
    callback: Callable[[Step], bool | None] | None = None,
) -> ARMS:
    """Train for exactly ``steps`` env steps. A second call with the same env carries on.

    A ``callback`` is called after each step, and ends the run early by returning False.
    """
    if isinstance(steps, bool) or not hasattr(steps, "__index__") or steps < 0:
        raise ValueError(f"steps must be an integer, 0 or more, not {steps!r}")
    agent.train()
    session = _sessions.get(agent)
    if session is None or session.env() is not env or session.steps != agent.steps:
        session = _sessions[agent] = _Session(weakref.ref(env), agent.steps)
    with _progress_bar(agent, steps, progress) as advance:
        for _ in range(steps):
            if session.observation is None:
                agent.reset()
                session.observation, info = env.reset(seed=agent.seed + agent.steps)
                session.goal = info.get("goal")
            action = agent(session.observation, session.goal)
            observation, reward, terminated, truncated, info = env.step(action.cpu().numpy())
            agent.observe(observation, float(reward), terminated, truncated)
            session.observation = None if terminated or truncated else observation
            session.goal, session.steps = info.get("goal", session.goal), agent.steps
            advance()
            if (
                callback
                and callback(Step(agent, observation, float(reward), terminated, truncated, info)) is False
            ):
                break
    return agent


@contextmanager
def _progress_bar(agent: ARMS, steps: int, shown: bool) -> Iterator[Callable[[], None]]:
    if not shown:
        yield lambda: None
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TextColumn("{task.fields[note]}")
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task, first = bar.add_task("learning", total=steps, note=""), agent.steps

        def advance() -> None:
            if (done := agent.steps - first) % 100 == 0 or done == steps:
                bar.update(task, completed=done, note=f"{agent.segraph.n_vertices} vertices")

        yield advance
