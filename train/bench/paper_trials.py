"""One trial in one of the paper's mazes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import gymnasium as gym
import torch

from hebbgraph.envs import WORLDS, Maze
from hebbgraph.models import ARMS, ARMSConfig, ProportionalController

from ..evaluation import evaluate
from ..learning import learn
from .suite import Figures

CAPSULES = {"3D": 3, "4D": 4}  # the mazes that are drawn anew for each seed, with their dimensions


@torch.inference_mode()  # most of a trial is small tensor operations, which this makes cheaper
def paper_trial(
    seed: int, maze: str, config: ARMSConfig, looks: Sequence[Sequence[int]], jump: bool = False
) -> Figures:
    """Learn, and at each ``(step, trips)`` of ``looks`` score the agent, which leaves it as it was.

    Trips run between the maze's nodes, as in the paper. The swap comes halfway to the last look.
    A jump is one step, however long.
    """
    if maze in CAPSULES:
        made = gym.make(WORLDS["capsules"], dim=CAPSULES[maze], maze_seed=seed, jump=jump)
    elif maze == "swap":
        made = gym.make(WORLDS["5x5"], swap_at=looks[-1][0] // 2, jump=jump)
    else:
        made = gym.make(WORLDS[maze], jump=jump)
    env = cast(Maze, made.unwrapped)
    agent = ARMS.for_env(
        env,
        config,
        seed=seed,
        controller=ProportionalController(gain=1.0) if jump else None,
        reachable=None if config.prior == "naive" else env.is_free,
    )
    scores = []
    for step, trips in looks:
        learn(agent, env, step - agent.steps)
        scores.append(evaluate(agent, env, seed=seed, problems=env.problems(trips, seed, junctions=True)))
    return {
        "seed": seed,
        "steps": [step for step, _ in looks],
        "trips": [trips for _, trips in looks],
        "reliability": [round(score.reliability, 4) for score in scores],
        "reach": round(scores[-1].reach, 4),
        "vertices": agent.segraph.n_vertices,
    }
