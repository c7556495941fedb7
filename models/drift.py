"""The default search for a body that can neither stand still nor go straight back, like a car on a hill.

There is no returning to a centre, so a probe starts from wherever the agent is and goes with the
flow. Wherever a move ends, that place gets a vertex if it has none, and an edge in hindsight.
"""

from __future__ import annotations

import math

import torch

from ._vectors import Point, along, random_direction
from .search import Search
from .trip import Aim, Move, Purpose, Trip

RADIUS = 0.7
LOOKAHEAD = 8  # steps
BAR = 0.6  # the share of the highest promise that is worth a probe


class DriftSearch(Search):
    """A vertex's promise starts as its distance from all others, and halves with each probe from it."""

    hindsight = True

    def choose(self, trip: Trip, here: Point) -> Aim | None:
        assert trip.vertex is not None
        promise = self.segraph.promise
        promising = promise >= BAR * promise.max()
        if not promising[trip.vertex]:
            costs = self.planner.arrivals(self.segraph.edges(), trip.vertex, promising)
            cost, vertex = costs.masked_fill(~promising, math.inf).min(0)
            if cost.item() < math.inf:
                promise[vertex] *= 0.9  # so that a vertex which is never reached is given up
                return Aim(Purpose.PROBE, int(vertex))
        return self._probe(trip, trip.vertex, here)

    def _probe(self, trip: Trip, vertex: int, here: Point) -> Aim:
        """Aim off the present course, toward the emptiest place."""
        segraph = self.segraph
        ahead = along(here, trip.velocity or [0.0] * len(here), LOOKAHEAD)
        sides = [random_direction(len(here), self.rng) for _ in range(2 * len(here))]
        targets = [along(ahead, side, self.rng.uniform(0.0, 1.5)) for side in sides]
        gaps = torch.cdist(segraph.tensor(targets), segraph.fields.centres[segraph.visits > 0]).amin(1)
        segraph.promise[vertex] *= 0.5
        return Aim(Purpose.PROBE, vertex, point=targets[int(gaps.argmax())])

    def settle(self, trip: Trip, here: Point) -> int:
        segraph = self.segraph
        known = segraph.fields.centres[segraph.visits > 0]
        gap = (known - segraph.tensor(here)).norm(dim=1).min().item() if len(known) else math.inf
        vertex = self.add(trip, here, self.first_radius(RADIUS))
        segraph.promise[vertex] = min(gap, 1.5)
        return vertex

    def fell_short(self, trip: Trip, move: Move, here: Point) -> Move | None:
        trip.aim = None
        return None
