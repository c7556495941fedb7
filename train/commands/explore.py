"""``hebbgraph explore``."""

from __future__ import annotations

from collections.abc import Sequence

import gymnasium as gym
import torch
import tyro

from hebbgraph.envs import WORLDS, load_maze
from hebbgraph.models import ARMS
from hebbgraph.train import evaluate, learn


def explore(world: str = "5x5", /, steps: int = 5000, seed: int = 0) -> None:
    """Learn a world and print the agent's score."""
    torch.set_num_threads(1)
    env = gym.make(WORLDS[world]) if world in WORLDS else load_maze(world)
    print(evaluate(learn(ARMS.for_env(env, seed=seed), env, steps, progress=True), env))


def main(argv: Sequence[str]) -> int:
    tyro.cli(explore, args=argv)
    return 0
