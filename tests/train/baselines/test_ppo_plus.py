from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch

pytest.importorskip("stable_baselines3")

from hebbgraph.train.baselines.novelty import Novelty
from hebbgraph.train.baselines.ppo_plus import Targets, learn_ppo_plus
from hebbgraph.train.baselines.settings import PPOPlusSettings
from hebbgraph.train.bench.mountaincar import EpisodeLog, ppo_plus_trial

SETTINGS = PPOPlusSettings(span=4.0, persist=True, rollout=64)


def test_familiar_states_earn_less_than_new_ones():
    torch.manual_seed(0)
    rng, novelty = np.random.default_rng(0), Novelty(2)
    for _ in range(10):
        novelty.visit(rng.normal(size=(128, 2)))
    familiar, new = novelty.visit(np.vstack([rng.normal(size=(8, 2)), rng.normal(4, 0.3, (8, 2))])).reshape(
        2, 8
    )
    assert new.min() > 3 * np.median(familiar)


def test_the_budget_is_of_env_steps_and_includes_the_probing():
    env = EpisodeLog(1)
    decisions = learn_ppo_plus(env, 1003, SETTINGS, 0).num_timesteps
    assert env.steps == 1003
    assert decisions < 2 * 1003 / SETTINGS.hold


def test_moves_pass_on_all_the_reward_of_their_steps():
    env = gym.wrappers.TransformReward(gym.make("hebbgraph/MountainCar1-v0"), lambda _: 1.0)
    targets = Targets(env, 2000, replace(SETTINGS, reward_scale=1.0), 0)
    probing, total, truncated = 2000 - targets.left, 0, False
    targets.reset()
    while not truncated:
        _, reward, _, truncated, _ = targets.step(np.zeros(2))
        total += reward
    assert probing + total == 999


def test_the_bonus_reaches_the_policy_and_a_seed_fixes_the_run():
    plain, again, curious = (
        ppo_plus_trial(0, 1, 1000, replace(SETTINGS, hold=5, bonus=b)) for b in (0, 0, 1)
    )
    assert plain == again != curious


class Homing(gym.Wrapper):
    """A maze that charges for the distance from a point near its start."""

    def __init__(self):
        super().__init__(gym.make("hebbgraph/Maze-v0", side=2, max_episode_steps=20))
        self.distances = []

    def step(self, action):
        observation, _, *rest = super().step(action)
        self.distances.append(np.linalg.norm(observation - 0.5))
        return observation, -self.distances[-1], *rest


def test_it_learns_where_to_aim():
    env = Homing()
    settings = PPOPlusSettings(
        span=0.7, hold=2, reward_scale=1.0, learning_rate=3e-3, gamma=0.5, rollout=64, log_std=-1.0
    )
    learn_ppo_plus(env, 1500, settings, 0)
    assert np.mean(env.distances[-200:]) < 0.6 * np.mean(env.distances[60:260])


def test_unbounded_observations_are_refused():
    env = gym.make("MountainCarContinuous-v0")
    env.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))
    with pytest.raises(TypeError, match="bounded"):
        Targets(env, 100, SETTINGS, 0)
