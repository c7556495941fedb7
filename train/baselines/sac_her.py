"""Soft actor-critic with hindsight replay, the usual learner for an env with a goal dict."""

from __future__ import annotations

import gymnasium as gym
from stable_baselines3 import SAC, HerReplayBuffer

from .settings import SACSettings


def learn_sac_her(env: gym.Env, steps: int, settings: SACSettings, seed: int) -> SAC:
    """Train for exactly ``steps`` env steps."""
    model = SAC(
        "MultiInputPolicy",
        env,
        learning_rate=settings.learning_rate,
        buffer_size=steps + 1,
        learning_starts=settings.learning_starts,
        batch_size=settings.batch_size,
        gamma=settings.gamma,
        replay_buffer_class=HerReplayBuffer,
        replay_buffer_kwargs={"n_sampled_goal": settings.hindsight_goals},
        policy_kwargs={"net_arch": [settings.width] * 2},
        seed=seed,
        device="cpu",
    )
    return model.learn(steps)
