"""The ARMS loop. The letters in the comments are the boxes of the paper's flowchart."""

from __future__ import annotations

import math
from random import Random

from hebbgraph.fields import RIM

from .body.frame import Body
from .body.vectors import Point, along, minus, random_direction, random_point, unit
from .segraph.anchors import anchors, best_anchor, outskirts
from .segraph.growth import Search
from .segraph.rewards import Rewards
from .segraph.trip import Aim, Move, Purpose, Status, Trip

PASSING = 0.35  # how near to a field's centre, in radii, a route must pass
HOMES = 3  # the vertices that a lost agent tries to reach before it makes a new one
SETBACKS = 3  # failed edges from one vertex, after which the agent doubts that it is there
REST = 50  # steps for which a frozen agent with nowhere to go does not plan again


class Loop:
    """Turns the outcome of one move into the next. In eval mode it writes only to the trip."""

    def __init__(self, search: Search, rewards: Rewards, body: Body, precision: float) -> None:
        self.search, self.routing, self.segraph = search, search.routing, search.segraph
        self.rewards, self.precision = rewards, precision
        self.centres = search.config.waypoints == "centre"
        self.homing = self.centres and not body.drifts  # whether moves begin at a centre

    def next_move(self, trip: Trip, here: Point, rng: Random) -> Move | None:
        """One bounded piece of planning. None asks to be called again."""
        if trip.status is Status.ARRIVED and trip.goal is not None and not trip.learning:
            if math.dist(here, trip.goal) < 1:
                return Move(Purpose.WAIT, trip.goal, 0.0, least=1)
            trip.status = Status.EN_ROUTE
        if trip.vertex is None:
            return self._localise(trip, here, rng)
        if trip.aim is None:
            trip.aim, trip.route, trip.desperate = self._choose_goal(trip, here, rng), None, False  # (a)
            if trip.aim is None:
                return None if trip.learning else self._wait(trip, here, rng)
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
        if move.trail:
            trip.velocity = minus(here, move.trail[-1])
        if move.purpose is Purpose.WAIT:
            self._earn(trip, move, trip.vertex, None)
            trip.vertex = trip.vertex if self.homing else None
            return None
        if arrived and not self._is_prize(move.head):  # reaching a prize ends the episode
            return self._succeeded(trip, move, here, rng)
        return self._failed(trip, move, here, rng)

    def reward(self, trip: Trip, here: Point, reward: float, terminated: bool, rng: Random) -> None:
        """A training step earned a reward or ended the episode."""
        move = trip.move
        if move is None:
            return
        if trip.goal is None:
            self.rewards.state.seen |= reward != 0
            move.reward += reward
            if terminated:
                self._terminated(trip, move, here, reward, rng)
        elif terminated and reward <= 0 and move.purpose is Purpose.PROBE:
            self._failed(trip, move, here, rng)  # rewards belong to the goal, but a hazard is one for all

    def interrupted(self, trip: Trip, here: Point, rng: Random) -> None:
        """A time limit is no failure, and a probe that it cut short has still got somewhere."""
        move = trip.move
        if move is not None and move.purpose is Purpose.PROBE and self.search.salvage(move, here):
            move.head = None
            self._succeeded(trip, move, here, rng)

    def _terminated(self, trip: Trip, move: Move, here: Point, reward: float, rng: Random) -> None:
        """Credit the place where the episode ended, not the one that the move was for."""
        vertex, slot = self.rewards.terminated(trip, move, here, reward), None
        if self._is_prize(vertex) and self._is_prize(move.head):
            vertex = move.head
        elif move.purpose in (Purpose.EDGE, Purpose.PROBE):
            self._failed(trip, move, here, rng)
        if vertex is not None and self._is_prize(vertex) and move.tail is not None:
            slot = self._record(trip, move, move.tail, vertex, True, rng)
        self._earn(trip, move, vertex, slot)

    # Deciding

    def _localise(self, trip: Trip, here: Point, rng: Random) -> Move | None:
        """Find the vertex that the agent is at, or make one."""
        trip.route = None
        may_home = self.homing and not (trip.learning and len(trip.bad_homes) >= HOMES)
        if may_home and (nearby := anchors(self.segraph, here, trip.bad_homes)):
            return self._home(nearby[0])
        vertex = None if self.homing else self._holder(trip, here)
        if vertex is None and not trip.learning:
            trip.bad_homes.clear()
            trip.status = Status.NO_ROUTE if trip.status is Status.EN_ROUTE else trip.status
            return self._wait(trip, here, rng)
        vertex = self.search.settle(trip, here) if vertex is None else vertex
        strayed, trip.strayed = trip.strayed, None
        if strayed is not None and strayed.tail is not None and strayed.tail != vertex:
            self._earn(trip, strayed, vertex, self._record(trip, strayed, strayed.tail, vertex, True, rng))
        self._enter(trip, vertex, centred=True)
        return None

    def _holder(self, trip: Trip, here: Point) -> int | None:
        """The most active of the fields that hold the agent, a visited one if it can.

        A frozen agent makes do with a fringe, but not with an unvisited field, whose edges are ghosts.
        """
        active = self.segraph.active(here, RIM) if trip.learning else self.segraph.active(here)
        ranked = [v for v in sorted(active, key=active.__getitem__, reverse=True) if not self._is_prize(v)]
        visited = (vertex for vertex in ranked if self.segraph.visits[vertex].item())
        return next(visited, ranked[0] if ranked and trip.learning else None)

    def _choose_goal(self, trip: Trip, here: Point, rng: Random) -> Aim | None:
        """The caller's goal comes first, then reward, then the search's own."""
        assert trip.vertex is not None
        trip.inhibited.clear()
        if trip.goal is None:
            if self.rewards.state.seen and (aim := self.rewards.choose(trip, rng)):
                return aim
        elif trip.status is not Status.ARRIVED:
            vertex = best_anchor(self.segraph, self.search.planner, trip, trip.vertex, trip.goal)
            if vertex is None and self.homing and not trip.learning and not trip.bad_anchors:
                vertex = outskirts(self.segraph, trip.goal)  # a frozen agent cannot explore, but it can try
            trip.status = Status.NO_ROUTE if vertex is None else Status.EN_ROUTE
            if vertex is not None:
                return Aim(Purpose.APPROACH, vertex, point=trip.goal)
        return self.search.choose(trip, here) if trip.learning else None

    def _pathing_failed(self, trip: Trip, aim: Aim, rng: Random) -> None:
        """(r): clear manual inhibition and lower the threshold. The search then picks a new goal."""
        opened = self.routing.give_way(trip, rng)
        if aim.purpose is Purpose.APPROACH:
            if opened:
                return
            trip.bad_anchors.append(aim.vertex)
        elif trip.learning:
            self.search.no_path(aim)
        trip.aim = None

    def _traverse(self, trip: Trip, tail: int, route: list[int], rng: Random) -> Move:
        """Cross the route's next edge, stopping exactly only where the move after it needs that."""
        segraph, head = self.segraph, route[0]
        tolerance = 0.0 if self._is_prize(head) else self.precision
        passing = self.homing and len(route) > 1 and not trip.careful
        if passing and not segraph.delicate[segraph.slot(head, route[1])].item():
            tolerance = max(tolerance, PASSING + self.precision / 2)
        return Move(Purpose.EDGE, self._waypoint(head, rng), tolerance, tail, head)

    def _finish(self, trip: Trip, vertex: int, aim: Aim, rng: Random) -> Move | None:
        """The aim's own move, from the end of its route."""
        if not trip.centred:
            return self._home(vertex)
        trip.aim = None
        if aim.head is not None:
            return Move(aim.purpose, self._waypoint(aim.head, rng), self.precision, vertex, aim.head)
        if aim.purpose is Purpose.WAIT:
            return Move(Purpose.WAIT, aim.point or self.segraph.centre(vertex), 0.0, least=1)
        return None if aim.point is None else Move(aim.purpose, aim.point, self.precision, vertex)

    def _waypoint(self, vertex: int, rng: Random) -> Point:
        centre = self.segraph.centre(vertex)
        return centre if self.centres else random_point(centre, self.segraph.radius(vertex), rng)

    def _home(self, vertex: int) -> Move:
        return Move(Purpose.HOME, self.segraph.centre(vertex), self.precision, head=vertex)

    def _wait(self, trip: Trip, here: Point, rng: Random) -> Move:
        """What a frozen agent does with no route: stay, unless it has somewhere to be and is off the map."""
        if (trip.vertex is not None and self.homing) or (trip.goal is None and not self.rewards.state.seen):
            return Move(Purpose.WAIT, here, math.inf, least=REST)
        heading = random_direction(len(here), rng)
        if trip.goal is not None:
            heading = along(heading, unit(minus(trip.goal, here)), 0.7)
        return Move(Purpose.WAIT, along(here, heading, 1.0), PASSING, least=1)

    # Learning

    def _succeeded(self, trip: Trip, move: Move, here: Point, rng: Random) -> Move | None:
        if move.purpose is Purpose.APPROACH:
            trip.status = Status.ARRIVED
            trip.vertex = trip.vertex if trip.learning else None
            return self._recover(trip, move)
        head = move.head if move.head is not None else self.search.discover(trip, move, here)
        if head is None:
            return self._recover(trip, move)
        if move.purpose is Purpose.EDGE and trip.route:
            trip.route.pop(0)  # (k)
        slot = None
        if move.tail is not None and trip.vertex is not None:
            slot = self._record(trip, move, move.tail, head, True, rng)  # (i)
        self._earn(trip, move, head, slot)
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
                trip.careful = not trip.learning
                if trip.learning:
                    self.segraph.delicate[self.segraph.slot(move.tail, move.head)] = 1
                return self._home(move.tail)
            trip.inhibited.append(self._record(trip, move, move.tail, move.head, False, rng))  # (l), (m)
            trip.route, trip.setbacks = None, trip.setbacks + 1
            if self.homing and trip.setbacks >= SETBACKS:
                self._disown(trip, move, move.tail, rng)
                return None
        proposed = self.search.fell_short(trip, move, here) if trip.learning else None  # (n), (o)
        return proposed or self._recover(trip, move)

    def _disown(self, trip: Trip, move: Move, vertex: int, rng: Random) -> None:
        """Nothing works from this vertex, so the agent may have only come near it, across a thin wall."""
        if trip.came_from is not None and self.segraph.graph.slot(trip.came_from, vertex) is not None:
            trip.inhibited.append(self._record(trip, move, trip.came_from, vertex, False, rng))
        trip.bad_homes, trip.vertex = [vertex], None

    def _recover(self, trip: Trip, move: Move) -> Move | None:
        """Get back on the segraph from wherever a move has ended."""
        if self.homing and move.tail is not None and trip.vertex is not None:
            return self._home(move.tail)
        trip.strayed = move if self.search.hindsight and trip.learning and trip.vertex is not None else None
        trip.vertex = None
        return None

    def _enter(self, trip: Trip, vertex: int, centred: bool) -> None:
        if vertex != trip.vertex:
            trip.came_from, trip.setbacks = trip.vertex, 0
        trip.vertex, trip.centred = vertex, centred
        trip.bad_homes.clear()
        if trip.learning:
            self.search.visited(trip, vertex, self.segraph.visit(vertex, self.search.now))  # (j)

    def _record(self, trip: Trip, move: Move, tail: int, head: int, success: bool, rng: Random) -> int:
        slot = self.segraph.record(tail, head, success) if trip.learning else self.segraph.slot(tail, head)
        self.routing.crossed(trip, slot, success, rng)  # (p), (q)
        if trip.learning:
            self.search.crossed(trip, move, slot, success)
        return slot

    def _earn(self, trip: Trip, move: Move, vertex: int | None, slot: int | None) -> None:
        if self.rewards.state.seen and trip.learning and trip.goal is None and vertex is not None:
            self.rewards.earned(trip, move, vertex, slot)

    def _is_prize(self, vertex: int | None) -> bool:
        return self.rewards.state.seen and vertex is not None and self.segraph.prize[vertex].item() > 0
