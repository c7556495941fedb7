import threading

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers

from hebbgraph.envs import Maze, load_maze
from hebbgraph.envs.layout import Problem
from hebbgraph.models import ARMS
from hebbgraph.train import evaluate, learn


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
    with pytest.raises(ValueError, match="holds none"):
        evaluate(ARMS.for_env(Pays([1])), Pays([1]), problems=[Problem(np.zeros(1), np.ones(1), 1.0)])


def room(**options):
    """Ten by ten, with a partition from y = 0 to 7 between x = 5 and 6."""
    free = np.ones((10, 10), bool)
    free[:7, 5] = False
    return load_maze(free, start=(2.5, 2.5), **options)


def test_spl_goes_by_the_taut_string_and_not_by_the_problems_distance():
    class Roundabout(Scripted):
        def forward(self, observation, goal=None):
            x, y = observation
            way = [0, 1] if x < 3 and y < 9 else [1, 0] if x < 8 else [0, -1]
            return torch.tensor(way, dtype=torch.float32)

    trip = Problem(np.array([2.0, 3.0]), np.array([8.0, 3.0]), 18.0)
    score = evaluate(Roundabout.for_env(room()), room(), problems=[trip])
    assert (score.reach, score.spl) == (1, pytest.approx((5 + 1 + np.hypot(2, 4)) / 18, abs=1e-3))


def flipped(env):
    space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    return wrappers.TransformObservation(env, lambda seen: 40 - 3 * seen[::-1], space)


class Backward(Maze):
    def _displacement(self, push):
        return super()._displacement([-part for part in push])


@pytest.fixture(scope="module")
def master():
    env = room(num_envs=16)
    return learn(ARMS.for_env(env), env, 16 * 150)


def by_hand(agent, env, trips, as_seen):
    """Reach, from one trip after another through the env itself."""
    won = []
    for start, goal, distance in trips:
        seen, arrived = env.reset(options={"start": start})[0], False
        agent.eval().reset()
        for _ in range(int(10 * distance) + 40):
            seen = env.step(agent(seen, as_seen(goal)).numpy())[0]
            if arrived := np.linalg.norm(env.unwrapped.position - goal) <= 0.25:
                break
        won.append(arrived)
    return np.average(won, weights=[trip.distance for trip in trips])


def test_trips_go_through_the_wrappers():
    env = wrappers.TimeLimit(flipped(wrappers.RescaleAction(room(), np.float32(0), np.float32(1))), 10**6)
    agent = learn(ARMS.for_env(env), env, 900)
    truth = by_hand(agent, env, env.unwrapped.problems(5, 0), env.env.observation)
    assert evaluate(agent, env, 5).reach == pytest.approx(truth)
    assert truth > 0.5


def test_what_spoils_a_trip_spoils_the_score(master):
    plain = evaluate(master, room(), 6)
    assert plain.reach == plain.reliability == 1
    assert evaluate(master, wrappers.TransformAction(room(), np.negative, None), 2).reach == 0
    assert evaluate(master, wrappers.vector.TransformAction(room(num_envs=3), np.negative), 2).reach == 0
    assert evaluate(master, Backward(room().layout), 2).reach == 0


@pytest.mark.parametrize(
    "make",
    [
        lambda: room(num_envs=2, max_episode_steps=3),
        lambda: wrappers.vector.TransformObservation(room(num_envs=4, device="cpu"), torch.clone),
        lambda: gym.Wrapper(wrappers.Autoreset(wrappers.TimeLimit(room(), 3))),
        lambda: gym.vector.SyncVectorEnv([room] * 2),
        lambda: gym.vector.AsyncVectorEnv([room] * 2),
    ],
    ids=["native", "wrapped native", "wrapped", "sync", "async"],
)
def test_a_maze_has_one_score_however_it_is_held(master, make):
    env = make()
    score, expected = evaluate(master, env, 6), evaluate(master, room(), 6)
    assert (score.reach, score.spl) == (1, pytest.approx(expected.spl, abs=0.02))
    env.close()


def test_a_goal_is_seen_as_a_slow_sensor_would_see_it(master):
    env = wrappers.DelayObservation(room(), 1)
    assert (
        evaluate(master, env, problems=[Problem(np.array([1.0, 1.0]), np.array([3.0, 5.0]), 4.5)]).reach == 1
    )


def test_a_wrapper_that_trips_cannot_go_through_is_named(master):
    with pytest.raises(ValueError, match="through TransformAction"):
        evaluate(master, wrappers.vector.TransformAction(gym.vector.SyncVectorEnv([room]), np.negative))
    env = gym.Wrapper(room())
    env.lock = threading.Lock()
    with pytest.raises(TypeError, match="fails on its Wrapper"):
        evaluate(master, env)


class Pays(gym.Env):
    """Gives these rewards, and then terminates."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, rewards, info=None):
        self.rewards, self.info, self.resets = rewards, info or {}, 0

    def reset(self, *, seed=None, options=None):
        self.left, self.resets = list(self.rewards), self.resets + 1
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), self.resets * self.left.pop(0), not self.left, False, self.info


@pytest.mark.parametrize(
    ("rewards", "info", "success", "judged"),
    [
        ([1, 1, 0], {}, 0, False),
        ([1, 1, 1], {}, 0, False),
        ([-5, -1], {}, 0, False),
        ([-1, 0.5, 100], {}, 1, True),
        ([0, 100], {"is_success": False}, 0, True),
        ([-1], {"success": 1.0}, 1, True),
    ],
)
def test_without_a_verdict_only_an_ending_that_pays_is_a_success(rewards, info, success, judged):
    env = Pays(rewards, info)
    score = evaluate(ARMS.for_env(env), env, episodes=2)
    assert (score.success, score.judged, env.resets) == (success, judged, 0)


@pytest.mark.parametrize("copyable", [True, False])
def test_episodes_differ_in_an_env_that_passes_over_its_seed(copyable):
    env = Pays([1])
    env.lock = None if copyable else threading.Lock()
    assert evaluate(ARMS.for_env(env), env, episodes=60).returns == tuple(range(1, 61))


def test_episodes_in_a_batch_are_those_played_one_by_one():
    env = gym.make("hebbgraph/Maze-v0", side=2, episodic=True, episode_steps=14)
    agent = learn(ARMS.for_env(env), env, 400).eval()
    returns = []
    for seed in range(3, 15):
        (seen, _), over, total = env.reset(seed=seed), False, 0
        agent.reset()
        while not over:
            seen, reward, *ends, _ = env.step(agent(seen).numpy())
            over, total = any(ends), total + reward
        returns.append(total)
    score = evaluate(agent, env, seed=3, episodes=12)
    assert score.returns == tuple(returns)
    assert 0 < score.success == np.mean(returns) < 1


def test_one_seed_gives_one_run_and_one_score_on_ogbench():
    pytest.importorskip("ogbench")
    paths = []
    for user in (1, 2):
        np.random.seed(user)
        env, seen = gym.make("ogbench:pointmaze-medium-v0", max_episode_steps=20), []
        agent = ARMS.for_env(env)
        learn(agent, wrappers.TransformObservation(env, lambda x, seen=seen: seen.append(x) or x, None), 45)
        evaluate(
            agent,
            wrappers.TransformObservation(env, lambda x, seen=seen: seen.append(x) or x, None),
            episodes=2,
        )
        paths.append(seen)
        assert np.random.rand() == np.random.RandomState(user).rand()
        assert env.get_wrapper_attr("_elapsed_steps") == 5
    assert np.array_equal(*paths)
