"""What the agent is in the middle of. Points are in the body's frame."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum

from ..body.vectors import Point


class Status(StrEnum):
    """What the agent is doing about its goal."""

    CALIBRATING = "calibrating"
    NO_GOAL = "no goal"
    EN_ROUTE = "en route"
    ARRIVED = "arrived"
    NO_ROUTE = "no route"


class Purpose(StrEnum):
    """Why a move is made."""

    HOME = "home"  # to the centre of a field that holds the agent
    EDGE = "edge"  # along an edge of the segraph
    PROBE = "probe"  # from a vertex into the unknown
    RETREAT = "retreat"  # off the wall that stopped a probe
    APPROACH = "approach"  # from a vertex to the caller's goal
    PRIZE = "prize"  # from a vertex to where a reward was earned
    WAIT = "wait"  # nowhere in particular


@dataclass
class Move:
    """One execution of the controller."""

    purpose: Purpose
    target: Point
    tolerance: float
    tail: int | None = None
    head: int | None = None
    trail: list[Point] = field(default_factory=list)  # the state before each step
    reward: float = 0.0
    least: int = 0  # the steps that it lasts whatever its controller says


@dataclass
class Aim:
    """A vertex to reach, and perhaps one more move from there: to a vertex, or to a point."""

    purpose: Purpose
    vertex: int
    head: int | None = None
    point: Point | None = None


@dataclass
class Trip:
    """Training and eval mode each have their own."""

    learning: bool
    status: Status = Status.NO_GOAL
    goal: Point | None = None
    vertex: int | None = None  # where the agent is, or where its move began
    centred: bool = False  # whether it stands on that vertex's centre
    came_from: int | None = None  # the vertex before that
    setbacks: int = 0  # edges that have failed from it since
    aim: Aim | None = None
    route: list[int] | None = None  # the vertices still to come
    move: Move | None = None
    strayed: Move | None = None  # a move that ended off its target, and awaits its edge in hindsight
    velocity: Point | None = None  # the last step of the last move
    committed: bool = False  # whether this episode has chosen between exploring and the prize
    inhibited: list[int] = field(default_factory=list)  # the slots of edges that failed on this trip
    careful: bool = False  # whether a frozen agent has found that it must not cut corners
    desperate: bool = False  # whether doubtful edges may be used
    bad_homes: list[int] = field(default_factory=list)  # vertices that could not be reached from here
    bad_anchors: list[int] = field(default_factory=list)  # vertices from which the goal could not

    def in_use(self) -> set[int]:
        """The vertices that the trip depends on."""
        held = [self.vertex, *(self.route or ())]
        held += [self.aim.vertex, self.aim.head] if self.aim else []
        held += [self.move.tail] if self.move else []
        return {vertex for vertex in held if vertex is not None}
