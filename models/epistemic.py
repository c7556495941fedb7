"""The paper's search: goals by epistemic score, extension on a first visit, refinement under stress."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from hebbgraph.fields import RIM

from ._vectors import Point, along, random_direction
from .search import Search
from .segraph import LARGEST, SMALLEST
from .trip import Aim, Move, Purpose, Trip

STRESS = 3.0  # c
REDUNDANT = 0.9  # a new field is dropped within this many of its radii of a like one
SHELL = 1.3  # extension samples this many radii from the centre
OPEN = 0.6  # the believed reachability that a field needs, unless it is of the smallest size


class EpistemicSearch(Search):
    """Try the largest, least tried edge next."""

    def choose(self, trip: Trip, here: Point) -> Aim | None:
        segraph, graph = self.segraph, self.segraph.graph
        if not segraph.n_edges:
            return None
        tried = segraph.successes + segraph.failures + segraph.snubs + 1
        slot = int((segraph.measure() / tried * segraph.edges().cost.isfinite()).argmax())
        return Aim(Purpose.EDGE, int(graph.src[slot]), head=int(graph.dst[slot]))

    def no_path(self, aim: Aim) -> None:
        if aim.head is not None:
            self.segraph.snubs[self.segraph.slot(aim.vertex, aim.head)] += 1

    def settle(self, trip: Trip, here: Point) -> int:
        vertex = super().settle(trip, here)
        self._link_overlapping([vertex])
        return vertex

    def extend(self, trip: Trip, vertex: int) -> None:
        """Surround a field with new ones: the largest of three sizes that the prior allows."""
        segraph = self.segraph
        heads = list(segraph.graph.successors(vertex))
        segraph.graph.release([vertex] * len(heads), heads)  # they are ghosts no longer
        centre, radius = segraph.centre(vertex), segraph.radius(vertex)
        sizes = [min(max(radius * factor, SMALLEST), self._largest()) for factor in (2**0.5, 1.0, 2**-0.5)]
        points = self._around(centre, SHELL * radius, 4 * segraph.dim**2)
        samples = torch.cat([points, self._around(centre, 2 * SHELL * radius, len(points))])
        added = []
        for size, openness in zip(sizes, self.prior.openness(samples, points, sizes), strict=True):
            ranked = openness.argsort(descending=True, stable=True)
            allowed = ranked if size == sizes[-1] else ranked[openness[ranked] >= OPEN]
            added += self._add_novel(trip, points[allowed], size)
        self._link_overlapping(added)

    def crossed(self, trip: Trip, move: Move, slot: int, success: bool) -> None:
        """Link the tail to each field that the move passed through."""
        if move.tail is None or len(move.trail) < 2:
            return
        rows, activations = self.segraph.fields.near(self.segraph.tensor(move.trail[1:]), 1.2)
        passed = [row for row in rows[activations.amax(0) >= RIM].tolist() if row != move.tail]
        fresh = [row for row in passed if self.segraph.graph.slot(move.tail, row) is None]
        if fresh:
            self.segraph.link([move.tail] * len(fresh), fresh)

    def fell_short(self, trip: Trip, move: Move, here: Point) -> Move | None:
        if move.tail is not None and move.head is not None and self._stress(move.tail, move.head) > 1:
            self._refine(trip, max(move.head, move.tail, key=self.segraph.radius))
        return None

    def _stress(self, tail: int, head: int) -> float:
        """Stress fades as the segraph fills, so that refinement slows near the cap."""
        segraph = self.segraph
        slot = segraph.slot(tail, head)
        successes, failures = segraph.successes[slot].item(), segraph.failures[slot].item()
        if self.config.stress == "failures":
            stress = failures / 2.5
        else:
            stress = STRESS * successes * failures / (successes + failures + 1)
        return stress * (1 - 0.8 * (segraph.n_vertices / segraph.capacity) ** 4)

    def _refine(self, trip: Trip, vertex: int) -> None:
        """Replace a field by smaller ones, the first at its centre. The smallest field is left as it is."""
        segraph = self.segraph
        centre, radius = segraph.centre(vertex), segraph.radius(vertex)
        size = radius * 0.6
        if size < SMALLEST:
            return
        segraph.remove(vertex)
        trip.vertex = trip.aim = trip.route = None
        points = torch.cat(
            [segraph.tensor([centre]), self._around(centre, 0.75 * radius, 4 * segraph.dim**2)]
        )
        self._link_overlapping(self._add_novel(trip, points, size))

    def _largest(self) -> float:
        """Without a cap, naive extension grows fields until no edge ever succeeds."""
        body, first = self.segraph.body, self.config.first_radius
        return min(2 * max(1.0, first / body.unit if first and body else 1.0), LARGEST)

    def _around(self, centre: Point, distance: float, count: int) -> Tensor:
        directions = (random_direction(len(centre), self.rng) for _ in range(count))
        return self.segraph.tensor([along(centre, direction, distance) for direction in directions])

    def _add_novel(self, trip: Trip, points: Tensor, radius: float) -> list[int]:
        """Add a field at each point, unless one of a like size or smaller is already there."""
        fields = self.segraph.fields
        alike = (fields.radii > 0) & (fields.radii < 1.5 * radius)
        clear = (torch.cdist(points, fields.centres[alike]) >= REDUNDANT * radius).all(1)
        kept: list[Point] = []
        for point in points[clear].tolist():
            if all(math.dist(point, other) >= REDUNDANT * radius for other in kept):
                kept.append(point)
        added = []
        for point in kept:
            added.append(self.add(trip, point, radius))
            self.segraph.last_seen[added[-1]] = self.now
        return added

    def _link_overlapping(self, vertices: list[int]) -> None:
        """Link both ways. An edge from an unvisited vertex is a ghost, and stays inhibited."""
        segraph, fields = self.segraph, self.segraph.fields
        if not vertices:
            return
        reach = fields.radii[vertices].unsqueeze(1) + fields.radii
        overlapping = (torch.cdist(fields.centres[vertices], fields.centres) < reach) & (fields.radii > 0)
        pairs = [
            (vertices[row], other) for row, other in overlapping.nonzero().tolist() if vertices[row] != other
        ]
        tails, heads = [a for a, _ in pairs], [b for _, b in pairs]
        slots = segraph.link(tails + heads, heads + tails)
        segraph.graph.inhibited[slots] = segraph.visits[segraph.graph.src[slots]] == 0
