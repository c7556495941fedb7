import gymnasium as gym
import numpy as np
import pytest
import torch

from hebbgraph.envs.layout import Problem
from hebbgraph.models import ARMS
from hebbgraph.train import evaluate


class Scripted(ARMS):
    """Goes out along y by ``swerve`` steps and back, then straight for the goal."""

    swerve = 0

    def reset(self):
        self.taken = 0

    def forward(self, observation, goal=None):
        self.taken += 1
        if self.taken <= 2 * self.swerve:
            return torch.tensor([0.0, 1.0 if self.taken % 2 else -1.0])
        return torch.tensor((goal - observation) / 0.5)


def test_trips_are_weighted_by_distance_and_spl_by_the_length_walked():
    env = gym.make("hebbgraph/Maze-v0")
    agent = Scripted.for_env(env)
    agent.swerve = 2
    near = Problem(np.array([-1.0, 0.0]), np.array([1.0, 0.0]), 2.0)
    walled = Problem(np.array([0.0, 0.0]), np.array([24.0, 24.0]), 6.0)
    score = evaluate(agent, env, problems=[near, walled])
    assert score.reach == pytest.approx(2 / 8)
    assert score.spl == pytest.approx(2 / 8 * 2 / (2 + 4 * 0.5))
    assert score.reliability == 0


@pytest.mark.parametrize(("swerve", "reach"), [(28, 1), (29, 0)])
def test_a_trip_has_five_times_the_shortest_steps_and_forty(swerve, reach):
    env = gym.make("hebbgraph/Maze-v0")
    agent = Scripted.for_env(env)
    agent.swerve = swerve
    assert (
        evaluate(agent, env, problems=[Problem(np.array([-1.0, 0]), np.array([1.0, 0]), 2.0)]).reach == reach
    )


def test_the_env_is_left_where_it_was():
    env = gym.make("hebbgraph/Maze-v0", noise=0.1)
    env.reset(seed=0)
    before = env.unwrapped.get_state()
    evaluate(ARMS.for_env(env), env, pairs=1)
    assert env.unwrapped.get_state() == before


def test_bad_arguments_are_named():
    env = gym.make("hebbgraph/Maze-v0")
    with pytest.raises(ValueError, match="pairs"):
        evaluate(ARMS.for_env(env), env, pairs=0)
    with pytest.raises(ValueError, match="problems"):
        evaluate(ARMS.for_env(env), env, problems=[])
