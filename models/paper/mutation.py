"""The paper's three mutations of a segraph: extend, refine and link. Lengths are in units."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..body.vectors import Point, along, random_direction
from ..segraph.growth import Search
from ..segraph.pruning import delete, lowest, usefulness
from ..segraph.segraph import SMALLEST
from ..segraph.trip import Trip

GROWTH = math.sqrt(2)  # the ratio between the three sizes that extension tries
SHELL = 1.25  # how far from a field's centre it tries them, in radii
OPEN = 0.35  # the believed reachability that a new field needs, unless it is of the last size
SHRINK = 2 / 3  # the radius of a refined field's children, in its own (a)
CORE = 0.75  # their distance from its centre, in its radii
SPACING = 1.1  # a new field is redundant within this many radii of another's centre,
COARSE = 2.7  # unless that one is more than this many times as large

Ball = tuple[Point, float]


class Mutation:
    """Grows the segraph of a search. It has no state of its own."""

    def __init__(self, search: Search) -> None:
        self.search, self.segraph = search, search.segraph

    def extend(self, trip: Trip, vertex: int) -> None:
        """Surround a field with new ones, from coarse to fine, each the largest that the prior allows."""
        radius = self.segraph.radius(vertex)
        points = self._around(self.segraph.centre(vertex), SHELL * radius)
        sizes, located = self._sizes(radius), self.segraph.tensor(points)
        balls: list[Ball] = []
        beliefs = self.search.prior.openness(located, located, sizes).tolist()
        for size, openness in zip(sizes, beliefs, strict=True):
            ranked = sorted(range(len(points)), key=openness.__getitem__, reverse=True)
            allowed = [points[row] for row in ranked if size == sizes[-1] or openness[row] >= OPEN]
            self._pack(balls, allowed, size, parent=vertex)
        self._add(trip, balls)

    def refine(self, trip: Trip, vertex: int) -> None:
        """Replace a field by smaller ones, the first at its centre. The smallest field is left as it is."""
        centre, radius = self.segraph.centre(vertex), self.segraph.radius(vertex)
        if SHRINK * radius < SMALLEST:
            return
        delete(self.segraph, trip, vertex)
        balls = [(centre, SHRINK * radius)]
        self._pack(balls, self._around(centre, CORE * radius), SHRINK * radius)
        self._add(trip, balls)

    def patch(self, trip: Trip, point: Point, beside: int) -> None:
        """Close a gap with a field smaller than its neighbour. At the cap, that would only open another."""
        if self.segraph.n_vertices < self.segraph.capacity:
            self._add(trip, [(point, SHRINK * self.segraph.radius(beside))])

    def link_overlapping(self, vertices: list[int]) -> None:
        """Link both ways to each overlapping field. Edges from unvisited vertices are inhibited ghosts."""
        segraph, fields = self.segraph, self.segraph.fields
        rows = segraph.rows(vertices)
        reach = fields.radii[rows].unsqueeze(1) + fields.radii
        overlapping = (self._distances(fields.centres[rows]) < reach) & (fields.radii > 0)
        pairs = [
            (vertices[row], other) for row, other in overlapping.nonzero().tolist() if vertices[row] != other
        ]
        tails, heads = [tail for tail, _ in pairs], [head for _, head in pairs]
        slots = segraph.link(tails + heads, heads + tails)
        segraph.graph.inhibited[slots] = segraph.visits[segraph.graph.src[slots]] == 0

    def _sizes(self, radius: float) -> list[float]:
        """The radii that extension tries, largest first.

        They are drawn toward a band, from 1/√2 to 1. Above it naive fields grow until none of their
        edges ever succeeds, and below it misled ones dwindle before they get anywhere.
        """
        floor, ceiling = min(radius, 1 / GROWTH), max(radius / GROWTH, 1.0)
        sizes = {round(min(max(radius * GROWTH**power, floor), ceiling), 6) for power in (1, 0, -1)}
        return sorted(sizes, reverse=True)

    def _around(self, centre: Point, distance: float) -> list[Point]:
        dim = len(centre)
        return [along(centre, random_direction(dim, self.search.rng), distance) for _ in range(4 * dim**2)]

    def _distances(self, points: Tensor) -> Tensor:
        return torch.cdist(points, self.segraph.fields.centres, compute_mode="donot_use_mm_for_euclid_dist")

    def _pack(self, balls: list[Ball], points: list[Point], size: float, parent: int | None = None) -> None:
        """Append a ball at each point in turn, unless a field or an earlier ball makes it redundant.

        A smaller field counts within the geometric mean of the two radii. The field that is being
        extended never counts, or no neighbour of it could be the larger.
        """
        points = [point for point in points if _clear(point, balls)]
        if not points:
            return
        radii = self.segraph.fields.radii
        claims = (SPACING * (size * radii.clamp(max=size)).sqrt()).masked_fill(radii > COARSE * size, 0.0)
        if parent is not None:
            claims[parent] = 0.0
        free = (self._distances(self.segraph.tensor(points)) >= claims).all(1).tolist()
        for point, novel in zip(points, free, strict=True):
            if novel and _clear(point, balls):
                balls.append((point, size))

    def _add(self, trip: Trip, balls: list[Ball]) -> None:
        """Add and link new vertices. At the cap they replace the least useful of those not in use."""
        segraph, now = self.segraph, self.search.now
        balls = balls[: max(segraph.capacity - len(trip.in_use()), 0)]
        if not balls:
            return
        if (excess := segraph.n_vertices + len(balls) - segraph.capacity) > 0:
            delete(segraph, trip, *lowest(segraph, trip, usefulness(segraph, now), excess))
        added = segraph.add_all([centre for centre, _ in balls], [radius for _, radius in balls])
        segraph.last_seen.index_fill_(0, segraph.rows(added), now)
        self.link_overlapping(added)


def _clear(point: Point, balls: list[Ball]) -> bool:
    return all(math.dist(point, centre) >= SPACING * radius for centre, radius in balls)
