"""Fit a controller, offline, to the steps that an agent has taken."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from hebbgraph._checks import check_count
from hebbgraph.models import ARMS, LearnedController
from hebbgraph.models.body.spaces import Percept, as_tensor
from hebbgraph.models.control.learned.fitting import RATE
from hebbgraph.models.control.learned.replay import Replay, Sizes
from hebbgraph.models.control.protocol import Transition

from .learning import learn

BATCH = 128
HELD_OUT = 10  # one step in this many is kept out of the fit, to measure it
FEWEST = 30  # steps
UPDATES, STEPS = 1500, 3000


class Fit(NamedTuple):
    """A controller, and what it was fitted to."""

    controller: LearnedController
    steps: int
    error: float  # on the steps held out, as a share of a typical step


def train_controller(
    agent: ARMS, env: gym.Env | None = None, *, updates: int = UPDATES, steps: int = STEPS, seed: int = 0
) -> LearnedController:
    """A new controller, fitted to the steps in the replay buffer of an agent's learned controller.

    Neither the agent nor the env is changed.

    Args:
        env: Needed for an agent with any other controller, which keeps no steps. A copy of the
            agent then carries on in a copy of the env.
        updates: Gradient updates.
        steps: How many steps that copy takes.
        seed: Fixes the first weights and the batches.
    """
    return fit_controller(agent, env, updates, steps, seed).controller


def fit_controller(agent: ARMS, env: gym.Env | None, updates: int, steps: int, seed: int) -> Fit:
    """As :func:`train_controller`, with the measure of the fit."""
    if not isinstance(agent, ARMS):
        raise TypeError(f"agent must be an ARMS, such as ARMS.load returns, not {agent!r:.60}")
    check_count("updates", updates)
    check_count("steps", steps)
    controller = LearnedController(agent.spaces, seed=seed).to(agent.device)
    with torch.inference_mode(False), torch.no_grad():
        if (replay := kept_steps(agent)) is None:
            if env is None:
                raise ValueError("only a learned controller keeps its steps: pass the env, to take some more")
            agent, replay = _carry_on(agent, env, steps)
        replay = copy.deepcopy(replay)
        replay.flush()
        rows, body = replay.latest(len(replay)).double(), agent.segraph.body
        if body is None or len(rows) < FEWEST:
            raise ValueError(
                f"{len(rows)} steps are too few to fit a controller to: let the agent learn more"
            )
        rng = np.random.default_rng(seed)
        shuffled = rows[torch.from_numpy(rng.permutation(len(rows)))]
        held_out, fitted = shuffled.tensor_split([len(rows) // HELD_OUT])
        controller.model.standardise(fitted, body)
        for rate in np.linspace(RATE, 0, updates, endpoint=False):
            controller._update(fitted[torch.from_numpy(rng.integers(len(fitted), size=BATCH))], float(rate))
        misses, sizes = controller.model.misses(held_out, excused=1.0)
    return Fit(controller, len(rows), (misses.sum() / sizes.sum()).item())


def kept_steps(agent: ARMS) -> Replay | None:
    """The replay buffer in an agent's controller, if there is one."""
    return next((part for part in agent.controller.modules() if isinstance(part, Replay)), None)


def _carry_on(agent: ARMS, env: gym.Env, steps: int) -> tuple[ARMS, Replay]:
    twin = copy.deepcopy(agent)
    twin.notes.clear()  # with no bookmark it begins an episode, which the recorder must see
    recorder = _Recorder(copy.deepcopy(env), twin, Replay(Sizes.of(agent.spaces), steps))
    return learn(twin, recorder, steps), recorder.replay


class _Recorder(gym.Wrapper):
    """Adds each step to a replay, as an agent perceives it."""

    def __init__(self, env: gym.Env, agent: ARMS, replay: Replay) -> None:
        super().__init__(env)
        self.agent, self.replay = agent, replay

    def _perceive(self, observation: Any) -> tuple[Tensor, Tensor]:
        seen: Percept = self.agent.spaces.perceive(observation, self.agent._state_function, self.agent.device)
        return seen.state.clone(), seen.observation.clone()

    def reset(self, **arguments: Any) -> tuple[Any, dict]:
        observation, info = super().reset(**arguments)
        self.before = self._perceive(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict]:
        observation, _, terminated, truncated, _ = result = super().step(action)
        after = self._perceive(observation)
        self.replay.add(
            Transition(*self.before, as_tensor("action", action), *after, terminated or truncated)
        )
        self.before = after
        return result
