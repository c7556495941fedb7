"""Files written by the first release. Every later one must open them: never write them again."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import hebbgraph.envs  # noqa: F401
from hebbgraph.models import ARMS
from hebbgraph.models.segraph.export import arrays
from hebbgraph.train import evaluate, learn

DATA = Path(__file__).parent / "data"
EXPECTED = json.loads((DATA / "v1.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_it_opens_whole_and_carries_on(name):
    agent, expected = ARMS.load(DATA / f"{name}.safetensors"), EXPECTED[name]
    data = arrays(agent.segraph)
    assert (agent.steps, agent.seed, agent.config.search) == (expected["steps"], 3, expected["search"])
    assert (len(data["radii"]), len(data["edges"])) == (expected["vertices"], expected["edges"])
    assert (data["successes"].sum(), data["failures"].sum()) == (expected["successes"], expected["failures"])
    np.testing.assert_allclose(data["centres"].mean(0), expected["mean_centre"])
    assert data["radii"].mean() == pytest.approx(expected["mean_radius"])

    env = gym.make(expected["world"], **expected["options"])
    learn(agent, env, 0)
    assert env.unwrapped.observation().tolist() == expected["observation"]
    learn(agent, env, 200)
    assert agent.steps == expected["steps"] + 200
    assert arrays(agent.segraph)["visits"].sum() > data["visits"].sum()


def test_it_still_knows_its_maze():
    env = gym.make(EXPECTED["v1-maze"]["world"], **EXPECTED["v1-maze"]["options"])
    assert evaluate(ARMS.load(DATA / "v1-maze.safetensors"), env, 8).reach == 1
