"""Which edges a route may use, and at what cost."""

from __future__ import annotations

import math
from dataclasses import dataclass
from random import Random
from typing import Any

from torch import Tensor

from hebbgraph import WavePathfinder
from hebbgraph.graph import Edges

from .segraph import Segraph
from .trip import Purpose, Trip

TRUSTED = 0.4  # an edge of less trust is inhibited
RISK = 0.5  # the detour, in units, that is worth as much as even odds of failing
TOLL = 6.0  # on the way to a prize, the detour that is worth as much as the average edge's toll
STAKE = 4.0  # and the further risk there, since making good a failure costs reward too


def cheapest(costs: Tensor, wanted: Tensor, limit: float = math.inf) -> int | None:
    """The vertex of a mask that costs least to reach, if any costs less than ``limit``."""
    cost, vertex = costs.where(wanted, math.inf).min(0)
    return int(vertex) if cost.item() < limit else None


class Routing:
    """A rule for routes. ``state`` is a dataclass that is saved with the agent."""

    state: Any = None

    def __init__(self, segraph: Segraph, planner: WavePathfinder) -> None:
        self.segraph, self.planner = segraph, planner

    def edges(self, trip: Trip, purpose: Purpose | None = None) -> Edges:
        """The edges that this trip may use, at their cost for a purpose."""
        raise NotImplementedError

    def find(self, trip: Trip, start: int, goal: int) -> list[int] | None:
        """The vertices after ``start`` on the way to ``goal``."""
        if start == goal:
            return []
        edges = self.edges(trip, trip.aim.purpose if trip.aim else None)
        if trip.inhibited:
            edges.cost.index_fill_(0, self.segraph.rows(trip.inhibited), math.inf)
        with self.segraph.reading():
            path = self._path(trip, edges, start, goal)
        return None if path is None else path.tolist()[1:]

    def _path(self, trip: Trip, edges: Edges, start: int, goal: int) -> Tensor | None:
        return self.planner(edges, start, goal)

    def reset(self, trip: Trip) -> None:
        """A trip begins."""

    def path_found(self, trip: Trip) -> None:
        """A search for a route succeeded."""

    def crossed(self, trip: Trip, slot: int, success: bool, rng: Random) -> None:
        """An edge was attempted."""

    def give_way(self, trip: Trip, rng: Random) -> bool:
        """Open more edges after a pathing failure, and say whether there were any."""
        raise NotImplementedError


@dataclass
class Experience:
    """What holds across edges."""

    reversed_well: float = 1.0  # attempts on an edge known only from the other direction
    reversed_badly: float = 0.0


class CostRouting(Routing):
    """The route of least length and risk over trusted edges, and failing that over doubtful ones."""

    def __init__(self, segraph: Segraph, planner: WavePathfinder) -> None:
        super().__init__(segraph, planner)
        self.state: Experience = Experience()

    def edges(self, trip: Trip, purpose: Purpose | None = None) -> Edges:
        edges, graph = self.segraph.edges(), self.segraph.graph
        cost = graph.cost * (1 + 9 * graph.inhibited) if trip.desperate else edges.cost
        if purpose is Purpose.PRIZE and (tolls := self.segraph.toll).any():
            odds = 1 / self.segraph.trust.clamp(min=0.01) - 1
            cost = cost + TOLL * tolls * (graph.n_edges / tolls.sum()) + STAKE * odds
        return edges._replace(cost=cost)

    def _path(self, trip: Trip, edges: Edges, start: int, goal: int) -> Tensor | None:
        """The next probe is mostly close by, and any way there among the nearby edges will do."""
        if trip.aim is not None and trip.aim.purpose is Purpose.PROBE:
            nearby = self.segraph.around(start, edges)
            if nearby is not edges and (path := self.planner(nearby, start, goal)) is not None:
                return path
        return self.planner(edges, start, goal)

    def crossed(self, trip: Trip, slot: int, success: bool, rng: Random) -> None:
        if not trip.learning:
            return
        segraph, state = self.segraph, self.state
        tail, head, trust = (
            int(segraph.graph.src[slot]),
            int(segraph.graph.dst[slot]),
            segraph.trust[slot].item(),
        )
        if trust and segraph.successes[slot].item() + segraph.failures[slot].item() == 1:
            state.reversed_well += success
            state.reversed_badly += not success
        if success and trust > 0.99:
            return
        self.set_trust(slot, tail, head, trust + 0.7 * (1 - trust) if success else trust / 2)
        if success and trust < TRUSTED and self._may_return(head):
            reversible = state.reversed_well / (state.reversed_well + state.reversed_badly)
            back = segraph.slot(head, tail)
            if not segraph.failures[back].item() and segraph.trust[back].item() < 0.7 * reversible:
                self.set_trust(back, head, tail, 0.7 * reversible)

    def _may_return(self, head: int) -> bool:
        body = self.segraph.body
        return body is not None and not body.drifts and not self.segraph.prize[head].item()

    def set_trust(self, slot: int, tail: int, head: int, trust: float) -> None:
        """Write an edge's trust, and with it its cost and inhibition in the graph memory."""
        segraph, trust = self.segraph, max(trust, 0.01)
        segraph.trust[slot] = trust
        segraph.graph.cost[slot] = (
            math.dist(segraph.centre(tail), segraph.centre(head)) + RISK * (1 - trust) / trust
        )
        segraph.graph.inhibited[slot] = trust < TRUSTED

    def give_way(self, trip: Trip, rng: Random) -> bool:
        if trip.inhibited:
            trip.inhibited.clear()
            return True
        opened, trip.desperate = not trip.desperate, True
        return opened
