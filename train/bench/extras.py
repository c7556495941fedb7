"""The optional libraries, and the extra that brings each."""

from __future__ import annotations

from importlib.util import find_spec
from typing import NamedTuple


class Extra(NamedTuple):
    name: str
    distribution: str


EXTRAS = {
    "stable_baselines3": Extra("baselines", "stable-baselines3"),
    "torchhd": Extra("baselines", "torch-hd"),
    "gymnasium_robotics": Extra("robotics", "gymnasium-robotics"),
    "ogbench": Extra("robotics", "ogbench"),
    "distributed": Extra("cluster", "distributed"),
}


class MissingExtraError(ImportError):
    """An optional library is not installed. The message says how to get it."""


def require(user: str, *modules: str) -> None:
    """Check that ``modules`` can be imported, without importing them."""
    if missing := [EXTRAS[module] for module in modules if find_spec(module) is None]:
        libraries = " and ".join(extra.distribution for extra in missing)
        extras = ",".join(sorted({extra.name for extra in missing}))
        raise MissingExtraError(f"{user} needs {libraries}: pip install 'hebbgraph[{extras}]'")
