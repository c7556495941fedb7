"""``public-api.txt`` is what releases have promised. A line may gain optional arguments, and never goes."""

import inspect
import math
import pkgutil
import re
from functools import reduce
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import pytest
import torch

from hebbgraph.envs import WORLDS
from hebbgraph.models import ARMS
from hebbgraph.train import cli, learn

HERE = Path(__file__).parent
PACKAGES = ("", ".testing", ".models", ".envs", ".train", ".train.plots")


def read(path):
    return [line for line in path.read_text(encoding="utf-8").splitlines() if line and line[0] != "#"]


LINES = read(HERE / "public-api.txt")


def starting(*prefixes):
    return [line for line in LINES if line.startswith(prefixes)]


def call(function):
    """A signature without its annotations and its ``self``."""
    given = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in given]))


def promises(lines):
    """Each name with its parameters, if it is called; and each world, and each flag of each command."""
    found = {}
    for line in lines:
        if line.startswith("hebbgraph "):
            _, command, *flags = line.split()
            found |= {f"{command} {flag}": None for flag in flags}
        else:
            name, called, rest = line.partition("(")
            function = called and eval(f"lambda {rest[:-1]}: None", {"torch": torch, "inf": math.inf})
            found[name] = list(inspect.signature(function).parameters.values()) if called else None
    return found


def still_serves(old, new):
    """Whether every call that the old parameters took means the same to the new ones."""
    if old is None:
        return True
    positional = [each for each in old if each.kind is each.POSITIONAL_OR_KEYWORD]
    return (
        new is not None
        and new[: len(positional)] == positional
        and all(each in new for each in old)
        and all(each in old or each.default is not each.empty for each in new)
    )


@pytest.mark.parametrize(
    ("new", "serves"),
    [
        ("f(a, b=1, d=0, *, c=2, e=3)", True),
        ("f(a, d=0, b=1, *, c=2)", False),
        ("f(a, b=2, *, c=2)", False),
        ("f(a, b=1)", False),
        ("f(a, b=1, *, c=2, d)", False),
        ("f", False),
    ],
)
def test_only_optional_arguments_may_be_gained(new, serves):
    assert still_serves(promises(["f(a, b=1, *, c=2)"])["f"], promises([new])["f"]) == serves


@pytest.mark.parametrize("release", sorted(HERE.glob("public-api-*.txt")), ids=lambda path: path.stem)
def test_what_a_release_promised_still_holds(release):
    now, then = promises(LINES), promises(read(release))
    assert [name for name, old in then.items() if name not in now or not still_serves(old, now[name])] == []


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
        "frame": agent.controller.frame,
        "mazes": env.unwrapped.vectorised(2),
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
