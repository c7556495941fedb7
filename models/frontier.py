"""The default search: probe the widest gap in what is known, coarse gaps before fine ones.

A vertex is put only where the agent has stood. Its promise is the widest gap within a probe's reach:
the distance from a candidate target to the nearest place that is already known, or that lies in
the shadow of a bump. The agent goes to the nearest vertex whose promise is close to the highest.
Probing closes gaps, so the bar keeps falling, and every field is sooner or later extended (a probe
ends outside it) and refined (a probe ends inside it, and leaves a smaller field there).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from random import Random

import torch
from torch import Tensor

from ._vectors import Point, along, minus, unit
from .config import ARMSConfig
from .priors import Prior
from .routing import TRUSTED, Routing
from .search import Search
from .segraph import SMALLEST
from .trip import Aim, Move, Purpose, Trip


@dataclass(frozen=True)
class Tuning:
    """Lengths are in units. The ablation benchmark switches rules off through these."""

    reach: float = 1.3  # the length of a probe
    bar: float = 0.7  # the share of the highest promise that is worth a probe
    shadow: float = 1.5  # the weight of a gap between bumps against one between centres
    detour: float = 0.4  # the gap that a unit of detour to a known vertex counts as
    retreat: float = 0.25  # how far from the wall a near miss leaves its vertex
    surprise: float = 9.0  # the evidence, in nats, at which the map is doubted
    link: float = 2.0
    mode: int = 2
    face: float = 0.5
    hops: int = 5  # how far through the graph a place counts as known


@dataclass
class Frontier:
    """The search's running state."""

    bar: float = 1.0
    gap: float = 1.0  # that of the probe in hand
    surprise: float = 0.0
    crossings: float = 20.0  # recent attempts on edges that had succeeded before
    upsets: float = 0.2  # how many of those failed


class FrontierSearch(Search):
    def __init__(self, routing: Routing, config: ARMSConfig, prior: Prior, rng: Random) -> None:
        super().__init__(routing, config, prior, rng)
        self.state: Frontier = Frontier()
        self.tuning = Tuning()
        self._generator = torch.Generator()

    def choose(self, trip: Trip, here: Point) -> Aim | None:
        """Probe from this vertex if that is worthwhile, else from the nearest where it is."""
        assert trip.vertex is not None
        promise, state = self.segraph.promise, self.state
        state.bar = self.tuning.bar * promise.max().item()
        vertex = trip.vertex
        if trip.goal is not None or promise[vertex].item() < state.bar:
            vertex = self._nearest(trip, vertex, (promise >= state.bar) & (self.segraph.visits > 0))
        if vertex is None:
            return None
        aim = self._survey(vertex, trip.goal)
        return aim if state.gap >= state.bar else None

    def _nearest(self, trip: Trip, start: int, promising: Tensor) -> int | None:
        """The promising vertex that costs least to reach; a goal draws the choice toward itself."""
        segraph = self.segraph
        costs = self.planner.arrivals(segraph.edges(), start, promising if trip.goal is None else None)
        pull = (
            0 if trip.goal is None else 3 * (segraph.fields.centres - segraph.tensor(trip.goal)).norm(dim=1)
        )
        cost, vertex = (costs + pull).masked_fill(~promising, math.inf).min(0)
        if cost.item() < math.inf:
            return int(vertex)
        segraph.promise.copy_(torch.where(costs.isinf(), -segraph.promise.abs(), segraph.promise))
        return None

    def _survey(self, vertex: int, goal: Point | None) -> Aim:
        """The best probe from a vertex, whose gap becomes the vertex's promise."""
        segraph, tuning = self.segraph, self.tuning
        centres = segraph.fields.centres
        centre, walked = centres[vertex], self.planner.spread(segraph.edges(), vertex, tuning.hops)
        apart = (centres - centre).norm(dim=1)
        others = ((apart < tuning.link) & (segraph.visits > 0)).nonzero().squeeze(1)
        points = centre + self._offsets(vertex)
        detours = tuning.detour * (walked - apart).index_select(0, others)
        gaps = torch.cat([detours, self._novelty(points, walked)]).clamp_(max=tuning.reach)
        targets = torch.cat([centres.index_select(0, others), points])
        gaps = self._shaded(gaps, targets, walked, centre)
        gap, best = gaps.max(0)
        segraph.promise[vertex] = gap
        if goal is not None:
            best = (
                (targets - segraph.tensor(goal))
                .norm(dim=1)
                .masked_fill(gaps < self.state.bar, math.inf)
                .argmin()
            )
        link, nearest = gaps[: len(others)].max(0)
        if link.item() >= self.state.bar:
            self.state.gap = link.item()
            return Aim(Purpose.PROBE, vertex, head=int(others[nearest]))
        self.state.gap = gap.item()
        return Aim(Purpose.PROBE, vertex, point=targets[best].tolist())

    def _offsets(self, vertex: int) -> Tensor:
        """Random candidates: half at a probe's full reach, half nearer."""
        dim, generator = self.segraph.dim, self._generator.manual_seed(self.rng.getrandbits(63))
        directions = torch.randn(24 * dim, dim, generator=generator)
        lengths = (0.3 + 1.4 * torch.rand(24 * dim, 1, generator=generator)).clamp_(max=1)
        reach = self.reach * self.tuning.reach * max(1.0, self.segraph.radius(vertex))
        return (directions * (lengths * reach / directions.norm(dim=1, keepdim=True))).to(
            self.segraph.fields.centres
        )

    def _novelty(self, points: Tensor, walked: Tensor) -> Tensor:
        """How far each point is from the vertices on this side of the walls: those a short walk away."""
        return torch.cdist(points, self.segraph.fields.centres[walked < math.inf]).amin(1)

    def _shaded(self, gaps: Tensor, targets: Tensor, walked: Tensor, centre: Tensor) -> Tensor:
        points, directions, _ = self.segraph.bumps.of(walked < math.inf)
        if not len(points):
            return gaps
        if self.tuning.mode == 0:
            offsets = targets.unsqueeze(1) - points
            beyond = (offsets * directions).sum(2).clamp_(min=0)
            shaded = (offsets.square().sum(2) - beyond.square()).amin(1).clamp_(min=0).sqrt_()
        else:
            spans, points = targets - centre, points - centre
            lengths = spans.norm(dim=1, keepdim=True).clamp(min=1e-9)
            foot = spans / lengths @ points.T
            t = torch.minimum(foot.clamp(min=0), lengths)
            d = (points.square().sum(1) - 2 * t * foot + t * t).clamp(min=0).sqrt()
            if self.tuning.mode == 1:
                shaded = d.amin(1)
            else:
                facing = (spans / lengths) @ directions.T
                shaded = (d + self.tuning.face * (1 - facing)).amin(1)
                if self.tuning.mode == 3:
                    offsets = spans.unsqueeze(1) - points
                    beyond = (offsets * directions).sum(2).clamp_(min=0)
                    shaded = torch.minimum(
                        shaded, (offsets.square().sum(2) - beyond.square()).amin(1).clamp_(min=0).sqrt_()
                    )
        return torch.minimum(gaps, self.tuning.shadow * shaded)

    def extend(self, trip: Trip, vertex: int) -> None:
        self.segraph.promise[vertex] = max(self.state.bar / self.tuning.bar, SMALLEST)

    def discover(self, trip: Trip, move: Move, here: Point) -> int | None:
        if self.state.gap < SMALLEST:
            return None
        return self.add(trip, here, min(1.0, max(1.3 * self.state.gap, SMALLEST)))

    def crossed(self, trip: Trip, move: Move, slot: int, success: bool) -> None:
        """Weigh the evidence that trusted edges now fail more often than they did (a CUSUM test)."""
        segraph, state = self.segraph, self.state
        if success and move.head is not None and segraph.promise[move.head].item() < 0:
            segraph.promise.abs_()  # a cut-off part of the graph is joined again
        if move.purpose is not Purpose.EDGE:
            return
        if not success and move.tail is not None:
            segraph.promise[move.tail] = max(state.bar / self.tuning.bar, SMALLEST)
        usual = state.upsets / state.crossings
        changed = min(0.25 + usual, 0.99)
        evidence = (1 - changed) / (1 - usual) if success else changed / usual
        state.surprise = max(0.0, state.surprise + math.log(evidence))
        state.crossings = 0.999 * state.crossings + 1
        state.upsets = 0.999 * state.upsets + (0.002 if success else 0.98)
        if state.surprise > self.tuning.surprise:
            self.doubt()
            trip.aim = trip.route = None

    def fell_short(self, trip: Trip, move: Move, here: Point) -> Move | None:
        """Remember the bump, and put a vertex just short of it if that place is new."""
        if move.purpose is not Purpose.PROBE or move.tail is None:
            return None
        segraph, centre = self.segraph, self.segraph.centre(move.tail)
        segraph.bumps.add(move.tail, segraph.tensor([here, unit(minus(move.target, here))]))
        if math.dist(here, centre) - self.tuning.retreat < self.state.bar:
            return None
        point = along(here, unit(minus(centre, here)), self.tuning.retreat)
        walked = self.planner.spread(segraph.edges(), move.tail, self.tuning.hops)
        self.state.gap = self._novelty(segraph.tensor([point]), walked).item()
        return (
            Move(Purpose.RETREAT, point, move.tolerance, move.tail)
            if self.state.gap >= self.state.bar
            else None
        )

    def doubt(self) -> None:
        """Keep every vertex and edge, but try each again before it is trusted."""
        segraph = self.segraph
        segraph.bumps.forget()
        segraph.trust.clamp_(max=0.75 * TRUSTED)
        segraph.graph.inhibited.copy_(segraph.graph.cost.isfinite())
        segraph.promise.copy_(self.tuning.reach * (segraph.visits > 0))
        self.state.surprise = 0.0
