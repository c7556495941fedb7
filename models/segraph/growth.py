"""The part of the ARMS loop that chooses what to try next and grows the segraph."""

from __future__ import annotations

from random import Random
from typing import Any

from ..body.vectors import Point
from ..config import ARMSConfig
from .priors import Prior
from .pruning import delete, expendable, usefulness
from .routing import Routing
from .trip import Aim, Move, Trip


class Search:
    """A rule for goals and mutation. Only training mode calls it.

    ``state`` is a dataclass that is saved with the agent.
    """

    state: Any = None
    hindsight = False  # whether a move that ends off its target leaves an edge to where it did end

    def __init__(self, routing: Routing, config: ARMSConfig, prior: Prior, rng: Random) -> None:
        self.routing, self.segraph, self.planner = routing, routing.segraph, routing.planner
        self.config, self.prior, self.rng = config, prior, rng
        self.now = 0  # the agent's step count
        self.reach = 1.0  # the share of a probe's full length that the controller can be trusted with

    def choose(self, trip: Trip, here: Point) -> Aim | None:
        """The next thing to try; None asks to be called again."""
        raise NotImplementedError

    def settle(self, trip: Trip, here: Point) -> int:
        """A new vertex for an agent that is in no field it can use."""
        return self.add(trip, here, self.first_radius(1.0))

    def first_radius(self, otherwise: float) -> float:
        """The configured radius, in units, if the segraph is still empty."""
        body, radius = self.segraph.body, self.config.first_radius
        return radius / body.unit if radius and body and not self.segraph.n_vertices else otherwise

    def add(self, trip: Trip, centre: Point, radius: float) -> int:
        """A new vertex, for which another is deleted if the segraph is full."""
        if self.segraph.n_vertices >= self.segraph.capacity:
            self.make_room(trip)
        return self.segraph.add(centre, radius)

    def make_room(self, trip: Trip) -> None:
        """Delete one vertex."""
        scores = usefulness(self.segraph, self.now)
        delete(self.segraph, trip, expendable(self.segraph, self.planner, trip, scores))

    def discover(self, trip: Trip, move: Move, here: Point) -> int | None:
        """The vertex at which a successful move to a bare point has ended, if it deserves one."""
        return None

    def salvage(self, move: Move, here: Point) -> bool:
        """Whether the place at which a probe ran out of time deserves a vertex."""
        return False

    def crossed(self, trip: Trip, move: Move, slot: int, success: bool) -> None:
        """An edge was attempted and counted."""

    def visited(self, trip: Trip, vertex: int, visits: int) -> None:
        """The agent has come to a vertex, which it has now done so many times."""

    def fell_short(self, trip: Trip, move: Move, here: Point) -> Move | None:
        """A move failed: refine, and perhaps propose the next move."""
        return None

    def no_path(self, aim: Aim) -> None:
        """No route leads to what :meth:`choose` chose."""

    def doubt(self) -> None:
        """What was learnt of walls and failures may no longer hold."""
