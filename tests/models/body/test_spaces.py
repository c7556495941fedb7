"""Observations, goals, outcomes and actions, in every form that envs use."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete

from hebbgraph.models import Spaces

CPU = torch.device("cpu")
FLAT = Box(-5, 5, (4,))
GOALS = Dict(observation=FLAT, achieved_goal=Box(-5, 5, (2,)), desired_goal=Box(-5, 5, (2,)))
ROWS = np.arange(12, dtype=np.float32).reshape(3, 4)


def spaces_of(seen, state=None, actions=None):
    return Spaces.of(SimpleNamespace(observation_space=seen, action_space=actions or Box(-1, 1, (2,))), state)


def test_a_vector_env_has_the_spaces_of_one_body():
    name = "MountainCarContinuous-v0"
    assert Spaces.of(gym.make_vec(name, 3)) == Spaces.of(gym.make(name))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("wrap", [np.asarray, torch.from_numpy])
def test_a_percept_keeps_the_dtype_and_shares_no_memory(wrap, dtype):
    given = ROWS.astype(dtype)
    percept = spaces_of(FLAT).perceive(wrap(given), None, CPU, wrap(given[0]))
    given[:] = -1
    assert percept.state.numpy().dtype == dtype
    assert (percept.state.tolist(), percept.goal.tolist()) == (ROWS.tolist(), [ROWS[0].tolist()] * 3)


@pytest.mark.parametrize(
    "state",
    [
        lambda seen: seen[1:3],
        lambda seen: [seen[1], seen[2]],
        lambda seen: np.asarray(seen)[1:3],
        lambda seen: (float(seen[1]), float(seen[2])),
        lambda seen: seen[1:3] if seen[0] >= 0 else seen[:2],
    ],
    ids=["slice", "list", "numpy", "floats", "branch"],
)
def test_a_state_function_is_given_one_observation(state):
    spaces = spaces_of(FLAT, state)
    assert spaces.perceive(ROWS, state, CPU).state.tolist() == ROWS[:, 1:3].tolist()
    one = spaces.perceive(ROWS[1], state, CPU)
    assert (one.state.tolist(), one.batched) == ([[5, 6]], False)
    assert spaces.state_bounds == [[-5, 5]] * 2


def test_a_state_function_reads_a_dict_with_no_box_to_show():
    spaces = spaces_of(Dict(mode=Discrete(3), place=FLAT), state := lambda seen: seen["place"][:2])
    many = spaces.perceive({"mode": np.arange(3), "place": ROWS}, state, CPU)
    one = spaces.perceive({"mode": 1, "place": ROWS[2]}, state, CPU)
    assert (many.batched, many.observation.tolist()) == (True, ROWS[:, :2].tolist())
    assert (one.batched, one.state.tolist()) == (False, [[8, 9]])


def test_a_dict_of_boxes_is_flattened():
    spaces = spaces_of(Dict(a=Box(-1, 1, ()), b=Dict(c=Box(-1, 1, (3,)))))
    assert (
        spaces.perceive({"a": ROWS[:, 0], "b": {"c": ROWS[:, 1:]}}, None, CPU).state.tolist() == ROWS.tolist()
    )
    assert spaces.perceive({"a": 0.0, "b": {"c": ROWS[0, 1:]}}, None, CPU).state.tolist() == [[0, 1, 2, 3]]
    with pytest.raises(ValueError, match=r"no part \['b', 'c'\]"):
        spaces.perceive({"a": 0.0}, None, CPU)


def test_a_goal_dict_gives_the_goal_unless_one_is_passed():
    seen = {"observation": ROWS, "achieved_goal": ROWS[:, :2], "desired_goal": ROWS[:, 2:]}
    assert spaces_of(GOALS).perceive(seen, None, CPU).goal.tolist() == ROWS[:, 2:].tolist()
    assert spaces_of(GOALS).perceive(seen, None, CPU, [1, 2]).goal.tolist() == [[1, 2]] * 3


@pytest.mark.parametrize(
    ("observation", "goal", "message"),
    [
        (np.zeros(3), None, r"observation must have shape \(4,\), not \(3,\)"),
        (np.zeros((0, 4)), None, "at least one body"),
        (ROWS * np.nan, None, "observation holds NaN"),
        (ROWS, np.full(4, np.inf), "goal holds NaN"),
        (ROWS, ROWS[:2], "one for each of 3 bodies"),
        ("text", None, "array of numbers"),
    ],
)
def test_bad_input_is_named(observation, goal, message):
    with pytest.raises(ValueError, match=message):
        spaces_of(FLAT).perceive(observation, None, CPU, goal)


def test_outcomes_are_none_where_nothing_happened():
    outcomes, like = spaces_of(FLAT).outcomes, torch.zeros(2, 4)
    assert outcomes(np.zeros(2), torch.zeros(2, dtype=torch.bool), False, like) == (None, None, None)
    reward, terminated, last = outcomes(-1, [True, False], np.array([False, True]), like)
    assert (reward.tolist(), terminated.tolist(), last.tolist()) == ([-1, -1], [True, False], [True, True])
    with pytest.raises(ValueError, match="reward must be finite"):
        outcomes([0, np.nan], False, False, like)
    with pytest.raises(ValueError, match="truncated must have one entry for each of 2"):
        outcomes(0.0, False, np.zeros(3), like)


def test_actions_lie_inside_bounds_that_float32_cannot_hold():
    box = Box(np.array([[-0.1, 0.3]]), np.array([[0.1, 0.7]]), dtype=np.float64)
    spaces = spaces_of(FLAT, actions=box)
    actions = spaces.shaped(spaces.bounded(torch.tensor([[9.0, 9.0], [-9.0, -9.0]])), True).numpy()
    assert all(map(box.contains, actions))
    assert actions == pytest.approx(np.stack([box.high, box.low]))
