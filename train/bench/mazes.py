"""The trials of the maze suites: learn, and be scored at checkpoints."""

from __future__ import annotations

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, cast

import gymnasium as gym

from hebbgraph.envs import WORLDS, Maze
from hebbgraph.models import ARMS, ARMSConfig
from hebbgraph.train import evaluate, learn

from .suite import Figures

MASTERY = 0.99  # the reach at which a maze counts as learnt

World = Mapping[str, Any] | bytes
"""A built-in world's ``name`` with its arguments, or a pickled maze, so that workers need no map file."""


def make_world(world: World, seed: int) -> gym.Env:
    """A generated maze is new for each seed."""
    if isinstance(world, bytes):
        return pickle.loads(world)
    arguments = dict(world)
    return gym.make(WORLDS[arguments.pop("name")], maze_seed=seed, **arguments)


def hastened(world: World) -> World:
    """The world for a quick run, which would end before a swap."""
    return {**world, "swap_at": 1} if isinstance(world, Mapping) and "swap_at" in world else world


def maze_trial(
    seed: int,
    world: World,
    config: ARMSConfig,
    budgets: Sequence[int],
    pairs: int,
    every: int | None = None,
    half_of: int | None = None,
    until: int = 0,
) -> Figures:
    """Learn a maze. The other arguments are those of :func:`score_learning`.

    Args:
        half_of: Cap the vertices at half of what an uncapped twin has after this many steps.
        until: Past the budgets, go on by a tenth at a time until the maze is mastered or this many steps.
    """
    if half_of:
        env = make_world(world, seed)
        twin = learn(ARMS.for_env(env, config, seed=seed), env, half_of)
        config = replace(config, max_vertices=max(2, twin.segraph.n_vertices // 2))
    env = make_world(world, seed)
    agent = ARMS.for_env(env, config, seed=seed)
    figures = score_learning(agent, env, budgets, pairs, every)
    while figures["mastered"] is None and agent.steps < until:
        learn(agent, env, max(round(agent.steps // 10, -3), 1000))
        figures["mastered"] = agent.steps if has_mastered(agent, cast(Maze, env.unwrapped), pairs) else None
    return figures


def score_learning(
    agent: ARMS, env: gym.Env, budgets: Sequence[int], pairs: int, every: int | None = None
) -> Figures:
    """The ``scores`` on ``pairs`` trips at each of the ``budgets``.

    ``mastered`` is the first multiple of ``every`` steps at which the reach was ``MASTERY`` or more.
    In a maze that is swapped, only the second layout counts.
    """
    maze, scores, mastered = cast(Maze, env.unwrapped), [], None
    first_layout = maze.layout
    checkpoints = range(every, max(budgets) + 1, every) if every else range(0)
    for steps in sorted({*budgets, *checkpoints}):
        learn(agent, env, steps - agent.steps)
        final_layout = maze.swap is None or maze.layout is not first_layout
        if mastered is None and steps in checkpoints and final_layout and has_mastered(agent, maze, pairs):
            mastered = steps
        if steps in budgets:
            score = asdict(evaluate(agent, env, pairs, agent.seed))
            scores.append(score | {"steps": steps, "vertices": agent.segraph.n_vertices})
    if not final_layout:
        raise RuntimeError("the maze was never swapped, so the score would be that of the first layout")
    return {"scores": scores, "mastered": mastered}


def has_mastered(agent: ARMS, maze: Maze, pairs: int) -> bool:
    """Whether the reach is ``MASTERY`` or more.

    To keep this cheap, a trip with no plan counts as failed, and the trips stop as soon as it cannot be.
    """
    problems = sorted(maze.problems(pairs, agent.seed), key=lambda problem: -problem.distance)
    spare = (1 - MASTERY) * sum(problem.distance for problem in problems)
    for problem in list(problems):
        if agent.plan(maze.seen(problem.start), maze.seen(problem.goal)) is None:
            spare -= problem.distance
            if spare < 0:
                return False
            problems = [other for other in problems if other is not problem]
    for problem in problems:
        spare -= problem.distance * (1 - evaluate(agent, maze, seed=agent.seed, problems=[problem]).reach)
        if spare < 0:
            return False
    return True
