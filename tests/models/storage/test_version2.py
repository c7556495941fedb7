"""Files of format version 2. They fix its names: if one stops opening, add a version and a migration."""

import json
from pathlib import Path

import gymnasium as gym
import pytest
import torch
from safetensors.torch import load_file

import hebbgraph.envs  # noqa: F401
from hebbgraph.models import ARMS
from hebbgraph.train import evaluate, learn

DATA = Path(__file__).parents[1] / "data"
EXPECTED = json.loads((DATA / "v2.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_it_opens_whole_and_carries_on(name):
    agent, expected = ARMS.load(DATA / f"{name}.safetensors"), EXPECTED[name]
    data = agent.segraph.arrays()
    assert (len(data["radii"]), len(data["edges"])) == (expected["vertices"], expected["edges"])
    for key in "centres", "visits", "successes", "failures":
        assert data[key].sum() == pytest.approx(expected[key])
    held = agent.state_dict()
    for key, tensor in load_file(DATA / f"{name}.safetensors").items():
        if not key.endswith("_extra_state"):
            ours = torch.view_as_real(held[key]) if held[key].is_complex() else held[key]
            torch.testing.assert_close(ours, tensor, rtol=0, atol=0, equal_nan=True, msg=key)
    env = gym.make(expected["world"], **expected["options"])
    assert learn(agent, env, 50).steps == expected["steps"] + 50


def test_it_still_knows_its_maze():
    env = gym.make(EXPECTED["v2-maze"]["world"], **EXPECTED["v2-maze"]["options"])
    assert evaluate(ARMS.load(DATA / "v2-maze.safetensors"), env, 10).reach > 0.9
