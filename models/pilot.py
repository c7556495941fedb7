"""Has a controller carry out the loop's moves, one step at a time."""

from __future__ import annotations

import math
from random import Random
from typing import Any

import torch
from torch import Tensor

from .arms import Loop
from .body.frame import Body
from .body.vectors import Point
from .control.protocol import ARRIVED, MOVING, Controller, Outcome
from .segraph.trip import Move, Purpose, Status, Trip

DECISIONS = 24  # pieces of planning in one call, after which the agent waits for a step
MOVE_LIMIT = 200  # steps, after which a move fails whatever its controller says
SHIFT = 0.5  # a goal that moves less than this, in units, is followed without a new route


class Pilot:
    """Stands between the body's frame, in which the loop thinks, and the world's, in which controllers do."""

    def __init__(self, loop: Loop, body: Body) -> None:
        self.loop, self.body = loop, body
        self._steered: Move | None = None  # the move that the controller was last told to begin

    def advance(self, controller: Any, trip: Trip, state: Tensor, goal: Point | None, rng: Random) -> None:
        """Conclude and plan moves until the controller has one to take a step of."""
        loop, here = self.loop, self.body.to_frame(state.tolist())
        if (goal := goal and self.body.to_frame(goal)) != trip.goal:
            self._change_goal(trip, goal)
        for _ in range(DECISIONS):
            move = trip.move = trip.move or loop.next_move(trip, here, rng)
            if move is None:
                continue
            self._begin(controller, move, state)
            if len(move.trail) < move.least:
                break
            outcome = controller.outcome(state)
            if outcome is MOVING and len(move.trail) < MOVE_LIMIT:
                break
            if not isinstance(outcome, Outcome):
                raise TypeError(f"a controller's outcome must be MOVING, ARRIVED or GAVE_UP, not {outcome!r}")
            trip.move = loop.conclude(trip, move, here, outcome is ARRIVED, rng)
        else:
            move = trip.move = trip.move or Move(Purpose.WAIT, here, 1.0, least=1)
            self._begin(controller, move, state)
        move.trail.append(here)

    def _begin(self, controller: Any, move: Move, state: Tensor) -> None:
        """A ``Controller`` keeps a move for each mode; any other module is told again after a switch."""
        if not move.trail or (move is not self._steered and not isinstance(controller, Controller)):
            target = torch.tensor(self.body.to_world(move.target), dtype=torch.float64).to(state.device)
            controller.begin(state, target, move.tolerance * self.body.unit)
        self._steered = move

    def _change_goal(self, trip: Trip, goal: Point | None) -> None:
        """A new goal ends the aim in hand, but a move along an edge is seen through."""
        before, move, arrived = trip.goal, trip.move, trip.status is Status.ARRIVED
        shifted = goal is not None and before is not None and math.dist(goal, before) < SHIFT
        trip.goal, trip.aim, trip.route = goal, None, None
        trip.status = Status.NO_GOAL if goal is None else Status.EN_ROUTE
        if not shifted:
            trip.bad_anchors.clear()
        if move is None or move.purpose not in (Purpose.APPROACH, Purpose.WAIT):
            return
        if goal is not None and shifted and (arrived or move.purpose is Purpose.APPROACH):
            trip.move = Move(Purpose.APPROACH, goal, self.loop.precision, move.tail)
        else:
            trip.move = trip.vertex = None
