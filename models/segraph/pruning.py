"""Deletion at the vertex cap."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from hebbgraph import WavePathfinder

from .segraph import Segraph
from .trip import Trip

TRIES = 16  # how many vertices are examined for one that the routes can do without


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


def closest_neighbour(segraph: Segraph) -> Tensor:
    """The length of each vertex's shortest open edge. It is 0 for a vertex with none, and a prize is kept."""
    edges, centres = segraph.edges(), segraph.fields.centres
    lengths = (centres[edges.src] - centres[edges.dst]).norm(dim=1).masked_fill(edges.cost.isinf(), math.inf)
    shortest = torch.full_like(segraph.fields.radii, math.inf).scatter_reduce(0, edges.dst, lengths, "amin")
    return shortest.nan_to_num(posinf=0.0).masked_fill(segraph.prize > 0, 1e9)


def lowest(segraph: Segraph, trip: Trip, scores: Tensor, count: int) -> list[int]:
    """The vertices of lowest score. Those that the trip depends on come after all others."""
    scores = scores.index_fill(0, segraph.rows(list(trip.in_use())), 1e30)
    ranked = scores.masked_fill(segraph.fields.radii == 0, math.inf).argsort(stable=True)
    return ranked[: min(count, segraph.n_vertices)].tolist()


def expendable(segraph: Segraph, planner: WavePathfinder, trip: Trip, scores: Tensor) -> int:
    """A vertex of low score, and if possible one whose loss cuts no route."""
    worst = lowest(segraph, trip, scores, TRIES)
    return next((vertex for vertex in worst if _redundant(segraph, planner, vertex)), worst[0])


def delete(segraph: Segraph, trip: Trip, *vertices: int) -> None:
    """Remove vertices from the segraph and from the trip."""
    segraph.remove(*vertices)
    trip.strayed = None
    if trip.in_use().intersection(vertices):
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
