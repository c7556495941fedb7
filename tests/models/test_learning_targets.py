import gymnasium as gym

import hebbgraph.envs  # noqa: F401
from hebbgraph.models import ARMS
from hebbgraph.train import evaluate, learn


def test_the_default_agent_masters_the_5x5_maze():
    env = gym.make("hebbgraph/Maze-v0")
    agent = learn(ARMS.for_env(env, seed=0), env, 4000)
    assert evaluate(agent, env, pairs=25).reach >= 0.99
