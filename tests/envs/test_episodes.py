"""The episodic form of the mazes."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from hebbgraph.envs import WORLDS, load_maze

ROOM = np.ones((8, 8), bool)


def toward_goal(seen):
    return ((seen["desired_goal"] - seen["achieved_goal"]) / 3 / 0.5).clip(-1, 1)


@pytest.mark.parametrize("name", ["5x5", "capsules", "two-rooms", "unicycle", "arm", "mouse.txt"])
def test_each_reset_draws_a_trip_that_can_be_made_in_time(folder, name):
    env = gym.make(WORLDS[name], episodic=True) if name in WORLDS else load_maze(folder / name, episodic=True)
    maze = env.unwrapped
    check_env(maze, skip_render_check=True)
    trips = [env.reset(seed=seed)[0] for seed in range(8)]
    starts, goals = (np.array([trip[key] for trip in trips]) for key in ("achieved_goal", "desired_goal"))
    steps = maze.shortest(starts, goals) / maze.step_length
    assert len(set(steps)) == 8
    assert 1 < steps.min() <= steps.max() < maze.episode_steps / 2
    seen, _ = maze.vectorised(8).reset(seed=0)
    assert all(np.array_equal(seen[key], [trip[key] for trip in trips]) for key in seen)


def test_arriving_pays_and_ends_the_episode_and_dawdling_is_truncated():
    env = load_maze(ROOM, episodic=True, episode_steps=9, unit=3.0)
    seen, _ = env.reset(options={"start": (1, 1), "goal": (3.1, 1)})
    results = [env.step(toward_goal(seen)) for _ in range(4)]
    assert [each[1:] for each in results] == [(0, False, False, {"is_success": False})] * 3 + [
        (1, True, False, {"is_success": True})
    ]
    achieved = np.array([each[0]["achieved_goal"] for each in results])
    assert env.compute_reward(achieved, seen["desired_goal"], None).tolist() == [0, 0, 0, 1]
    env.reset(seed=0)
    assert [env.step([0, 0])[2:4] for _ in range(9)] == [(False, False)] * 8 + [(False, True)]


def test_each_of_many_bodies_has_its_own_episodes():
    envs = load_maze(ROOM, episodic=True, episode_steps=25, unit=3.0, num_envs=6)
    seen, _ = envs.reset(seed=0)
    busy, over, ages, goals, counts = (
        np.arange(6) > 0,
        np.zeros(6, bool),
        np.zeros(6),
        set(),
        np.zeros((2, 6)),
    )
    for _ in range(130):
        before = seen
        seen, rewards, terminated, truncated, info = envs.step(toward_goal(seen) * busy[:, None])
        ages = np.where(over, 0, ages + 1)
        near = np.linalg.norm(seen["achieved_goal"] - seen["desired_goal"], axis=1) <= 0.75
        assert rewards.tolist() == terminated.tolist() == info["is_success"].tolist() == near.tolist()
        assert np.array_equal(truncated, ages == 25)
        assert np.array_equal((seen["desired_goal"] != before["desired_goal"]).any(axis=1), over)
        over, counts = terminated | truncated, counts + np.array([terminated, truncated])
        goals |= set(map(tuple, seen["desired_goal"]))
    assert counts[:, 0].tolist() == [0, 5]
    assert counts[0, 1:].min() > 7
    assert len(goals) > 50


def test_a_state_holds_the_goal():
    env, other, endless = (load_maze(ROOM, episodic=flag) for flag in (True, True, False))
    env.reset(seed=1)
    other.set_state(json.loads(json.dumps(env.get_state())))
    assert data_equivalence(*([each.step([1, 0]), each.reset()] for each in (env, other)), exact=True)
    assert env.fingerprint != endless.fingerprint
    assert set(endless.get_state()) == {"position", "steps_taken", "swapped_at", "random"}


@pytest.mark.parametrize(
    ("options", "message"),
    [({"episodic": True, "swap_at": 5}, "cannot swap"), ({"episode_steps": 5}, "needs episodic")],
)
def test_options_that_contradict_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(WORLDS["5x5"], **options)


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
def test_stable_baselines3_can_score_and_train_on_it():
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_checker import check_env
    from stable_baselines3.common.evaluation import evaluate_policy

    class Straight:
        def predict(self, seen, state=None, **_):
            return toward_goal(seen), state

    env = load_maze(ROOM, episodic=True, unit=3.0)
    check_env(env)
    assert evaluate_policy(Straight(), env, 5) == (1, 0)
    env = gym.make(WORLDS["5x5"], episodic=True, episode_steps=10)
    options = {"buffer_size": 100, "learning_starts": 25, "batch_size": 8, "policy_kwargs": {"net_arch": [8]}}
    model = sb3.SAC("MultiInputPolicy", env, replay_buffer_class=sb3.HerReplayBuffer, seed=0, **options)
    assert evaluate_policy(model.learn(30), env, 2, return_episode_rewards=True)[1] == [10, 10]
