"""Deletion at the vertex cap."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from hebbgraph import WavePathfinder

from .segraph import Segraph
from .trip import Trip

TRIES = 6  # how many vertices are examined for one that the routes can do without


def usefulness(segraph: Segraph, now: int) -> Tensor:
    """The paper's score with its sign turned: the vertex of least usefulness goes first."""
    graph = segraph.graph
    held = graph.cost.isfinite().to(segraph.visits)
    real = held * (segraph.visits.index_select(0, graph.src) > 0)
    ends = torch.cat([graph.src, graph.dst])
    total, solid = (torch.zeros_like(segraph.visits).index_add(0, ends, x.repeat(2)) for x in (held, real))
    volume = segraph.fields.radii.to(total) ** segraph.dim
    used = (segraph.transits + 1) * (segraph.visits + 1) * (volume + 1)
    return solid / total.clamp(min=1) * used / ((now - segraph.last_seen).clamp(min=0).sqrt() + 1)


def make_room(segraph: Segraph, planner: WavePathfinder, trip: Trip, now: int) -> None:
    """Delete one vertex: the least useful of those that are not in use and cut no route."""
    scores = usefulness(segraph, now)
    aim, move = trip.aim, trip.move
    in_use = [trip.vertex, *(trip.route or ()), aim and aim.vertex, aim and aim.head, move and move.tail]
    scores[[vertex for vertex in in_use if isinstance(vertex, int)]] += 1e30
    worst = scores.topk(min(TRIES, len(scores)), largest=False).indices.tolist()
    vertex = next((vertex for vertex in worst if _redundant(segraph, planner, vertex)), worst[0])
    segraph.remove(vertex)
    if vertex in in_use:
        trip.vertex = trip.aim = trip.route = None


def _redundant(segraph: Segraph, planner: WavePathfinder, vertex: int) -> bool:
    """Whether a vertex's neighbours stay joined without it."""
    edges = segraph.edges()
    if not segraph.visits[vertex].item():
        return True
    touching = (edges.src == vertex) | (edges.dst == vertex)
    neighbours = edges.dst[(edges.src == vertex) & edges.cost.isfinite() & (segraph.visits[edges.dst] > 0)]
    if not len(neighbours):
        return True
    around = planner.spread(
        edges._replace(cost=edges.cost.masked_fill(touching, math.inf)), int(neighbours[0]), 6
    )
    return bool(around[neighbours].isfinite().all())
