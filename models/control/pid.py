"""The built-in controller: a PID whose gains come from the agent's probing moves."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..body.frame import Body, action_reach, rest_action
from ..body.spaces import Spaces
from ..body.vectors import Point, along, dot, minus, times, unit
from .protocol import Effort, Steering

HORIZON = 20  # the longest time to go, in steps, for which a drifting body has gains
THRIFT = 0.01  # the squared miss, in units, that is worth one step of full effort


class PIDController(Steering):
    """A PID that tunes itself, with one law for a body that can stop and one for a body that drifts."""

    needs_body = True

    def tune(self, spaces: Spaces, body: Body) -> None:
        self.body, self._rest, reach = body, rest_action(spaces), action_reach(spaces)
        bounds = zip(self._rest, reach, spaces.action_low, spaces.action_high, strict=True)
        self._room = [(r - low, high - r) if high - low < math.inf else (x, x) for r, x, low, high in bounds]
        self._law = (_Scheduled if body.drifts else _Braking)(body, reach)
        self.patience = self._law.patience

    def _local(self, state: Tensor) -> Point:
        return self.body.to_frame(state.tolist())

    def _unit(self) -> float:
        return self.body.unit

    def _progressed(self, here: Point) -> bool:
        return self._law.progressed(self._effort, here)

    def _act(self, error: Point, velocity: Point) -> Point:
        """The law's push, shortened until it fits the action space."""
        effort = self._effort
        push = self._law.push(effort, error, velocity)
        excess = max(abs(x) / (room[x > 0] or math.inf) for x, room in zip(push, self._room, strict=True))
        effort.push = [x / max(1.0, excess) for x in push]
        return along(self._rest, effort.push, 1.0)


class _Braking:
    """Ask for the velocity from which the body can just stop at the target, and push to get it.

    Without momentum that is a proportional controller which lands on the target.
    """

    def __init__(self, body: Body, reach: Point) -> None:
        push = torch.tensor(body.push, dtype=torch.float64)
        self.body, self.inverse = body, torch.linalg.pinv(push).tolist()
        self.thrust = float((push * torch.tensor(reach)).norm(dim=1).mean())
        self.patience = 1 + 2 * (body.noise > 0.05 * self.thrust) + 2 * (body.inertia > 0)

    def progressed(self, effort: Effort, here: Point) -> bool:
        distance = math.dist(here, effort.target)
        if distance < effort.best - 0.15 * min(self.thrust, distance):
            return True
        if not self.body.inertia or effort.state is None or effort.velocity is None:
            return False
        toward, moved = unit(minus(effort.target, here)), minus(here, effort.state)
        turning = dot(toward, minus(moved, effort.velocity)) > 0.2 * self.thrust
        return turning or dot(toward, moved) > 2 * self.thrust

    def push(self, effort: Effort, error: Point, velocity: Point) -> Point:
        inertia, distance = self.body.inertia, math.hypot(*error)
        if inertia:
            stoppable = (1 - inertia) * distance + math.sqrt(1.4 * self.thrust * inertia * distance)
            speed = min((1 - 0.75 * inertia) * distance, stoppable)
            error = along([speed * x for x in unit(error)], velocity, -inertia)
        elif distance < self.thrust and self.patience == 1:  # a miss that lasts is an unmodelled force
            effort.integral = along(effort.integral, error, 0.5) if effort.integral else [0.0] * len(error)
            error = along(error, effort.integral, 1.0)
        return times(self.inverse, minus(error, self.body.bias))


class _Scheduled:
    """A PID in velocity form, with gains scheduled on the time to go.

    For each time to go, the error, the velocity and the last push give the steady push that would
    land nearest the target; the best of those is taken. How velocity carries over varies from
    place to place (a valley bends a path one way, a hilltop the other), so that part adapts.
    """

    patience = 1

    def __init__(self, body: Body, reach: Point) -> None:
        push, carry, echo = (torch.tensor(x, dtype=torch.float64) for x in (body.push, body.carry, body.echo))
        effort = torch.diag(torch.tensor(reach, dtype=torch.float64).clamp(min=1e-9) ** -2)
        self.body, self.reach, self.gains = body, reach, []
        self.thrust = float((push * torch.tensor(reach)).norm())
        delta = response = push
        for steps in range(1, HORIZON + 1):
            gain = torch.linalg.solve(response.T @ response + THRIFT * steps * effort, response.T)
            self.gains.append((gain.tolist(), response.tolist()))
            delta = carry @ delta + push + echo
            response = response + delta

    def progressed(self, effort: Effort, here: Point) -> bool:
        return effort.best == math.inf or (effort.to_go > 1 and effort.age < 2 * HORIZON)

    def push(self, effort: Effort, error: Point, velocity: Point) -> Point:
        carry = self._adapt(effort, velocity)
        coast = times(carry, velocity)
        delta = along(coast, times(self.body.echo, effort.push or [0.0] * len(self.reach)), 1.0)
        first, best = delta, (math.inf, 0, [0.0])
        for steps, (gain, response) in enumerate(self.gains, 1):
            error = minus(error, delta)
            push = [max(-r, min(r, x)) for x, r in zip(times(gain, error), self.reach, strict=True)]
            spent = sum((x / (r or 1.0)) ** 2 for x, r in zip(push, self.reach, strict=True))
            score = math.dist(error, times(response, push)) ** 2 + THRIFT * steps * (spent + 0.1)
            best = min(best, (score, steps, push))
            if score > best[0] + 1:
                break
            delta = times(carry, delta)
        _, effort.to_go, push = best
        effort.forecast = [velocity, along(first, times(self.body.push, push), 1.0)]
        return push

    def _adapt(self, effort: Effort, velocity: Point) -> list[Point]:
        """Correct the carry by the last forecast's miss (Broyden's rule), unless a wall caused it."""
        carry = effort.carry or self.body.carry
        if effort.forecast:
            before, expected = effort.forecast
            miss = minus(velocity, expected)
            if math.hypot(*miss) < 0.5 * self.thrust:
                rate = 0.8 / (dot(before, before) + self.thrust**2)
                carry = [along(row, before, rate * x) for row, x in zip(carry, miss, strict=True)]
        rows = zip(carry, self.body.carry, strict=True)
        effort.carry = [along(row, minus(fitted, row), 0.02) for row, fitted in rows]
        return effort.carry
