import itertools
import warnings

import gymnasium as gym
import pytest

import hebbgraph.envs  # noqa: F401
from hebbgraph.models import ARMS, ARMSConfig
from hebbgraph.train import learn

CHOICES = {
    "search": ("frontier", "epistemic"),
    "routing": ("cost", "threshold"),
    "waypoints": ("centre", "uniform"),
    "rewards": ("routes", "vertices"),
}
EVERY = [dict(zip(CHOICES, values, strict=True)) for values in itertools.product(*CHOICES.values())]
PRESETS = {"frontier": EVERY[0], "epistemic": EVERY[-1]}


@pytest.fixture
def env():
    return gym.make("hebbgraph/Maze-v0", side=2)


@pytest.mark.parametrize("rules", EVERY, ids=lambda rules: "-".join(rules.values()))
def test_a_mix_of_rules_gets_one_warning_at_the_users_line_that_names_what_is_run(env, rules):
    config, run = ARMSConfig(**rules), PRESETS[rules["search"]]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert ARMS.for_env(env, config).config is config
    assert [(each.category, each.filename) for each in caught] == [(DeprecationWarning, __file__)] * (
        rules != run
    )
    for name, rule in run.items():
        assert any(f"{name}={rule!r}" in str(each.message).partition("runs")[2] for each in caught) == (
            rules[name] != rule
        )


@pytest.mark.parametrize(("search", "other"), [("frontier", "epistemic"), ("epistemic", "frontier")])
def test_a_mix_learns_what_its_search_does_and_is_saved_as_it_was_given(env, tmp_path, search, other):
    config = ARMSConfig(**PRESETS[other] | {"search": search})
    pure = learn(ARMS.for_env(env, ARMSConfig(**PRESETS[search])), env, 200)
    with pytest.warns(DeprecationWarning, match="deprecated"):
        mixed = ARMS.for_env(env, config)
    assert learn(mixed, env, 200).segraph.node_link() == pure.segraph.node_link()
    assert mixed.segraph.n_edges
    mixed.save(tmp_path / "agent")
    with pytest.warns(DeprecationWarning, match="deprecated"):
        assert ARMS.load(tmp_path / "agent").config == config


@pytest.mark.parametrize("preset", [ARMSConfig, ARMSConfig.paper], ids=["default", "paper"])
@pytest.mark.parametrize(
    "sizes",
    [
        {"fields": "exact", "planner": "scipy"},
        {"max_vertices": 2, "n_cells": 2},
        {"first_radius": 99.0, "step": 0.1},
    ],
    ids=str,
)
def test_the_oracles_and_extreme_sizes_run_in_both_loops(env, preset, sizes):
    agent = learn(ARMS.for_env(env, preset(**sizes)), env, 120)
    assert 0 < agent.segraph.n_vertices <= agent.config.max_vertices
