import gc
import weakref

import gymnasium as gym
import numpy as np
import pytest
import torch

import hebbgraph.envs  # noqa: F401
from hebbgraph.models import ARMS, ProportionalController
from hebbgraph.train import evaluate, learn

MAZE, CAR = "hebbgraph/Maze-v0", "hebbgraph/MountainCar1-v0"


class Room(gym.Env):
    """Someone else's env, which counts what is done to it."""

    observation_space = gym.spaces.Box(-5, 5, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (2,), np.float32)

    def __init__(self, info=None):
        self.info, self.resets, self.steps = info or {}, 0, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.resets, self.position = self.resets + 1, self.np_random.uniform(-1, 1, 2)
        return self.position, self.info

    def step(self, action):
        self.steps, self.position = self.steps + 1, np.clip(self.position + 0.5 * action, -5, 5)
        return self.position, 0.0, False, False, {}


def fresh(world=MAZE, **options):
    env = gym.make(world, **options) if isinstance(world, str) else world
    return ARMS.for_env(env, seed=2), env


def assert_same(agent, other):
    torch.testing.assert_close(agent.state_dict(), other.state_dict(), rtol=0, atol=0)


def by_hand(agent, env, steps):
    observation = env.unwrapped.observation()
    for _ in range(steps):
        observation, reward, terminated, truncated, _ = env.step(agent(observation).numpy())
        agent.observe(observation, reward, terminated, truncated)


def test_it_takes_exactly_so_many_steps_and_a_second_call_carries_on():
    agent, env = fresh(Room())
    for steps in (0, 1, 60, np.int64(39)):
        learn(agent, env, steps)
    assert (env.steps, agent.steps, env.resets) == (100, 100, 1)
    assert_same(agent, learn(*fresh(Room()), 100))


def test_an_episode_that_ends_is_followed_by_another():
    agent, env = fresh(gym.wrappers.TimeLimit(Room(), 5))
    ends = []
    learn(agent, env, 23, callback=lambda step: ends.append(step.truncated))
    assert ends == ([False] * 4 + [True]) * 4 + [False] * 3
    assert env.unwrapped.resets == 5


def test_scoring_in_between_changes_nothing():
    agent, env = fresh(side=2, noise=0.1)
    evaluate(learn(agent, env, 150), env, 2)
    agent.eval()
    env.reset(seed=9)
    by_hand(agent, env, 20)
    assert_same(learn(agent, env, 100), learn(*fresh(side=2, noise=0.1), 250))


@pytest.mark.parametrize(
    ("world", "steps"), [(MAZE, 30), (CAR, 30), (CAR, 50)], ids=["maze", "car", "time up"]
)
def test_a_training_loop_by_hand_in_between_is_carried_on(world, steps):
    agent, env = fresh(world, max_episode_steps=150)
    by_hand(learn(agent, env, 100), env, steps)
    assert_same(learn(agent, env, 150 - steps), learn(*fresh(world, max_episode_steps=150), 250))


def test_an_episode_that_was_won_by_hand_is_not_carried_on():
    agent, env = fresh(CAR)
    learn(agent, env, 100)
    car = env.unwrapped
    car.state = np.float32([car.goal, 0])
    by_hand(agent, env, 1)
    learn(agent, env, 1)
    assert car.state[0] == pytest.approx(-0.5, abs=0.11)


def test_a_foreign_env_starts_anew_after_a_load_or_someone_elses_use(tmp_path):
    agent, env = fresh(gym.wrappers.TimeLimit(Room(), 500))
    learn(agent, env, 60).save(tmp_path / "agent")
    env.step(np.ones(2))
    learn(agent, env, 1)
    learn(ARMS.load(tmp_path / "agent"), env, 1)
    assert env.unwrapped.resets == 3


def test_another_maze_starts_at_its_start():
    agent, other = learn(*fresh(), 200), gym.make(MAZE, maze_seed=7)
    learn(agent, other, 1)
    assert other.unwrapped.steps_taken == 1


@pytest.mark.parametrize(("doubled", "steps_taken"), [(False, 101), (True, 1)])
def test_a_wrapped_maze_is_restored_unless_its_observations_are_changed(tmp_path, doubled, steps_taken):
    def make():
        env = gym.wrappers.RecordEpisodeStatistics(gym.make(MAZE, offset=1.0))
        return gym.wrappers.TransformObservation(env, lambda seen: 2 * seen, None) if doubled else env

    learn(*fresh(make()), 100).save(tmp_path / "agent")
    learn(ARMS.load(tmp_path / "agent"), env := make(), 1)
    assert env.unwrapped.steps_taken == steps_taken


def test_a_callback_may_save_switch_mode_and_stop(tmp_path):
    def callback(step):
        if step.agent.steps == 70:
            step.agent.eval().save(tmp_path / "agent")
        return step.agent.steps < 120

    agent = learn(*fresh(), 1000, callback=callback)
    assert agent.steps == 120
    assert_same(learn(ARMS.load(tmp_path / "agent"), gym.make(MAZE), 50), agent)


def test_after_a_step_that_raises_it_starts_an_episode():
    agent, env = fresh(Room())
    learn(agent, env, 50)
    env.position = np.full(2, np.nan)
    with pytest.raises(ValueError, match="NaN"):
        learn(agent, env, 5)
    assert (learn(agent, env, 5).steps, env.resets) == (55, 2)


def test_a_goal_in_the_info_is_headed_for():
    goal, path = np.array([2.7, -3.1]), []
    learn(*fresh(Room({"goal": goal})), 300, callback=lambda step: path.append(step.observation))
    assert np.linalg.norm(path - goal, axis=1).min() < 0.01


@pytest.mark.parametrize("goal", ["the kitchen", np.zeros(29), None, {"x": 1}, [np.nan, 0], 3])
def test_a_goal_that_is_no_point_is_passed_over_with_a_warning(goal):
    with pytest.warns(UserWarning, match=r'info\["goal"\] is passed over'):
        agent = learn(*fresh(Room({"goal": goal})), 60)
    assert_same(agent, learn(*fresh(Room()), 60))


@pytest.mark.parametrize(
    ("state", "goal", "expected"),
    [
        (lambda seen: 2 * seen, [1, 3], [2, 6]),
        (lambda seen: seen[1:], [1, 3], [3]),
        (lambda seen: seen[1:], [4], [4]),
    ],
)
def test_a_goal_that_is_an_observation_goes_through_the_state_function(state, goal, expected):
    env, goals = Room({"goal": np.array(goal, float)}), []
    agent = ARMS.for_env(env, state=state)
    agent.register_forward_pre_hook(lambda _, given: goals.append(given[1].tolist()))
    learn(agent, env, 2)
    assert goals == [expected] * 2


def test_an_env_that_draws_from_numpys_global_stream_is_seeded_and_the_users_is_kept():
    class Careless(Room):
        def step(self, action):
            return super().step(action + 0.1 * np.random.normal())

    agents, draws = [], []
    for user, callback in ((1, None), (2, lambda step: draws.append(np.random.rand()))):
        np.random.seed(user)
        np.random.normal()  # leaves the second of a pair waiting
        agents.append(learn(*fresh(Careless()), 50, callback=callback))
        oracle = np.random.RandomState(user)
        oracle.normal()
        assert draws == oracle.rand(len(draws)).tolist()
        assert np.random.normal(size=3).tolist() == oracle.normal(size=3).tolist()
    assert_same(*agents)


def test_mistakes_are_named_before_any_step():
    agent, env = fresh(Room())
    for steps in (-1, 2.5, True, "9"):
        with pytest.raises(ValueError, match="steps must be"):
            learn(agent, env, steps)
    with pytest.raises(ValueError, match="its state_dim is 2, and the env's is 3"):
        learn(agent, gym.make("hebbgraph/CapsuleMaze-v0"), 1)
    with pytest.raises(ValueError, match="action_shape"):
        learn(agent, gym.make(CAR), 1)
    with pytest.raises(TypeError, match="callback"):
        learn(agent, env, 1, callback=[print])
    assert agent.steps == env.resets == 0


def test_the_progress_bar_shows_steps_controller_vertices_and_loss(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    env, controller = Room(), ProportionalController()
    controller.loss = 0.125
    agent = learn(ARMS.for_env(env, controller=controller), env, 90, progress=True)
    shown = capsys.readouterr()
    assert shown.out == ""
    assert "90/90" in shown.err
    assert f"ProportionalController, {agent.segraph.n_vertices} vertices, loss 0.125" in shown.err


def test_it_keeps_neither_the_agent_nor_the_env_alive():
    agent, env = fresh(CAR)
    alive = weakref.ref(env.unwrapped), weakref.ref(learn(agent, env, 5))
    del env
    gc.collect()
    assert alive[0]() is None
    del agent
    gc.collect()
    assert alive[1]() is None
