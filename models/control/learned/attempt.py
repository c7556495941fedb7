"""Carry out one move by looking ahead, and judge when it has failed."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ...body.vectors import Matrix, Point, along, dot, minus
from ..protocol import ARRIVED, GAVE_UP, MOVING, Outcome
from .lookahead import Lookahead
from .snapshot import Snapshot


@dataclass
class Attempt:
    """A move in hand, and the step that led up to it. Points are in the body's frame."""

    start: Point = field(default_factory=list)
    target: Point = field(default_factory=list)
    tolerance: float = 0.0
    state: Point | None = None  # before the last action, in the world's coordinates
    action: Point | None = None
    best: float = math.inf  # the least distance so far
    spent: float = 0.0  # the share of its patience used since then
    plan: Matrix = field(default_factory=list)
    steps: Matrix = field(default_factory=list)  # the motion expected of each step of the plan
    taken: int = 0  # how many of those have been taken

    @property
    def expected(self) -> Point | None:
        """The motion that the last action should have caused."""
        return self.steps[self.taken - 1] if self.steps else None

    def deflection(self, moved: Point) -> float:
        """How far the last step ended from the line that it should have taken. A wall causes none."""
        expected = self.expected
        if expected is None or not dot(expected, expected) > 0:
            return 0.0
        share = max(0.0, min(1.0, dot(moved, expected) / dot(expected, expected)))
        return math.hypot(*along(moved, expected, -share))


class Driver:
    """It keeps nothing of a move itself, so that one driver serves training and eval mode."""

    def __init__(self, lookahead: Lookahead) -> None:
        self.lookahead, self.body, self.horizon = lookahead, lookahead.body, lookahead.horizon

    def outcome(self, attempt: Attempt, state: Point, sure: bool) -> Outcome:
        """``sure`` says that the model is good, so that a step which goes nowhere has met a wall."""
        here = self.body.to_frame(state)
        if math.dist(here, attempt.target) <= attempt.tolerance:
            return ARRIVED
        return GAVE_UP if self._spent(attempt, here, sure) > 0.999 else MOVING

    def _spent(self, attempt: Attempt, here: Point, sure: bool) -> float:
        expected, horizon = attempt.expected, self.horizon
        if expected is None or attempt.state is None:
            return attempt.spent
        if self.body.drifts:  # there is no second pass
            return 1.0 if attempt.taken >= len(attempt.steps) else attempt.spent + 0.4 / horizon.steps
        distance, pace = math.dist(here, attempt.target), horizon.hold**-2
        if distance < attempt.best - 0.05 * pace * min(distance, 0.3):
            return 0.0
        moved, length = math.dist(here, self.body.to_frame(attempt.state)), math.hypot(*expected)
        if length > max(5 * moved, 0.1 * pace):
            return attempt.spent + (1 if sure and horizon.steps == 1 else 1 / 3)
        return attempt.spent + 1 / (2 + 2 * horizon.steps)

    def steer(self, attempt: Attempt, model: Snapshot, sensed: Point, sure: bool) -> Point:
        """The next action, from the plan in hand or from a new one."""
        state, hold = sensed[: model.sizes.state], self.horizon.hold
        here = self.body.to_frame(state)
        attempt.spent = self._spent(attempt, here, sure)
        attempt.best = min(attempt.best, math.dist(here, attempt.target))
        if attempt.taken >= min(self.horizon.commitment, len(attempt.steps)):
            echo = minus(state, attempt.state or state) + (attempt.action or [0.0] * model.sizes.action)
            ends, done = [minus(attempt.start, here), minus(attempt.target, here)], attempt.taken // hold
            rest = attempt.plan[done:] + attempt.plan[-1:] * done
            attempt.plan, attempt.steps = self.lookahead.choose(model, sensed, echo, ends, rest)
            attempt.taken = 0
        attempt.taken += 1
        return self.lookahead.action(attempt.plan[(attempt.taken - 1) // hold])

    def babble(self, attempt: Attempt, rng: np.random.Generator) -> Point:
        """A random action, which is kept up for a while if one step bears on the next."""
        if attempt.action and self.horizon.steps > 1 and rng.random() > 0.5 / self.horizon.hold:
            return attempt.action
        shares = rng.uniform(0.5, 2) * rng.uniform(-1, 1, len(self.lookahead.half))
        return self.lookahead.action(shares.clip(-1, 1).tolist())
