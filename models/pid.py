"""The built-in controller: a PID whose gains come from the agent's probing moves."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ._vectors import Point, along, dot, minus, times, unit
from .body import Body, action_reach, rest_action
from .controllers import Steering
from .spaces import Spaces


class PIDController(Steering):
    """Ask for the velocity from which the body can just stop at the target, and push to get it.

    Without momentum that is a proportional controller which lands on the target.
    """

    needs_body = True

    def tune(self, spaces: Spaces, body: Body) -> None:
        self.body, self._rest = body, rest_action(spaces)
        self._room = [
            (rest - low, high - rest) if high - low < math.inf else (reach, reach)
            for rest, reach, low, high in zip(
                self._rest, action_reach(spaces), spaces.action_low, spaces.action_high, strict=True
            )
        ]
        push = torch.tensor(body.push, dtype=torch.float64)
        self._inverse = torch.linalg.pinv(push).tolist()
        self._thrust = float((push * torch.tensor(action_reach(spaces))).norm(dim=1).mean())
        self.patience = 1 + 2 * (body.noise > 0.05 * self._thrust) + 2 * (body.inertia > 0)

    def _local(self, state: Tensor) -> Point:
        return self.body.to_frame(state.tolist())

    def _unit(self) -> float:
        return self.body.unit

    def _progressed(self, here: Point) -> bool:
        effort = self.effort
        distance = math.dist(here, effort.target)
        if distance < effort.best - 0.15 * min(self._thrust, distance):
            return True
        if not self.body.inertia or effort.state is None or effort.velocity is None:
            return False
        closing = unit(minus(effort.target, here))  # braking or turning toward the target also counts
        moved = minus(here, effort.state)
        return dot(closing, moved) < 0 < dot(closing, minus(moved, effort.velocity)) - 0.2 * self._thrust

    def _act(self, error: Point, velocity: Point) -> Point:
        inertia, effort = self.body.inertia, self.effort
        distance = math.hypot(*error)
        stoppable = (1 - inertia) * distance + math.sqrt(1.4 * self._thrust * inertia * distance)
        wanted = along([0.0] * len(error), unit(error), min((1 - 0.75 * inertia) * distance, stoppable))
        if distance < self._thrust and self.patience == 1:  # a steady miss this close is an unmodelled force
            previous = effort.integral
            effort.integral = [0.0] * len(error) if previous is None else along(previous, error, 0.5)
            wanted = along(wanted, effort.integral, 1.0)
        return self._bounded(times(self._inverse, minus(along(wanted, velocity, -inertia), self.body.bias)))

    def _bounded(self, push: Point) -> Point:
        """Shorten a push until it fits the action space, keeping its direction."""
        excess = max(abs(x) / (room[x > 0] or math.inf) for x, room in zip(push, self._room, strict=True))
        return along(self._rest, push, 1 / max(1.0, excess))
