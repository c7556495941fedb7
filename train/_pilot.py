"""The frozen agent at the controls of a batch of bodies, some of which finish before the rest."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebbgraph.models import ARMS
from hebbgraph.models.body.spaces import Percept
from hebbgraph.models.control.adapter import Adapter

from ._driver import each

SHED = 0.75  # finished bodies leave the batch once the rest are this share of it; leaving costs a copy


class Pilot:
    """Runs ``agent.freeze()``."""

    width: float = np.inf  # the most bodies that it can steer at once

    def __init__(self, agent: ARMS) -> None:
        self.agent, self.policy = agent, agent.freeze()
        # The copies of a one-body controller are told apart by their rows, which must then stay put.
        self._sheds = not any(isinstance(part, Adapter) for part in self.policy.modules())

    def perceive(self, observations: Any, goals: Any = None) -> Percept:
        agent = self.agent
        return agent.spaces.perceive(observations, agent._state_function, agent.device, goals)

    def begin(self, bodies: int) -> None:
        self._state, self._rows = self.policy.initial_state(bodies), np.arange(bodies)
        self._index: Tensor | None = None

    def act(self, observations: Any, goals: Any, going: np.ndarray) -> tuple[Tensor, Tensor]:
        """Every body's action and state. A body that is no longer ``going`` may get any valid action."""
        percept, device = self.perceive(observations, goals), self.agent.device
        if self._sheds and (kept := going[self._rows]).mean() <= SHED:
            self._rows, index = self._rows[kept], torch.from_numpy(np.flatnonzero(kept)).to(device)
            self._state = {name: part[index] for name, part in self._state.items()}
            self._index = torch.from_numpy(self._rows).to(device)
        seen, rows = percept, self._index
        if rows is not None:
            seen = Percept(*(None if part is None else part[rows] for part in percept[:3]), True)  # type: ignore[arg-type,call-arg]
        actions, self._state = self.policy.act(seen, self._state, skip=device.type == "cpu")
        if rows is not None:
            actions = self.policy.rest.to(actions).repeat(len(going), 1).index_copy(0, rows, actions)
        return self.agent.spaces.shaped(actions, True), percept.state


class _OwnForward(Pilot):
    """Calls an agent whose class has a ``forward`` of its own, which may know nothing of batches."""

    width = 1

    def begin(self, bodies: int) -> None:
        self.agent.reset()

    def act(self, observations: Any, goals: Any, going: np.ndarray) -> tuple[Tensor, Tensor]:
        goal = None if goals is None else goals[0].cpu().numpy()
        action = self.agent(each(lambda part: part[0], observations), goal)
        return action.expand(len(going), *action.shape), self.perceive(observations).state


def pilot_for(agent: ARMS) -> Pilot:
    return (Pilot if type(agent).forward is ARMS.forward else _OwnForward)(agent)
