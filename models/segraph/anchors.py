"""Which vertex a point belongs to, when a wall may run through the fields that hold it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from hebbgraph import WavePathfinder

from ..body.vectors import Point, dot, minus, unit
from .segraph import Segraph
from .trip import Trip

OUTSKIRTS = 4.0  # how far beyond its fields, in units, a frozen agent still tries for a goal
BURIED = 0.5  # how far past a bump, in units, a point is taken to be in the wall


def anchors(segraph: Segraph, point: Point, blocked: list[int]) -> list[int]:
    """The visited vertices whose fields fire at a point, likeliest to be in sight of it first.

    A vertex's edges and probes are lines known to be free, so the nearer one of them passes, the
    likelier the point is on that vertex's side. ``blocked`` vertices are known not to be in sight:
    they are left out, and those in the same direction come later.
    """
    active = {vertex: a for vertex, a in segraph.active(point).items() if vertex not in blocked}
    if not active:
        return []
    owners, clearances, _ = _spokes(segraph, point, list(active))
    scores: dict[int, float] = {}
    for vertex, clearance in zip(owners.tolist(), clearances.tolist(), strict=True):
        scores[vertex] = min(clearance, scores.get(vertex, math.inf))
    walled = [unit(minus(segraph.centre(vertex), point)) for vertex in blocked]
    for vertex in scores:
        distance = segraph.radius(vertex) * math.sqrt(-math.log(min(active[vertex], 1.0)))
        bearing = unit(minus(segraph.centre(vertex), point))
        scores[vertex] += 0.15 * distance + 0.5 * sum(max(0.0, 0.3 + dot(bearing, other)) for other in walled)
    return sorted(scores, key=scores.__getitem__)


def behind_wall(segraph: Segraph, point: Point) -> bool:
    """Whether the free lines around a point end, well short of it, in a bump."""
    _, clearances, stopped = _spokes(segraph, point, list(segraph.active(point)))
    if not len(clearances):
        return False
    least, nearest = clearances.min(0)
    return least.item() > BURIED and bool(stopped[nearest])


def _spokes(segraph: Segraph, point: Point, vertices: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """For each free line from a visited vertex: that vertex, its distance, and if it fell short."""
    chosen = torch.zeros_like(segraph.visits, dtype=torch.bool)
    chosen.index_fill_(0, segraph.rows(vertices), True)
    chosen &= segraph.visits > 0
    edges, centres, bumps = segraph.edges(), segraph.fields.centres, segraph.bumps
    crossed = (chosen[edges.src] & edges.cost.isfinite() & (segraph.trust > 0)).nonzero().squeeze(1)
    rows, bumped = chosen.nonzero().squeeze(1), bumps.of(chosen)
    owners = torch.cat([rows, edges.src[crossed], bumps.owner[bumped]])
    spokes = torch.cat([centres[rows], centres[edges.dst[crossed]], bumps.rays[bumped, 0]]) - centres[owners]
    offsets = segraph.tensor(point) - centres[owners]
    feet = ((offsets * spokes).sum(1) / spokes.square().sum(1).clamp(min=1e-12)).clamp(0, 1)
    stopped = feet == 1
    stopped[: len(rows) + len(crossed)] = False
    return owners, (offsets - feet.unsqueeze(1) * spokes).norm(dim=1), stopped


def outskirts(segraph: Segraph, point: Point) -> int | None:
    """For a point that no field holds: the visited vertex whose field comes nearest, if one is near."""
    fields = segraph.fields
    gaps = (fields.centres - segraph.tensor(point)).norm(dim=1) - fields.radii
    near = ((gaps <= OUTSKIRTS) & (fields.radii > 0) & (segraph.visits > 0)).nonzero().view(-1)
    return int(near[gaps[near].argmin()]) if len(near) else None


def best_anchor(segraph: Segraph, planner: WavePathfinder, trip: Trip, start: int, goal: Point) -> int | None:
    """The vertex from which to approach a goal: the likeliest of those that trusted edges lead to.

    With none of those, a learning agent should explore, and a frozen one try its doubtful edges.
    """
    ranked = anchors(segraph, goal, trip.bad_anchors)
    if not ranked:
        return None
    costs = planner.arrivals(segraph.edges(), start, ranked[0])[segraph.rows(ranked)].tolist()
    joined = (vertex for vertex, cost in zip(ranked, costs, strict=True) if cost < math.inf)
    return next(joined, None if trip.learning else ranked[0])
