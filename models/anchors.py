"""Which vertex a point belongs to, when a wall may run through the fields that hold it."""

from __future__ import annotations

import math

import torch

from hebbgraph import WavePathfinder

from ._vectors import Point, dot, minus, unit
from .segraph import Segraph
from .trip import Trip


def anchors(segraph: Segraph, point: Point, blocked: list[int]) -> list[int]:
    """The visited vertices whose fields fire at a point, likeliest to be in sight of it first.

    A vertex's edges and probes are lines known to be free, so the nearer one of them passes, the
    likelier the point is on that vertex's side. ``blocked`` vertices are known not to be in sight:
    they are left out, and those in the same direction come later.
    """
    active = {vertex: a for vertex, a in segraph.active(point).items() if vertex not in blocked}
    if not active:
        return []
    chosen = torch.zeros_like(segraph.visits, dtype=torch.bool)
    chosen[list(active)] = True
    chosen &= segraph.visits > 0
    edges, centres = segraph.edges(), segraph.fields.centres
    crossed = (chosen[edges.src] & edges.cost.isfinite() & (segraph.trust > 0)).nonzero().squeeze(1)
    stopped = segraph.bumps.of(chosen)
    bumps, bumped = segraph.bumps.rays[stopped, 0], segraph.bumps.owner[stopped]
    rows = chosen.nonzero().squeeze(1)
    owners = torch.cat([rows, edges.src[crossed], bumped])
    spokes = torch.cat([centres[rows], centres[edges.dst[crossed]], bumps]) - centres[owners]
    offsets = segraph.tensor(point) - centres[owners]
    feet = ((offsets * spokes).sum(1) / spokes.square().sum(1).clamp(min=1e-12)).clamp(0, 1)
    clearances = (offsets - feet.unsqueeze(1) * spokes).norm(dim=1)

    scores: dict[int, float] = {}
    for vertex, clearance in zip(owners.tolist(), clearances.tolist(), strict=True):
        scores[vertex] = min(clearance, scores.get(vertex, math.inf))
    walled = [unit(minus(segraph.centre(vertex), point)) for vertex in blocked]
    for vertex in scores:
        distance = segraph.radius(vertex) * math.sqrt(-math.log(min(active[vertex], 1.0)))
        bearing = unit(minus(segraph.centre(vertex), point))
        scores[vertex] += 0.15 * distance + 0.5 * sum(max(0.0, 0.3 + dot(bearing, other)) for other in walled)
    return sorted(scores, key=scores.__getitem__)


def best_anchor(segraph: Segraph, planner: WavePathfinder, trip: Trip, start: int, goal: Point) -> int | None:
    """The vertex from which to approach a goal: the likeliest of those that trusted edges lead to.

    With none of those, a learning agent should explore, and a frozen one try its doubtful edges.
    """
    ranked = anchors(segraph, goal, trip.bad_anchors)
    if not ranked:
        return None
    costs = planner.arrivals(segraph.edges(), start, ranked[0])[ranked].tolist()
    joined = (vertex for vertex, cost in zip(ranked, costs, strict=True) if cost < math.inf)
    return next(joined, None if trip.learning else ranked[0])
