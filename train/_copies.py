"""Copies of an env, so that scoring leaves an episode in progress as it is."""

from __future__ import annotations

import copy
from typing import Any

import gymnasium as gym

from ._driver import bodies_of


def copy_of(env: Any) -> Any:
    """A second env like this one, wrappers and all, or None if there is no way to make one."""
    core = getattr(env, "unwrapped", env)
    if bodies_of(env) is not None and not ("envs" in vars(core) or hasattr(core, "fingerprint")):
        return None  # it may hold pipes to workers, or a simulator of which a process can have only one
    try:
        return copy.deepcopy(env)
    except Exception:  # simulators fail at this in ways of their own
        pass
    try:
        return copy.deepcopy(env, {id(core): gym.make(core.spec).unwrapped})
    except Exception:
        return None
