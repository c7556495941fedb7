"""The default search: probe the widest gap in what is known, coarse gaps before fine ones.

A vertex is put only where the agent has stood. Its promise is the widest gap (see ``gaps``) within
a probe's reach, and the agent goes to the nearest vertex whose promise is close to the highest.
Probing closes gaps, so the bar keeps falling, and every field is sooner or later extended (a probe
ends outside it) and refined (a probe ends inside it, and leaves a smaller field there).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from random import Random

import torch
from torch import Tensor

from ..body.vectors import Point, along, dot, minus, unit
from ..config import ARMSConfig
from ..segraph.growth import Search
from ..segraph.priors import Prior
from ..segraph.pruning import closest_neighbour, delete, expendable
from ..segraph.routing import TRUSTED, Routing, cheapest
from ..segraph.segraph import HORIZON, LARGEST, SMALLEST
from ..segraph.trip import Aim, Move, Purpose, Status, Trip
from .gaps import Survey, Tuning, novelty, survey

LURE = 3.0  # the route cost that is worth coming one unit nearer a goal
OPEN = 0.6  # the believed reachability that a field needs, unless it is of the smallest size
BATCH = 64  # surveys whose random candidates are drawn at once


@dataclass
class Frontier:
    """The search's running state."""

    bar: float = 1.0
    gap: float = 1.0  # how far the target of the probe in hand is from the nearest vertex
    finest: float = 0.0  # the least distance of a new vertex from the others, once the cap is met
    survey: Survey | None = None  # the last one, which holds until a probe succeeds
    surveys: int = 0
    seed: int = 0  # of the present batch of candidates
    surprise: float = 0.0
    crossings: float = 20.0  # recent attempts on edges that had succeeded before
    upsets: float = 0.2  # how many of those failed


class FrontierSearch(Search):
    """Extends and refines by probing, and doubts the map when trusted edges keep failing."""

    def __init__(self, routing: Routing, config: ARMSConfig, prior: Prior, rng: Random) -> None:
        super().__init__(routing, config, prior, rng)
        self.state: Frontier = Frontier()
        self.tuning = Tuning()
        self._batch: tuple[int, Tensor] | None = None

    def choose(self, trip: Trip, here: Point) -> Aim | None:
        """Probe from this vertex if that is worthwhile, else from the nearest where it is."""
        assert trip.vertex is not None
        promise, state, vertex = self.segraph.promise, self.state, trip.vertex
        if promise[vertex].item() < 0:
            self._sort_out(self.planner.arrivals(self.segraph.edges(), vertex))
        state.bar = max(self._share() * promise.max().item(), 1e-6)
        lure = trip.goal if trip.status is Status.NO_ROUTE else None
        if state.survey and state.survey.vertex == vertex and state.survey.probes and lure is None:
            return self._probe(state.survey, lure)
        with self.segraph.reading():
            if lure is None and promise[vertex].item() >= state.bar:
                return self._survey(vertex, lure)
            nearest = self._nearest(vertex, lure)
            return None if nearest is None else self._survey(nearest, lure)

    def _nearest(self, start: int, lure: Point | None) -> int | None:
        """The promising vertex that costs least to reach. A goal with no route draws the choice toward it."""
        segraph = self.segraph
        promising = segraph.promise >= self.state.bar
        edges = segraph.edges()
        if lure is None and (nearby := segraph.around(start, edges)) is not edges:
            costs = self.planner.arrivals(nearby, start, promising)
            if (vertex := cheapest(costs, promising, HORIZON)) is not None:
                return vertex
        costs = self.planner.arrivals(edges, start, promising if lure is None else None)
        pull = 0 if lure is None else LURE * (segraph.fields.centres - segraph.tensor(lure)).norm(dim=1)
        if (vertex := cheapest(costs + pull, promising)) is not None:
            return vertex
        self._sort_out(costs)
        return None if segraph.promise.max().item() > 1e-6 else start

    def _sort_out(self, costs: Tensor) -> None:
        """Make the promise of each vertex that is cut off negative, and that of the rest positive."""
        promise = self.segraph.promise
        promise.copy_(promise.abs().where(costs.isfinite(), -promise.abs()))

    def _survey(self, vertex: int, lure: Point | None) -> Aim | None:
        """The best probe from a vertex, if it passes the bar. Its widest gap becomes its promise."""
        segraph, state, tuning = self.segraph, self.state, self._zoomed()
        reach = self.reach * tuning.reach * max(1.0, segraph.radius(vertex) / tuning.size)
        offsets = reach * self._offsets()
        state.survey = survey(
            segraph, self.planner, vertex, offsets, bar=state.bar, finest=state.finest, tuning=tuning
        )
        segraph.promise[vertex] = state.survey.promise
        return self._probe(state.survey, lure) if state.survey.probes else None

    def _probe(self, found: Survey, lure: Point | None) -> Aim:
        """Take a survey's best probe, or the one that ends nearest a goal."""
        centre, best = self.segraph.centre(found.vertex), found.probes[0]
        if lure is not None and best.head is None:
            best = min(found.probes, key=lambda probe: math.dist(probe.span, minus(lure, centre)))
        found.probes.remove(best)
        self.state.gap = best.novelty
        if best.head is not None:
            return Aim(Purpose.PROBE, found.vertex, head=best.head)
        return Aim(Purpose.PROBE, found.vertex, point=along(centre, best.span, 1.0))

    def _offsets(self) -> Tensor:
        """Random candidates in the unit ball, half of them on its surface."""
        state, dim, centres = self.state, self.segraph.dim, self.segraph.fields.centres
        if state.surveys % BATCH == 0:
            state.seed = self.rng.getrandbits(63)
        if self._batch is None or self._batch[0] != state.seed:
            generator = torch.Generator().manual_seed(state.seed)
            directions = torch.randn(BATCH, 16 * dim, dim, generator=generator, dtype=torch.float64)
            lengths = 0.2 + 1.6 * torch.rand(BATCH, 16 * dim, 1, generator=generator, dtype=torch.float64)
            self._batch = state.seed, directions * lengths.clamp(max=1) / directions.norm(dim=2, keepdim=True)
        state.surveys += 1
        return self._batch[1][state.surveys % BATCH].to(centres)

    def visited(self, trip: Trip, vertex: int, visits: int) -> None:
        if visits == 1:
            self._reopen(vertex)

    def _reopen(self, vertex: int) -> None:
        """Make a vertex as promising as any, until it is surveyed."""
        self.segraph.promise[vertex] = max(self.state.bar / self._share(), SMALLEST)

    def _share(self) -> float:
        """The share of the highest promise that is worth a probe."""
        return self.tuning.bar ** (1 / max(self.segraph.dim, 2))

    def _zoomed(self) -> Tuning:
        """Where the cap keeps vertices far apart, probes must be longer and fields wider."""
        tuning, zoom = self.tuning, 1.5 * self.state.finest / self.tuning.reach
        if zoom <= 1:
            return tuning
        return replace(tuning, reach=zoom * tuning.reach, link=zoom * tuning.link, size=zoom * tuning.size)

    def discover(self, trip: Trip, move: Move, here: Point) -> int | None:
        """A field as wide as the gap that it fills, or narrower where the prior sees walls."""
        if self.state.gap < SMALLEST:
            return None
        sizes = [min(self._zoomed().size, 1.55 * self.state.gap) * share for share in (1.0, 0.7, 0.5)]
        if self.prior.kind == "naive":
            return self.add(trip, here, sizes[0])
        point = self.segraph.tensor([here])
        openness = self.prior.openness(point + sizes[0] * self._offsets(), point, sizes).flatten().tolist()
        return self.add(
            trip, here, next((s for s, o in zip(sizes, openness, strict=True) if o >= OPEN), sizes[-1])
        )

    def salvage(self, move: Move, here: Point) -> bool:
        if move.tail is None or math.dist(here, move.target) >= math.dist(move.trail[-1], move.target):
            return False
        self.state.gap = novelty(self.segraph, self.planner, move.tail, here, self.tuning)
        return self.state.gap >= max(self.state.bar / 2, self.state.finest)

    def make_room(self, trip: Trip) -> None:
        """Delete the vertex that is closest to another, and from now on leave gaps as small as that open.

        Its neighbours widen their fields to cover for it, and probe again for the edges that were lost.
        """
        segraph, state = self.segraph, self.state
        spacing = closest_neighbour(segraph)
        vertex = expendable(segraph, self.planner, trip, spacing)
        neighbours = list(segraph.graph.predecessors(vertex))
        delete(segraph, trip, vertex)
        state.survey, state.finest = None, min(max(state.finest, 1.05 * spacing[vertex].item()), LARGEST)
        for other in neighbours:
            if segraph.radius(other) < state.finest and segraph.visits[other].item():
                segraph.fields.place([other], segraph.tensor([segraph.centre(other)]), state.finest)
            if segraph.promise[other].item() >= 0:
                self._reopen(other)

    def crossed(self, trip: Trip, move: Move, slot: int, success: bool) -> None:
        """Weigh the evidence that trusted edges now fail more often than they did (a CUSUM test)."""
        segraph, state = self.segraph, self.state
        if move.purpose is not Purpose.EDGE or not success:
            state.survey = None
        if move.purpose is not Purpose.EDGE:
            return
        if not success and move.tail is not None:
            self._reopen(move.tail)
        if segraph.successes[slot].item() <= success:  # it has never been crossed before
            return
        usual = min(max(state.upsets / state.crossings, 0.02), 0.9)
        changed = min(0.25 + usual, 0.99)
        evidence = (1 - changed) / (1 - usual) if success else changed / usual
        state.surprise = max(0.0, state.surprise + math.log(evidence))
        state.crossings = 0.999 * state.crossings + 1
        state.upsets = 0.999 * state.upsets + (not success)
        if state.surprise > self.tuning.surprise:
            self.doubt()
            trip.aim = trip.route = None

    def fell_short(self, trip: Trip, move: Move, here: Point) -> Move | None:
        """Remember the bump, and put a vertex just short of it if that place is new."""
        if move.purpose is not Purpose.PROBE or move.tail is None:
            return None
        segraph, centre = self.segraph, self.segraph.centre(move.tail)
        direction, found = unit(minus(move.target, centre)), self.state.survey
        # On the probe's own line even if the body slid off it, so that this probe's gap is closed.
        length = min(max(dot(minus(here, centre), direction), 0.0), math.dist(move.target, centre))
        segraph.bumps.add(move.tail, segraph.tensor([along(centre, direction, length), direction]))
        if found is not None and found.vertex == move.tail:
            found.shade([length * x for x in direction], direction, self.state.bar, self.tuning)
            segraph.promise[move.tail] = found.promise
        if math.dist(here, centre) - self.tuning.retreat < self.state.bar:
            return None
        point = along(here, unit(minus(centre, here)), self.tuning.retreat)
        self.state.gap = novelty(segraph, self.planner, move.tail, point, self.tuning)
        if self.state.gap < max(self.state.bar, self.state.finest):
            return None
        return Move(Purpose.RETREAT, point, move.tolerance, move.tail)

    def doubt(self) -> None:
        """Keep every vertex and edge, but try each again before it is trusted."""
        segraph = self.segraph
        segraph.bumps.forget()
        segraph.trust.clamp_(max=0.75 * TRUSTED)
        segraph.graph.inhibited.copy_(segraph.graph.cost.isfinite())
        segraph.promise.copy_(-self.tuning.reach * (segraph.visits > 0))
        self.state.surprise, self.state.survey = 0.0, None
