"""The ARMS loop. The letters in the comments are the boxes of the paper's flowchart."""

from __future__ import annotations

import math
from random import Random

from hebbgraph.fields import RIM

from ._vectors import Point, along, random_direction
from .anchors import anchors
from .body import Body
from .config import ARMSConfig
from .search import Search
from .trip import Aim, Move, Purpose, Status, Trip

PASSING = 0.35  # how near to a field's centre, in radii, a route must pass


class Loop:
    """Turns the outcome of one move into the next. In eval mode it writes only to the trip."""

    def __init__(self, config: ARMSConfig, search: Search, body: Body, precision: float) -> None:
        self.search, self.routing, self.segraph = search, search.routing, search.segraph
        self.precision = precision
        self.homing = config.waypoints == "centre"

    def next_move(self, trip: Trip, here: Point, rng: Random) -> Move | None:
        """One bounded piece of planning. None asks to be called again."""
        if trip.vertex is None:
            return self._localise(trip, here, rng)
        if trip.aim is None:
            trip.aim, trip.route, trip.desperate = self._choose_goal(trip, here), None, False  # (a)
            if trip.aim is None:
                return None if trip.learning else self._wait(trip, here)
        if trip.route is None:
            trip.route = self.routing.find(trip, trip.vertex, trip.aim.vertex)  # (b)
            if trip.route is None:  # (c)
                self._pathing_failed(trip, trip.aim, rng)
                return None
            self.routing.path_found(trip)  # (e)
        if trip.route:
            return self._traverse(trip, trip.vertex, trip.route, rng)  # (f), (g)
        return self._finish(trip, trip.vertex, trip.aim, rng)  # (d)

    def conclude(self, trip: Trip, move: Move, here: Point, arrived: bool, rng: Random) -> Move | None:
        """(h): learn from a move that has ended. Some outcomes dictate the next move."""
        if move.purpose is Purpose.WAIT:
            return None
        return self._succeeded(trip, move, here, rng) if arrived else self._failed(trip, move, here, rng)

    def _localise(self, trip: Trip, here: Point, rng: Random) -> Move | None:
        """Find the vertex that the agent is at, or make one."""
        trip.route = None
        if self.homing:
            nearby = (
                []
                if trip.learning and len(trip.bad_homes) > 2
                else anchors(self.segraph, here, trip.bad_homes)
            )
            if nearby:
                return self._home(nearby[0])
        elif holding := self.segraph.active(here, RIM):
            visited = {
                vertex: a for vertex, a in holding.items() if trip.learning or self.segraph.visits[vertex]
            }
            if visited:
                self._enter(trip, max(visited, key=visited.__getitem__), centred=True)
                return None
        if trip.learning:
            self._enter(trip, self.search.settle(trip, here), centred=True)
            return None
        trip.bad_homes.clear()
        if trip.goal is None:
            return self._wait(trip, here)
        trip.status = Status.NO_ROUTE
        return Move(Purpose.WAIT, along(here, random_direction(len(here), rng), 1.0), PASSING)

    def _choose_goal(self, trip: Trip, here: Point) -> Aim | None:
        """The caller's goal comes first, then the search's own."""
        trip.inhibited.clear()
        if trip.goal is not None and trip.status is not Status.ARRIVED:
            if (vertex := self._anchor(trip, trip.goal)) is not None:
                trip.status = Status.EN_ROUTE
                return Aim(Purpose.APPROACH, vertex, point=trip.goal)
            trip.status = Status.NO_ROUTE
        return self.search.choose(trip, here) if trip.learning else None

    def _anchor(self, trip: Trip, goal: Point) -> int | None:
        """The vertex from which to approach a goal: the likeliest of those that trusted edges lead to."""
        assert trip.vertex is not None
        ranked = anchors(self.segraph, goal, trip.bad_anchors)
        if not ranked:
            return None
        costs = self.search.planner.arrivals(self.segraph.edges(), trip.vertex, ranked[0])[ranked].tolist()
        joined = [vertex for vertex, cost in zip(ranked, costs, strict=True) if cost < math.inf]
        return joined[0] if joined else None if trip.learning else ranked[0]

    def _pathing_failed(self, trip: Trip, aim: Aim, rng: Random) -> None:
        """(r): clear manual inhibition and lower the threshold. The search then picks a new goal."""
        opened = self.routing.give_way(trip, rng)
        if aim.purpose is not Purpose.APPROACH:
            if trip.learning:
                self.search.no_path(aim)
            trip.aim = None
        elif not opened:
            trip.bad_anchors.append(aim.vertex)
            trip.aim = None

    def _traverse(self, trip: Trip, tail: int, route: list[int], rng: Random) -> Move:
        """Cross the route's next edge, stopping exactly only where the move after it needs that."""
        segraph, head = self.segraph, route[0]
        tolerance = self.precision
        if self.homing and len(route) > 1 and not segraph.delicate[segraph.slot(head, route[1])].item():
            tolerance = max(tolerance, PASSING * min(segraph.radius(head), 1.0))
        return Move(Purpose.EDGE, self._waypoint(head, rng), tolerance, tail, head)

    def _finish(self, trip: Trip, vertex: int, aim: Aim, rng: Random) -> Move | None:
        """The aim's own move, from the end of its route."""
        if not trip.centred:
            return self._home(vertex)
        trip.aim = None
        if aim.head is not None:
            return Move(aim.purpose, self._waypoint(aim.head, rng), self.precision, vertex, aim.head)
        return None if aim.point is None else Move(aim.purpose, aim.point, self.precision, vertex)

    def _waypoint(self, vertex: int, rng: Random) -> Point:
        centre = self.segraph.centre(vertex)
        if self.homing:
            return centre
        distance = self.segraph.radius(vertex) * rng.random() ** (1 / len(centre))
        return along(centre, random_direction(len(centre), rng), distance)

    def _home(self, vertex: int) -> Move:
        return Move(Purpose.HOME, self.segraph.centre(vertex), self.precision, head=vertex)

    def _wait(self, trip: Trip, here: Point) -> Move:
        return Move(Purpose.WAIT, trip.goal if trip.goal and trip.status is Status.ARRIVED else here, 0.0)

    def _enter(self, trip: Trip, vertex: int, centred: bool) -> None:
        trip.vertex, trip.centred = vertex, centred
        trip.bad_homes.clear()
        if trip.learning and self.segraph.visit(vertex, self.search.now):
            self.search.extend(trip, vertex)  # (j)

    def _record(self, trip: Trip, move: Move, tail: int, head: int, success: bool, rng: Random) -> int:
        if not trip.learning:
            slot = self.segraph.slot(tail, head)
        else:
            slot = self.segraph.record(tail, head, success)
        self.routing.crossed(trip, slot, success, rng)  # (p), (q)
        if trip.learning:
            self.search.crossed(trip, move, slot, success)
        return slot

    def _succeeded(self, trip: Trip, move: Move, here: Point, rng: Random) -> Move | None:
        if move.purpose is Purpose.APPROACH:
            trip.status = Status.ARRIVED
            return self._recover(trip, move) if trip.learning else None
        head = move.head if move.head is not None else self.search.discover(trip, move, here)
        if head is None:
            return self._recover(trip, move)
        if move.purpose is Purpose.EDGE and trip.route:
            trip.route.pop(0)  # (k)
        if move.tail is not None and trip.vertex is not None:
            self._record(trip, move, move.tail, head, True, rng)  # (i)
        self._enter(trip, head, centred=move.tolerance <= self.precision)
        return None

    def _failed(self, trip: Trip, move: Move, here: Point, rng: Random) -> Move | None:
        if move.purpose is Purpose.HOME and move.head is not None:
            trip.bad_homes.append(move.head)
            trip.vertex = None
            return None
        if move.purpose is Purpose.APPROACH and move.tail is not None:
            trip.bad_anchors.append(move.tail)
        elif move.purpose is Purpose.EDGE and move.tail is not None and move.head is not None:
            if not trip.centred:  # cutting the corner may be to blame, so try again from the centre
                if trip.learning:
                    self.segraph.delicate[self.segraph.slot(move.tail, move.head)] = 1
                return self._home(move.tail)
            trip.inhibited.append(self._record(trip, move, move.tail, move.head, False, rng))  # (l), (m)
            trip.route = None
        proposed = self.search.fell_short(trip, move, here) if trip.learning else None  # (n), (o)
        return proposed or self._recover(trip, move)

    def _recover(self, trip: Trip, move: Move) -> Move | None:
        """Get back on the segraph from wherever a move has ended."""
        if self.homing and move.tail is not None and trip.vertex is not None:
            return self._home(move.tail)
        trip.vertex = None
        return None
