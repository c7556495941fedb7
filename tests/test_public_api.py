"""``public-api.txt`` is what releases have promised. A line may gain optional arguments, and never goes."""

import inspect
import pkgutil
import re
from functools import reduce
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import pytest

from hebbgraph.envs import WORLDS
from hebbgraph.models import ARMS
from hebbgraph.train import cli, learn

TEXT = Path(__file__).with_name("public-api.txt").read_text(encoding="utf-8")
LINES = [line for line in TEXT.splitlines() if line and not line.startswith("#")]
PACKAGES = ("", ".testing", ".models", ".envs", ".train", ".train.plots")


def starting(*prefixes):
    return [line for line in LINES if line.startswith(prefixes)]


def call(function):
    """A signature without its annotations and its ``self``."""
    given = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in given]))


@pytest.fixture(scope="module")
def live():
    """Objects for the members that no class has."""
    env = gym.make(WORLDS["5x5"])
    agent = learn(ARMS.for_env(env), env, 100)
    segraph = agent.segraph
    parts = {
        "fields": segraph.fields,
        "cells": segraph.fields.cells,
        "graph": segraph.graph,
        "body": segraph.body,
    }
    return parts | {"agent": agent, "maze": env.unwrapped, "spaces": agent.spaces}


@pytest.mark.parametrize("package", [f"hebbgraph{suffix}" for suffix in PACKAGES])
def test_a_package_exports_what_is_listed(package):
    listed = [line.partition("(")[0].rpartition(".") for line in starting(f"{package}.")]
    assert {name for home, _, name in listed if home == package} == set(import_module(package).__all__)


def test_every_listed_name_has_its_signature(live):
    actual = []
    for line in (expected := starting("hebbgraph.", *(f"{name}." for name in live))):
        name, called, _ = line.partition("(")
        root, *path = name.split(".")
        found = reduce(getattr, path, live[root]) if root in live else pkgutil.resolve_name(name)
        actual.append(name + call(found) if called else name)
    assert actual == expected
    assert len(actual) + len(starting("hebbgraph ", "hebbgraph/")) == len(LINES)


def test_the_worlds_keep_their_names():
    assert [f"{world} {name}" for name, world in WORLDS.items()] == starting("hebbgraph/")


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_a_command_has_the_listed_flags(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert cli.main([command, "--help"]) == 0
    shown = set(re.findall(r"^\W+?(--[a-z][\w-]*)", capsys.readouterr().out, re.MULTILINE))
    assert shown == {flag for line in starting(f"hebbgraph {command} ") for flag in line.split()[2:]}
