"""Other people's vector envs. The envs keep a log of their true steps, which is the oracle."""

import json
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import hebbgraph.envs  # noqa: F401
from hebbgraph.models import ARMS
from hebbgraph.train import evaluate, learn

BODIES, APART = 3, 100.0


class Rooms(gym.Env):
    """Each episode is in the other of two far rooms. It pays 1 a step, and odd seeds end in a success."""

    action_space = gym.spaces.Box(-1, 1, (2,), np.float32)

    def __init__(self, length=17, keyed=False, goals=False):
        box = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.observation_space = gym.spaces.Dict(observation=box, achieved_goal=box) if keyed else box
        self.length, self.keyed, self.goals, self.log, self.room, self.wins = (
            length,
            keyed,
            goals,
            [],
            0,
            False,
        )

    def seen(self):
        place = self.place + APART * self.room
        return {"observation": place, "achieved_goal": place.copy()} if self.keyed else place

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wins = self.wins if seed is None else bool(seed % 2)
        self.room, self.place, self.age = 1 - self.room, self.np_random.uniform(-1, 1, 2), 0
        return self.seen(), {"success": False} | (
            {"goal": self.place + APART * self.room + 2} if self.goals else {}
        )

    def step(self, action):
        before, self.age = self.place, self.age + 1
        self.place = np.clip(before + 0.5 * np.asarray(action), -4, 4)
        over = self.age == self.length
        won = over and self.wins
        self.log.append((*(before + APART * self.room), *(self.place + APART * self.room), won, over))
        return self.seen(), 1.0, won, over and not won, {"success": won}


class OnTensors(gym.vector.VectorWrapper):
    """As ManiSkill: no declared mode, a buffer that it overwrites, and a batch of last observations."""

    def __init__(self, env, final="final_observation"):
        super().__init__(env)
        self.final, self.buffer = final, torch.zeros(env.num_envs, 2, dtype=torch.float64)

    metadata = {}  # noqa: RUF012
    unwrapped = property(lambda self: self)

    def reset(self, *, seed=None, options=None):
        return self.buffer.copy_(torch.from_numpy(self.env.reset(seed=seed)[0])), {}

    def step(self, actions):
        seen, *outcome, info = self.env.step(actions.numpy().copy())
        actions.zero_()
        told = {"success": torch.from_numpy(info["success"])}
        if "final_obs" in info and self.final:
            told[self.final] = torch.tensor(
                np.array([np.zeros(2) if x is None else x for x in info["final_obs"]])
            )
            told["final_info"] = {"success": torch.from_numpy(info["final_info"]["success"])}
        return self.buffer.copy_(torch.from_numpy(seen)), *map(torch.from_numpy, outcome), told


class Batched(gym.Env):
    """As Isaac Lab: a gym.Env with num_envs, which resets within the step and gives no last observation."""

    def __init__(self, env):
        self.inner, self.num_envs = OnTensors(env, final=None), env.num_envs
        self.single_observation_space, self.single_action_space = (
            env.single_observation_space,
            env.single_action_space,
        )
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.reset, self.step = self.inner.reset, self.inner.step


def make(kind, **options):
    """A vector env, and a function that gives its bodies' logs."""
    makers = [partial(Rooms, 15 + 2 * body, **options) for body in range(BODIES)]
    if kind == "sb3":
        env = pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv(makers)
        return env, lambda: env.get_attr("log")
    holder, _, mode = kind.partition(" ")
    inner = (AsyncVectorEnv if holder == "async" else SyncVectorEnv)(
        makers, autoreset_mode=AutoresetMode(mode or "SameStep")
    )
    return {"tensors": OnTensors, "batched": Batched}.get(holder, lambda env: env)(
        inner
    ), lambda: inner.get_attr("log")


def learnt_steps(agent, monkeypatch):
    """Every row that the agent's parts are given to learn from, in the form of the envs' logs."""
    rows, original = [], agent._learn

    def spy(steps):
        never = torch.zeros(len(steps.state), dtype=torch.bool)
        flags = [(never if flag is None else flag)[:, None] for flag in (steps.terminated, steps.last)]
        rows.extend(
            torch.cat([steps.state, steps.next_state, *flags], 1)[
                ~never if steps.valid is None else steps.valid
            ].tolist()
        )
        original(steps)

    monkeypatch.setattr(agent, "_learn", spy)
    return rows


KINDS = [f"{holder} {mode.value}" for holder in ("sync", "async") for mode in AutoresetMode] + [
    "sb3",
    "tensors",
]


@pytest.mark.parametrize(
    ("kind", "keyed"), [(kind, False) for kind in KINDS] + [("sb3", True), ("sync SameStep", True)]
)
def test_it_learns_from_every_true_step_and_from_no_reset(kind, keyed, monkeypatch):
    env, logs = make(kind, keyed=keyed)
    agent = ARMS.for_env(env, controller="pid")
    rows = learnt_steps(agent, monkeypatch)
    learn(learn(agent, env, 100), env, 200)
    assert agent.steps == 102 + 201
    assert sorted(map(tuple, rows)) == sorted(step for log in logs() for step in log)
    graph = agent.segraph.arrays()
    rooms = graph["centres"][:, 0] > APART / 2
    assert 0 < rooms.mean() < 1
    assert np.array_equal(*rooms[graph["edges"].T])
    env.close()


def test_an_ending_that_is_not_shown_is_not_learnt_from(monkeypatch):
    env, logs = make("batched")
    env = gym.wrappers.OrderEnforcing(env)  # as gym.make does
    agent = ARMS.for_env(env, controller="pid")
    rows = learnt_steps(agent, monkeypatch)
    with pytest.warns(UserWarning, match="without giving its last observation") as said:
        learn(agent, env, 240)
    assert sum("last observation" in str(each.message) for each in said) == 1
    assert len(rows) > 200
    assert set(map(tuple, rows)) <= {step for log in logs() for step in log if not step[-1]}


@pytest.mark.parametrize("kind", KINDS)
def test_episodes_are_scored_alike_in_each(kind):
    env, logs = make(kind)
    score = evaluate(ARMS.for_env(env), env, seed=1, episodes=5)
    assert (score.returns, score.success) == ((15, 17, 19, 15, 17), 3 / 5)
    assert any(logs()) == (kind == "tensors")  # the only one that cannot be copied
    env.close()


@pytest.mark.parametrize("kind", ["sync NextStep", "sync SameStep", "sync Disabled", "sb3"])
def test_each_body_follows_the_goal_in_its_own_info(kind):
    env, _ = make(kind, goals=True)
    agent, gaps = ARMS.for_env(env, controller="pid"), []
    agent.register_forward_pre_hook(lambda _, given: gaps.append(given[1].numpy() - given[0]))
    learn(agent, env, 180)
    assert np.allclose(gaps[0], 2)
    assert np.abs(gaps).max() < 8  # so it is never the goal of the other room


def test_scoring_in_an_env_that_cannot_be_copied_makes_no_false_step(monkeypatch):
    env, logs = make("tensors")
    agent = ARMS.for_env(env, controller="pid")
    rows = learnt_steps(agent, monkeypatch)
    learn(
        agent, env, 30, callback=lambda step: step.agent.steps != 15 or bool(evaluate(agent, env, episodes=1))
    )
    assert len(rows) == 30
    assert set(map(tuple, rows)) <= {step for log in logs() for step in log}


@pytest.mark.parametrize(
    ("world", "options"),
    [
        ("hebbgraph/Maze-v0", {"noise": 0.1, "max_episode_steps": 35}),
        ("hebbgraph/Maze-v0", {"episodic": True, "episode_steps": 20, "side": 2, "device": "cpu"}),
    ],
)
def test_many_bodies_resume_exactly_in_our_own_worlds(tmp_path, world, options):
    def made():
        return gym.make_vec(world, 5, **options)

    env = made()
    agent = learn(ARMS.for_env(env, seed=3), env, 5 * 71)
    agent.save(tmp_path / "agent")
    json.dumps(agent.notes)
    with warnings.catch_warnings(action="error"):
        resumed = learn(ARMS.load(tmp_path / "agent"), made(), 5 * 30)
    torch.testing.assert_close(resumed.state_dict(), learn(agent, env, 5 * 30).state_dict(), rtol=0, atol=0)
    for other in (
        gym.make_vec(world, 2, **options),
        gym.make(world, **{n: v for n, v in options.items() if n != "device"}),
    ):
        assert learn(ARMS.load(tmp_path / "agent"), other, 10).steps == 5 * 71 + 10
