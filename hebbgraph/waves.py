"""Pathfinding by waves of activity over a graph memory."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from . import _arrivals
from ._arrivals import Seeds, open_edges, reverse, unit_edges
from ._batched import Bundle
from ._checks import Indices, vertex_list
from ._midpoints import midpoint_path
from .graph import Edges, GraphMemory

Graph = GraphMemory | Edges
Vertices = Tensor | int

_WORKSPACE = 1 << 24  # the most numbers in a matrix of waves; more queries than fit go in groups


class WavePathfinder(nn.Module):
    """Shortest paths by waves, which spread one edge with each hop.

    A graph is a :class:`GraphMemory` or its :class:`Edges`. A start or a goal is a vertex, or a
    boolean mask of shape ``(capacity,)`` for a set of them. Of equally cheap paths, the one by
    the lowest vertices wins. Time grows as edges × hops.

    Example:
        >>> graph, waves = GraphMemory(4), WavePathfinder()
        >>> _ = graph.link([0, 1, 0], [1, 2, 2], cost=[1.0, 1.0, 5.0])
        >>> waves(graph, 0, 2)
        tensor([0, 1, 2])
        >>> next(waves.steps(graph, 0, 2))
        0
        >>> waves.batch(graph, [1, 2], [2, 3])
        [tensor([1, 2]), None]
        >>> waves.hops(graph, [0])
        tensor([[0., 1., 1., inf]])
    """

    def forward(self, graph: Graph, start: Vertices, goal: Vertices) -> Tensor | None:
        """The path of least cost, from start to goal inclusive, or None if there is none."""
        edges = _edges(graph)
        path = self._cheapest(edges, _seeds("start", start, edges), _seeds("goal", goal, edges))
        return None if path is None else torch.tensor(path).to(edges.src.device)

    def steps(
        self, graph: Graph, start: Vertices, goal: Vertices, generator: torch.Generator | None = None
    ) -> Iterator[int]:
        """The path of :meth:`forward` one vertex at a time, or nothing if there is none.

        Where all edges cost the same this is the paper's recursion on midpoints: of k hops, the first
        comes after O(k) products with G and the rest as they are asked for. Other costs need the whole
        search first. Later edits to the graph do not change the path.

        A ``generator`` breaks the recursion's ties at random, as in the paper.
        """
        edges = open_edges(_edges(graph))
        return self._steps(edges, _seeds("start", start, edges), _seeds("goal", goal, edges), generator)

    def batch(self, graph: Graph, starts: Indices, goals: Indices) -> list[Tensor | None]:
        """A path of least cost for each of Q queries, all in one set of waves.

        Shapes:
            starts, goals: ``(Q,)`` vertices or ``(Q, capacity)`` masks. A single one serves every query.
        """
        edges = open_edges(_edges(graph))
        starts, goals = (
            _masks(name, vertices, edges).reshape(-1, edges.size)
            for name, vertices in (("starts", starts), ("goals", goals))
        )
        if len(starts) != len(goals) and 1 not in (len(starts), len(goals)):
            raise ValueError(f"starts and goals must be equally many, not {len(starts)} and {len(goals)}")
        paths = self._batch(edges, *torch.broadcast_tensors(starts, goals))
        joined = torch.tensor([vertex for path in paths for vertex in path or ()], dtype=torch.long)
        parts = joined.to(edges.src.device).split([len(path or ()) for path in paths]) if paths else ()
        return [part if len(part) else None for part in parts]

    def hops(self, graph: Graph, starts: Indices) -> Tensor:
        """The fewest hops from each start to every vertex, whatever the costs; infinite if out of reach.

        Shapes:
            starts: ``(...)`` vertices or ``(..., capacity)`` masks; result: ``(..., capacity)``.
        """
        edges = unit_edges(_edges(graph))
        masks = _masks("starts", starts, edges)
        if not masks.numel():
            return edges.cost.new_empty(masks.shape)
        return self._hops(edges, masks.reshape(-1, edges.size)).reshape(masks.shape)

    def arrivals(self, graph: Graph, start: Vertices, goal: Vertices | None = None) -> Tensor:
        """The least cost of reaching each vertex, ``(capacity,)``; infinite if out of reach.

        Given a ``goal``, the wave stops once its first arrival there is certain, and later
        arrivals may be too high.
        """
        edges = _edges(graph)
        goal = None if goal is None else _seeds("goal", goal, edges)
        return self._arrivals(edges, _seeds("start", start, edges), goal)

    def spread(self, graph: Graph, start: Vertices, hops: int) -> Tensor:
        """The least cost of reaching each vertex in at most so many hops, ``(capacity,)``."""
        edges = _edges(graph)
        if hops < 0:
            raise ValueError(f"hops must not be negative, not {hops}")
        return self._spread(edges, _seeds("start", start, edges), hops)

    # The searches proper, on checked arguments.

    def _cheapest(self, edges: Edges, start: Seeds, goal: Seeds) -> list[int] | None:
        return _arrivals.cheapest(edges, start, goal)

    def _arrivals(self, edges: Edges, start: Seeds, goal: Seeds | None) -> Tensor:
        return _arrivals.arrivals(edges, start, goal)

    def _spread(self, edges: Edges, start: Seeds, hops: int) -> Tensor:
        return _arrivals.advance(edges, _arrivals.ignite(edges, start), hops)

    def _steps(
        self, edges: Edges, start: Seeds, goal: Seeds, generator: torch.Generator | None
    ) -> Iterator[int]:
        if _uniform(edges):
            return midpoint_path(edges, start, goal, generator)
        if generator is not None:
            raise ValueError("generator breaks ties between hop counts, so all edges must cost the same")
        return iter(self._cheapest(edges, start, goal) or ())

    def _hops(self, edges: Edges, starts: Tensor) -> Tensor:
        bundle = Bundle(edges)
        parts = [bundle.hops(group) for group in starts.split(_group(edges))]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _batch(self, edges: Edges, starts: Tensor, goals: Tensor) -> list[list[int] | None]:
        if not len(starts):
            return []
        uniform = _uniform(edges)
        bundle, paths = Bundle(reverse(unit_edges(edges) if uniform else edges)), []
        for sources, sinks in zip(starts.split(_group(edges)), goals.split(_group(edges)), strict=True):
            times = bundle.hops(sinks) if uniform else bundle.arrivals(sinks)
            costs, firsts = times.masked_fill(~sources, math.inf).min(1)
            traced = bundle.trace(times, firsts)
            lasts = torch.tensor([path[-1:] for path in traced]).to(firsts.device)
            arrived = sinks.gather(1, lasts).view(-1).tolist()
            for query, (path, cost) in enumerate(zip(traced, costs.tolist(), strict=True)):
                if cost < math.inf and not arrived[query]:  # the trace stopped at an edge of no cost
                    paths.append(self._cheapest(edges, sources[query], sinks[query]))
                else:
                    paths.append(path if cost < math.inf else None)
        return paths


def _uniform(edges: Edges) -> bool:
    """Whether the path of fewest hops over these open edges is also the cheapest."""
    return bool((edges.cost == edges.cost[:1]).all())


def _group(edges: Edges) -> int:
    return max(64, _WORKSPACE // max(len(edges.src), edges.size))


def _edges(graph: Graph) -> Edges:
    edges = graph if isinstance(graph, Edges) else graph.edges()
    if edges.cost.numel() and not edges.cost.min().item() >= 0:
        raise ValueError("graph has an edge whose cost is negative or NaN")
    return edges


def _seeds(name: str, vertices: Vertices, edges: Edges) -> Seeds:
    """One checked vertex, or one mask."""
    if isinstance(vertices, Tensor) and vertices.dtype == torch.bool:
        if vertices.shape == (edges.size,):
            return vertices.to(edges.src.device)
    elif len(listed := vertex_list(name, vertices, edges.size)) == 1:
        return listed[0]
    raise ValueError(f"{name} must be one vertex, or a boolean mask of shape ({edges.size},)")


def _masks(name: str, vertices: Indices, edges: Edges) -> Tensor:
    """Vertices of shape ``(...)`` as masks of shape ``(..., size)``; masks as they are."""
    vertices = torch.as_tensor(vertices)
    if vertices.dtype == torch.bool:
        if vertices.shape[-1:] != (edges.size,):
            raise ValueError(f"{name} must be vertices, or boolean masks of shape (..., {edges.size})")
        return vertices.to(edges.src.device)
    vertex_list(name, vertices, edges.size)
    masks = torch.zeros(*vertices.shape, edges.size, dtype=torch.bool, device=edges.src.device)
    return masks.scatter_(-1, vertices.to(edges.src).unsqueeze(-1), True)
