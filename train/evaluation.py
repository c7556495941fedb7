"""Score a frozen agent: by trips in a maze, and by episodes anywhere else."""

from __future__ import annotations

import copy
import math
import statistics
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from hebbgraph.envs import Maze
from hebbgraph.envs.layout import Problem
from hebbgraph.fields import RIM
from hebbgraph.models import ARMS

from ._driver import check_spaces

EPISODE_LIMIT = 10_000  # steps, for an env with no time limit of its own


@dataclass(frozen=True)
class MazeScore:
    """Shares of trips, each weighted by its shortest distance."""

    reach: float  # those that came within half a step of the goal
    spl: float  # the same, each worth min(1, shortest / walked)
    reliability: float  # the paper's R(G): those that entered a field which holds the goal


@dataclass(frozen=True)
class EpisodeScore:
    """How episodes went."""

    success: float  # the share that the env called a success, or else that terminated
    returns: tuple[float, ...]

    @property
    def mean_return(self) -> float:
        return statistics.fmean(self.returns)


@dataclass(frozen=True)
class Walk:
    """One trip, in the layout's own coordinates."""

    trail: np.ndarray
    arrived: bool

    @property
    def length(self) -> float:
        return float(np.linalg.norm(np.diff(self.trail, axis=0), axis=1).sum())


def evaluate(
    agent: ARMS,
    env: gym.Env,
    pairs: int = 100,
    seed: int = 0,
    *,
    episodes: int = 50,
    problems: Sequence[Problem] | None = None,
) -> Any:
    """A :class:`MazeScore` over ``pairs`` trips (or given ``problems``), or else an :class:`EpisodeScore`.

    It runs in a copy of the env, and changes neither the agent's state nor its random stream.
    """
    for name, count in (("pairs", pairs), ("episodes", episodes)):
        if count < 1:
            raise ValueError(f"{name} must be at least 1, not {count}")
    check_spaces(agent, env)
    if problems is not None and not sum(problem.distance for problem in problems) > 0:
        raise ValueError("problems must hold a trip of some length")
    with frozen(agent):
        if isinstance(env.unwrapped, Maze):
            maze = _copy_of(env.unwrapped, seed)
            return _score_trips(agent, maze, maze.problems(pairs, seed) if problems is None else problems)
        with _twin_of(env) as twin:
            played = [_play(agent, twin, seed + episode) for episode in range(episodes)]
        return EpisodeScore(statistics.fmean(won for won, _ in played), tuple(total for _, total in played))


@contextmanager
def frozen(agent: ARMS) -> Iterator[None]:
    """Eval mode for the length of a block."""
    training = agent.training
    agent.eval()
    try:
        yield
    finally:
        agent.train(training)


def _copy_of(maze: Maze, seed: int) -> Maze:
    twin = copy.copy(maze)
    twin.swap, twin.np_random = None, np.random.default_rng(seed)
    return twin


def _twin_of(env: gym.Env) -> gym.Env:
    """A second env like this one, so that an episode in progress is left as it is."""
    try:
        return copy.deepcopy(env)
    except Exception as error:  # simulators fail at this in ways of their own
        if env.spec is None:
            raise TypeError(
                "evaluate needs an env that copy.deepcopy can copy, or one from gym.make"
            ) from error
        return gym.make(env.spec)


def walk(agent: ARMS, maze: Maze, start: np.ndarray, goal: np.ndarray, limit: int) -> Walk:
    """Put a frozen agent at ``start`` and let it head for ``goal`` for at most ``limit`` steps."""
    maze.put(start)
    agent.reset()
    trail, observation = [maze.position], maze.observation()
    target, seen_goal = goal.tolist(), maze.seen(goal)
    while not (arrived := math.dist(maze.position, target) <= maze.step_length / 2) and len(trail) <= limit:
        observation = maze.step(agent(observation, seen_goal).cpu().numpy())[0]
        trail.append(maze.position)
    return Walk(np.array(trail), arrived)


def _score_trips(agent: ARMS, maze: Maze, problems: Sequence[Problem]) -> MazeScore:
    totals = np.zeros(3)
    for start, goal, distance in problems:
        trip = walk(agent, maze, start, goal, maze.patience * (int(5 * distance / maze.step_length) + 40))
        efficiency = min(1.0, distance / trip.length) if trip.length else 1.0
        entered = _entered_goal_field(agent, maze.seen(trip.trail), maze.seen(goal))
        totals += distance * np.array([trip.arrived, trip.arrived * efficiency, entered])
    return MazeScore(*(totals / sum(problem.distance for problem in problems)).clip(max=1).tolist())


def _entered_goal_field(agent: ARMS, trail: np.ndarray, goal: np.ndarray) -> bool:
    segraph, body = agent.segraph, agent.segraph.body
    if body is None:
        return False
    holding = segraph.active(body.to_frame(goal.tolist()), RIM)
    points = (trail - body.origin) / body.scale
    return any(np.linalg.norm(points - segraph.centre(v), axis=1).min() <= segraph.radius(v) for v in holding)


def _play(agent: ARMS, env: gym.Env, seed: int) -> tuple[bool, float]:
    observation, info = env.reset(seed=seed)
    agent.reset()
    goal, total, success = goal_in(info, agent), 0.0, None
    for _ in range(EPISODE_LIMIT):
        observation, reward, terminated, truncated, info = env.step(agent(observation, goal).cpu().numpy())
        goal, total = goal_in(info, agent, goal), total + float(reward)
        if (verdict := info.get("success", info.get("is_success"))) is not None:
            success = bool(success or verdict)
        if terminated or truncated:
            break
    return bool(terminated) if success is None else success, total
