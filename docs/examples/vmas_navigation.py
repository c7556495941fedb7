"""ARMS in VMAS, a simulator written in torch: no observation or action leaves the device.

Run it with ``python vmas_navigation.py [DEVICE [SEED]]``, after ``pip install vmas``.
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
import torch
import vmas

from hebbgraph.models import ARMS
from hebbgraph.train import evaluate, learn


class Navigation(gym.vector.VectorEnv):
    """VMAS's navigation scenario with one robot in each world. Whoever steps it resets the ended worlds."""

    metadata = {"autoreset_mode": gym.vector.AutoresetMode.DISABLED}  # noqa: RUF012

    def __init__(self, num_envs: int, device: str) -> None:
        self.num_envs = num_envs
        self.worlds = vmas.make_env(
            "navigation",
            num_envs,
            device,
            max_steps=60,
            terminated_truncated=True,
            n_agents=1,
            collisions=False,
        )
        place, whole = (gym.spaces.Box(-np.inf, np.inf, (size,)) for size in (2, 4))
        self.single_observation_space = gym.spaces.Dict(
            observation=whole, achieved_goal=place, desired_goal=place
        )
        self.single_action_space = gym.spaces.Box(-1, 1, (2,))

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Any, dict]:
        if options is None:
            (seen,) = self.worlds.reset(seed=seed)
        else:
            for world in options["reset_mask"].nonzero()[:, 0].tolist():
                (seen,) = self.worlds.reset_at(world)
        return goal_dict(seen), {}

    def step(self, actions: torch.Tensor) -> tuple:
        (seen,), (rewards,), arrived, late, _ = self.worlds.step([actions])
        return goal_dict(seen), rewards, arrived, late, {"success": arrived}


def goal_dict(seen: torch.Tensor) -> dict[str, torch.Tensor]:
    """From the position, the velocity, and the position less the goal."""
    return {
        "observation": seen[:, :4],
        "achieved_goal": seen[:, :2],
        "desired_goal": seen[:, :2] - seen[:, 4:],
    }


if __name__ == "__main__":
    device = sys.argv[1] if len(sys.argv) > 1 else "cpu"
    envs = Navigation(64, device)
    agent = ARMS.for_env(envs, seed=int(sys.argv[2]) if len(sys.argv) > 2 else 0, device=device)
    for ticks in (0, 150):
        learn(agent, envs, 64 * ticks)
        print(f"after {ticks} ticks: success {evaluate(agent, envs, seed=10**6, episodes=128).success:.2f}")
