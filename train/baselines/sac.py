"""Soft actor-critic, with the settings that rl-baselines3-zoo publishes in ``hyperparams/sac.yml``."""

from __future__ import annotations

import copy
from typing import Any

import gymnasium as gym
from stable_baselines3 import SAC

ZOO: dict[str, dict[str, Any]] = {
    "Pendulum-v1": {"learning_rate": 1e-3},
    "MountainCarContinuous-v0": {
        "learning_rate": 3e-4,
        "buffer_size": 50_000,
        "batch_size": 512,
        "ent_coef": 0.1,
        "train_freq": 32,
        "gradient_steps": 32,
        "gamma": 0.9999,
        "tau": 0.01,
        "learning_starts": 0,
        "use_sde": True,
        "policy_kwargs": {"log_std_init": -3.67, "net_arch": [64, 64]},
    },
}


def make_sac(world: str, seed: int) -> SAC:
    """An untrained SAC for one of the worlds in ``ZOO``."""
    return SAC("MlpPolicy", gym.make(world), seed=seed, device="cpu", **copy.deepcopy(ZOO[world]))
