"""How much is unknown around a vertex.

The gap of a point is its distance from the nearest vertex on this side of the walls or, if that is
less, how far a probe to it would stay from every bump. The gap of a vertex as a target grows with
the detour that an edge to it would save. All lengths are in units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import zip_longest
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from hebbgraph import WavePathfinder

from ..body.vectors import Point, along, dot
from ..segraph.segraph import Segraph


@dataclass(frozen=True)
class Tuning:
    """The frontier search's constants. The ablation benchmark switches rules off through them."""

    reach: float = 1.6  # the length of a probe
    link: float = 2.2  # the length of a probe to a known vertex
    size: float = 1.45  # the radius of the widest field that a probe leaves
    bar: float = 0.5  # a gap is worth a probe if its volume is this share of the widest one's
    shadow: float = 3.4  # over √dim, the weight of the distance from a bump
    facing: float = 0.5  # the further distance of a bump that was met at right angles to the probe
    detour: float = 0.06  # times dim, the gap that a detour counts as, for each square unit
    onward: float = 0.3  # how much open space around a point counts in choosing among gaps
    retreat: float = 0.25  # how far from the wall a near miss leaves its vertex
    surprise: float = 9.0  # the evidence, in nats, at which the map is doubted
    hops: int = 5  # how far through the graph a vertex counts as on this side


class Probe(NamedTuple):
    """A move that a vertex could try."""

    head: int | None  # the vertex that it would link to, if it is not to a bare point
    span: Point  # from the centre to the target
    gap: float
    novelty: float  # the target's distance from the nearest vertex


@dataclass
class Survey:
    """The probes from one vertex that pass the bar, best first."""

    vertex: int
    probes: list[Probe]
    rest: float  # the widest gap of those left out

    def __post_init__(self) -> None:
        self.probes = [Probe(*probe) for probe in self.probes]  # JSON gives them back as lists

    @property
    def promise(self) -> float:
        return max([self.rest, *(probe.gap for probe in self.probes)])

    def shade(self, bump: Point, direction: Point, bar: float, tuning: Tuning) -> None:
        """Narrow the gaps by one more bump, given from the centre, as :func:`_clearance` would have."""
        probes, self.probes = self.probes, []
        for head, span, gap, novel in probes:
            length = math.hypot(*span) or 1.0
            distance = math.hypot(*along(bump, span, -min(max(dot(span, bump) / length**2, 0.0), 1.0)))
            distance += tuning.facing * (1 - dot(span, direction) / length)
            if (gap := min(gap, distance * tuning.shadow / math.sqrt(len(span)))) >= bar:
                self.probes.append(Probe(head, span, gap, novel))
            else:
                self.rest = max(self.rest, gap)


def survey(
    segraph: Segraph,
    planner: WavePathfinder,
    vertex: int,
    offsets: Tensor,
    *,
    bar: float,
    finest: float,
    tuning: Tuning,
) -> Survey:
    """Weigh probes from a vertex to its neighbours, and to ``(n, dim)`` offsets from it.

    Links come first, the shortest foremost. A point within ``finest`` of a vertex has no gap, and a
    vertex that is cut off is as good as unknown.
    """
    centre = segraph.fields.centres[vertex]
    spans = segraph.fields.centres - centre
    apart = spans.square().mv(spans.new_ones(segraph.dim)).sqrt_()
    walked = _walks(segraph, planner, vertex, tuning)
    joined = walked < math.inf
    heads = (apart < tuning.link).logical_and_(segraph.visits).nonzero().view(-1)
    targets = torch.cat([spans.index_select(0, heads), offsets])
    distances = vector_norm(targets.unsqueeze(1) - spans.index_select(0, joined.nonzero().view(-1)), dim=2)
    clearances = _clearance(segraph, joined, centre, targets, tuning)

    neighbours = torch.stack([heads, apart[heads], walked[heads], segraph.promise[heads]], 1).tolist()
    measures = torch.stack([distances.amin(1), distances.mean(1), clearances], 1).tolist()
    ranked, rest = [], 0.0
    for span, (novel, remote, clear), neighbour in zip_longest(targets.tolist(), measures, neighbours):
        if neighbour is None:
            head, gap = None, min(novel if novel >= finest else 0.0, clear, tuning.reach)
            rank = 1, -gap - tuning.onward * (min(clear, 2 * tuning.reach) + remote)
        else:
            head, length, walk, promise = neighbour
            saving = tuning.detour * segraph.dim * (walk - length) ** 2 if promise >= 0 else 1.3 * novel
            head, gap, rank = int(head), min(saving, clear, tuning.reach), (0, length)
        if gap >= bar:
            ranked.append((rank, Probe(head, span, gap, novel)))
        elif gap > rest:
            rest = gap
    return Survey(vertex, [probe for _, probe in sorted(ranked, key=itemgetter(0))], rest)


def novelty(segraph: Segraph, planner: WavePathfinder, vertex: int, point: Point, tuning: Tuning) -> float:
    """How far a point is from the vertices on a vertex's side of the walls."""
    joined = _walks(segraph, planner, vertex, tuning).isfinite().nonzero().view(-1)
    return (
        vector_norm(segraph.fields.centres.index_select(0, joined) - segraph.tensor(point), dim=1)
        .min()
        .item()
    )


def _walks(segraph: Segraph, planner: WavePathfinder, vertex: int, tuning: Tuning) -> Tensor:
    """The cost of reaching each vertex that is on this side of the walls; infinite for the rest."""
    return planner.spread(segraph.around(vertex, segraph.edges()), vertex, tuning.hops)


def _clearance(segraph: Segraph, owners: Tensor, centre: Tensor, spans: Tensor, tuning: Tuning) -> Tensor:
    """How far the line from a centre along each span stays from the bumps, those met head-on above all."""
    bumps, directions = segraph.bumps.rays.index_select(0, segraph.bumps.of(owners)).unbind(1)
    if not len(bumps):
        return spans.new_full((len(spans),), math.inf)
    bumps, lengths = bumps - centre, vector_norm(spans, dim=1, keepdim=True).clamp_(min=1e-9)
    headings = spans / lengths
    abreast = headings.mm(bumps.t())
    nearest = abreast.relu().minimum(lengths)
    squares = torch.linalg.vecdot(bumps, bumps).addcmul(nearest, nearest.sub(abreast, alpha=2))
    distances = squares.relu_().sqrt_().addmm_(headings, directions.t(), alpha=-tuning.facing)
    return distances.amin(1).add_(tuning.facing).mul_(tuning.shadow / math.sqrt(segraph.dim))
