import math

import gymnasium as gym
import numpy as np
import pytest

from hebbgraph.envs.mountain_car import MountainCar


@pytest.mark.parametrize("level", [1, 2, 3])
def test_the_physics_is_gymnasiums_step_for_step(level):
    ours, theirs = gym.make(f"hebbgraph/MountainCar{level}-v0"), gym.make("MountainCarContinuous-v0")
    state, rng, leftmost = ours.reset(seed=level)[0], np.random.default_rng(level), 0.0
    assert state.tolist() == pytest.approx(theirs.reset(seed=level)[0].tolist())
    assert ours.spec.max_episode_steps == theirs.spec.max_episode_steps
    while state[0] < 0.37:
        action = np.float32([rng.uniform(0, 1.3) * (1 if state[1] > 0 else -1)])
        theirs.unwrapped.state = state.copy()
        (state, reward, *_), (expected, their_reward, *_) = ours.step(action), theirs.step(action)
        assert state.tolist() == pytest.approx(expected.tolist(), abs=3e-7)
        assert reward == pytest.approx(their_reward)
        leftmost = min(leftmost, state[0])
    assert leftmost < -0.9


@pytest.mark.parametrize(
    ("level", "goal", "end"),
    [(1, math.pi / 6, 2.25), (2, 5 * math.pi / 6, 6.44), (3, 3 * math.pi / 2, 10.62)],
)
def test_the_goal_needs_low_speed_and_both_ends_are_walls(level, goal, end):
    def step(position, velocity):
        env = MountainCar(level)
        env.state = np.float32([position, velocity])
        return env.step(np.float32([0]))

    assert step(goal - 0.05, 0.005)[1:3] == (100, True)
    assert step(goal - 0.02, 0.02)[1:3] == (0, False)
    assert step(goal - 0.15, 0.0)[1:3] == (0, False)
    assert step(end - 0.01, 0.05)[0].tolist() == pytest.approx([end, 0])
    assert step(-1.19, -0.05)[0].tolist() == pytest.approx([-1.2, 0])
