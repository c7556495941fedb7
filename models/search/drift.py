"""The default search for a body that can neither stand still nor go straight back, like a car on a hill.

There is no returning to a centre, so a probe starts from wherever the agent is and goes with the
flow. Wherever a move ends, that place gets a vertex if it has none, and an edge in hindsight.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from random import Random

import torch

from ..body.vectors import Point, along, random_direction
from ..config import ARMSConfig
from ..segraph.growth import Search
from ..segraph.priors import Prior
from ..segraph.routing import Routing, cheapest
from ..segraph.trip import Aim, Move, Purpose, Trip

RADIUS = 0.7
LOOKAHEAD = 8  # steps
RUN = 4  # probes in a row
MARGIN = 0.1
BAR = 0.6  # the share of the highest promise that is worth a probe


@dataclass
class Drift:
    """The search's running state."""

    sought: int | None = None  # the vertex that the agent is on its way to
    probes: int = 0  # those left of the present run


class DriftSearch(Search):
    """A vertex's promise starts as its distance from all others, and halves with each probe from it.

    Coming round to a vertex may take a whole lap, so probes come in runs, which each discovery renews.
    """

    hindsight = True

    def __init__(self, routing: Routing, config: ARMSConfig, prior: Prior, rng: Random) -> None:
        super().__init__(routing, config, prior, rng)
        self.state: Drift = Drift()

    def choose(self, trip: Trip, here: Point) -> Aim | None:
        assert trip.vertex is not None
        promise, state = self.segraph.promise, self.state
        if trip.vertex == state.sought:
            state.sought, state.probes = None, RUN
        promising = promise >= BAR * promise.max()
        if not state.probes and not promising[trip.vertex]:
            costs = self.planner.arrivals(self.segraph.edges(), trip.vertex, promising)
            if (vertex := cheapest(costs, promising)) is not None:
                state.sought = vertex
                promise[vertex] *= 0.9  # so that a vertex which is never reached is given up
                return Aim(Purpose.PROBE, vertex)
        state.probes = max(state.probes - 1, 0)
        return self._probe(trip, trip.vertex, here)

    def _probe(self, trip: Trip, vertex: int, here: Point) -> Aim:
        """Aim off the present course, toward the least visited place."""
        segraph = self.segraph
        ahead = along(here, trip.velocity or [0.0] * len(here), LOOKAHEAD)
        sides = [random_direction(len(here), self.rng) for _ in range(2 * len(here))]
        targets = [along(ahead, side, self.rng.uniform(0.0, 1.5)) for side in sides]
        seen = segraph.visits > 0
        known, visits = segraph.fields.centres[seen], segraph.visits[seen]
        # Space beyond all that was ever reached is empty too, but mostly because it cannot be reached.
        inside = segraph.tensor(targets).clamp(known.amin(0) - MARGIN, known.amax(0) + MARGIN)
        crowds = (visits * torch.cdist(inside, known).square().div(-2).exp()).sum(1)
        segraph.promise[vertex] *= 0.5
        return Aim(Purpose.PROBE, vertex, point=targets[int(crowds.argmin())])

    def settle(self, trip: Trip, here: Point) -> int:
        segraph = self.segraph
        known = segraph.fields.centres[segraph.visits > 0]
        gap = (known - segraph.tensor(here)).norm(dim=1).min().item() if len(known) else math.inf
        vertex = self.add(trip, here, self.first_radius(RADIUS))
        segraph.promise[vertex], self.state.probes = min(gap, 1.5), RUN
        return vertex

    def fell_short(self, trip: Trip, move: Move, here: Point) -> Move | None:
        trip.aim = None
        return None
