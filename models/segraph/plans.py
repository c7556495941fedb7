"""A whole route, worked out without moving."""

from __future__ import annotations

import copy
from itertools import pairwise
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor

from ..body.frame import Body
from ..body.vectors import Point
from .anchors import anchors, behind_wall, best_anchor
from .routing import Routing
from .segraph import Segraph
from .trip import Trip


class Plan(NamedTuple):
    """A route as a frozen agent would begin it."""

    waypoints: Tensor  # (n, dim): the start, the centres of the fields on the way, and the goal
    reliability: float  # the estimated chance that none of its edges fails


def make_plan(routing: Routing, body: Body, start: Point, goal: Point) -> Plan | None:
    """The route between two points of the world, or None if either is off the map or no edges join them."""
    segraph, trip, rng = routing.segraph, Trip(learning=False), Random(0)
    homes = anchors(segraph, body.to_frame(start), [])
    last = best_anchor(segraph, routing.planner, trip, homes[0], body.to_frame(goal)) if homes else None
    if last is None or behind_wall(segraph, body.to_frame(goal)):
        return None
    routing = copy.copy(routing)  # a trip in progress keeps its own threshold
    routing.reset(trip)
    while (route := routing.find(trip, homes[0], last)) is None:
        if not routing.give_way(trip, rng):
            return None
    path = [homes[0], *route]
    points = [start, *(body.to_world(segraph.centre(vertex)) for vertex in path), goal]
    return Plan(
        torch.tensor(points, dtype=torch.float64).to(segraph.visits.device), _reliability(segraph, path)
    )


def _reliability(segraph: Segraph, path: list[int]) -> float:
    """Each edge's own record counts, shrunk toward that of all edges by two pseudo-counts."""
    slots = segraph.rows([segraph.slot(tail, head) for tail, head in pairwise(path)])
    successes, attempts = segraph.successes, segraph.successes + segraph.failures
    usual = (successes.sum() + 1) / (attempts.sum() + 2)
    return ((successes[slots] + 2 * usual) / (attempts[slots] + 2)).prod().item()
