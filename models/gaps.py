"""How much is unknown around a vertex.

The gap of a target is its distance from the nearest vertex on this side of the walls or, if that is
less, how far a probe to it would stay from every bump. The gap of a vertex as a target is the
detour that an edge to it would save. All lengths are in units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hebbgraph import WavePathfinder

from .segraph import Segraph


@dataclass(frozen=True)
class Tuning:
    """The frontier search's constants. The ablation benchmark switches rules off through them."""

    reach: float = 1.6  # the length of a probe
    link: float = 2.2  # the length of a probe to a known vertex
    bar: float = 0.7  # the share of the highest promise that is worth a probe
    shadow: float = 4.8  # the weight, times the dimension, of the distance from a bump against that from a vertex
    facing: float = 0.5  # the further distance of a bump that was met at right angles to the probe
    detour: float = 0.11  # the gap that a detour counts as, for each square unit
    onward: float = 0.3  # how much the other distance counts in choosing among gaps
    retreat: float = 0.25  # how far from the wall a near miss leaves its vertex
    surprise: float = 9.0  # the evidence, in nats, at which the map is doubted
    hops: int = 5  # how far through the graph a vertex counts as on this side
    size: float = 1.2  # the radius of the widest field that a probe leaves


class Survey(NamedTuple):
    """The gaps of the vertices in reach, and of candidate points."""

    vertices: Tensor
    link_gaps: Tensor
    point_gaps: Tensor
    novelty: Tensor  # each point's distance from the nearest vertex
    room: Tensor  # for each point, a measure of open space that breaks ties


def survey(
    segraph: Segraph, planner: WavePathfinder, vertex: int, offsets: Tensor, finest: float, tuning: Tuning
) -> Survey:
    """Weigh probes from a vertex to each of its neighbours, and to ``(n, dim)`` offsets from its centre.

    A point within ``finest`` of a vertex has no gap. A vertex that is cut off is as good as unknown,
    and has the gap of a point.
    """
    centres = segraph.fields.centres
    centre = centres[vertex]
    spans = centres - centre
    walked, apart = planner.spread(segraph.edges(), vertex, tuning.hops), spans.norm(dim=1)
    joined = walked < math.inf
    vertices = (apart < tuning.link).logical_and_(segraph.visits).nonzero().squeeze(1)
    targets = torch.cat([spans.index_select(0, vertices), offsets])
    distances = (targets.unsqueeze(1) - spans.index_select(0, joined.nonzero().squeeze(1))).norm(dim=2)
    unknown, clear, count = (
        distances.amin(1),
        _clearance(segraph, joined, centre, targets, tuning),
        len(vertices),
    )
    detours = (walked - apart).index_select(0, vertices).square_().mul_(tuning.detour)
    links = detours.where(segraph.promise.index_select(0, vertices) >= 0, 1.3 * unknown[:count])
    gaps = unknown.minimum(clear)
    if finest:
        gaps *= unknown >= finest
    room = clear.clamp(max=2 * tuning.reach).add_(distances.mean(1))
    return Survey(vertices, links.minimum(clear[:count]).clamp_(max=tuning.reach), gaps[count:], unknown[count:], room[count:])


def novelty(segraph: Segraph, planner: WavePathfinder, vertex: int, point: Tensor, tuning: Tuning) -> float:
    """How far a point is from the vertices on a vertex's side of the walls."""
    beyond = planner.spread(segraph.edges(), vertex, tuning.hops).isinf()
    return (segraph.fields.centres - point).norm(dim=1).masked_fill_(beyond, math.inf).min().item()


def _clearance(segraph: Segraph, owners: Tensor, centre: Tensor, spans: Tensor, tuning: Tuning) -> Tensor:
    """How far the line from a centre along each span stays from the bumps, those met head-on above all."""
    bumps, directions, _ = segraph.bumps.of(owners)
    if not len(bumps):
        return spans.new_full((len(spans),), math.inf)
    bumps, lengths = bumps - centre, spans.norm(dim=1, keepdim=True).clamp_(min=1e-9)
    headings = spans / lengths
    abreast = headings @ bumps.T
    nearest = abreast.clamp(min=0).minimum(lengths)
    squares = bumps.square().sum(1).addcmul(nearest, nearest.sub(abreast, alpha=2))
    distances = squares.clamp_(min=0).sqrt_().addmm_(headings, directions.T, alpha=-tuning.facing)
    return distances.amin(1).add_(tuning.facing).mul_(tuning.shadow / segraph.dim)
