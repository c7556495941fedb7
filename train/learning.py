"""The learning loop."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from hebbgraph.models import ARMS

from ._bookmark import Bookmark, goal_in

REFRESH = 0.2  # seconds between two drawings of the progress bar


class Step(NamedTuple):
    """What a callback is told after each env step."""

    agent: ARMS
    observation: Any
    reward: float
    terminated: bool
    truncated: bool
    info: dict[str, Any]


def learn(
    agent: ARMS,
    env: gym.Env,
    steps: int,
    *,
    progress: bool = False,
    callback: Callable[[Step], bool | None] | None = None,
) -> ARMS:
    """Train for exactly ``steps`` env steps, and return the agent, in training mode.

    A second call with the same env carries on mid-episode. In our own envs so does a call after
    ``save`` and ``load``. Any other call starts an episode, seeded by the agent's seed and step count.

    Args:
        progress: Show a bar on standard error.
        callback: Called after each step. It may save or evaluate the agent, and it ends the run
            early by returning False.
    """
    if isinstance(steps, bool) or not hasattr(steps, "__index__") or steps < 0:
        raise ValueError(f"steps must be an integer, 0 or more, not {steps!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Step, not {callback!r}")
    mark = Bookmark.open(agent.train(), env)
    try:
        with _progress_bar(agent, steps) if progress else nullcontext() as advance:
            for _ in range(steps):
                if mark.observation is None:
                    mark.begin(agent, env)
                seen, mark.observation = mark.observation, None  # a step that raises ends the episode
                seen, reward, terminated, truncated, info = env.step(agent(seen, mark.goal).cpu().numpy())
                agent.observe(seen, reward := float(reward), terminated, truncated)
                if not (terminated or truncated):
                    mark.observation, mark.goal = seen, goal_in(info, agent, mark.goal)
                if advance:
                    advance()
                if callback is not None:
                    mark.leave(agent, env)
                    verdict = callback(Step(agent, seen, reward, terminated, truncated, info))
                    if not agent.training:
                        agent.train()
                    if verdict is False or verdict is np.False_:
                        break
    finally:
        mark.leave(agent, env)
    return agent


@contextmanager
def _progress_bar(agent: ARMS, steps: int) -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    first, due = agent.steps, 0.0

    def show() -> None:
        note = f"{agent.segraph.n_vertices} vertices"
        if (loss := getattr(agent.controller, "loss", None)) is not None:
            note += f", loss {float(loss):.3g}"
        bar.update(task, completed=agent.steps - first, note=note, refresh=True)

    def advance() -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + REFRESH
            show()

    clock = TimeRemainingColumn(elapsed_when_finished=True)
    columns = "learning", BarColumn(24), MofNCompleteColumn(), clock, TextColumn("{task.fields[note]}")
    console = Console(stderr=True)
    with Progress(*columns, console=console, auto_refresh=False, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task("", total=steps, note="")
        try:
            yield advance
        finally:
            show()
