"""Short seeded runs that fail if learning regresses."""

import gymnasium as gym
import numpy as np
import pytest

from hebbgraph.envs import WORLDS
from hebbgraph.models import ARMS, ARMSConfig
from hebbgraph.train import evaluate, learn


@pytest.mark.parametrize(
    ("world", "options", "changes", "steps"),
    [
        ("5x5", {}, {}, 3500),
        ("pentagon", {"unit": 1000.0, "offset": 1e10}, {}, 4000),
        ("5x5", {"unit": (13.0, 1.0)}, {}, 4000),
        ("5x5", {"noise": 0.2}, {}, 5000),
        ("5x5", {}, {"first_radius": 7.5}, 4500),
        ("5x5", {}, {"fields": "exact", "planner": "scipy"}, 4000),
        ("capsules", {"dim": 3, "nodes": 10}, {}, 4500),
        ("capsules", {"dim": 2, "nodes": 8, "half_width": 0.4}, {}, 4500),
        ("one-way", {}, {}, 6000),
        ("two-rooms", {}, {}, 10_000),
    ],
)
def test_the_default_agent_masters(world, options, changes, steps):
    env = gym.make(WORLDS[world], **options)
    agent = learn(ARMS.for_env(env, ARMSConfig(**changes), seed=0), env, steps)
    score = evaluate(agent, env, pairs=25)
    assert score.reach >= 0.97
    assert score.spl >= 0.8


def test_it_recovers_when_the_walls_change():
    env = gym.make(WORLDS["5x5"], swap_at=3000)
    agent = learn(ARMS.for_env(env, seed=0), env, 3000)
    assert evaluate(agent, env, pairs=8).reach < 0.8
    assert evaluate(learn(agent, env, 5000), env, pairs=25).reach >= 0.97


def test_it_keeps_its_reach_at_the_vertex_cap():
    env = gym.make(WORLDS["5x5"])
    agent = learn(ARMS.for_env(env, ARMSConfig(max_vertices=60), seed=0), env, 7000)
    assert agent.segraph.n_vertices == 60
    assert evaluate(agent, env, pairs=25).reach >= 0.97


def test_fields_keep_getting_finer_everywhere(yard):
    env = yard()
    agent = ARMS.for_env(env, seed=0)
    grid = np.random.default_rng(0).uniform(0, 10, (500, 1, 2))
    holes = [
        np.linalg.norm(grid - learn(agent, env, steps).segraph.arrays()["centres"], axis=2).min(1).max()
        for steps in (1000, 7000)
    ]
    assert holes[1] < 0.7 * holes[0]


@pytest.mark.parametrize(
    ("name", "steps"), [("MountainCarContinuous-v0", 5000), (WORLDS["mountaincar-1"], 12_000)]
)
def test_it_earns_the_reward_on_a_mountain(name, steps):
    env = gym.make(name)
    score = evaluate(learn(ARMS.for_env(env, seed=0), env, steps), env, episodes=10)
    assert score.success >= 0.9
    assert np.median(score.returns) >= 88
