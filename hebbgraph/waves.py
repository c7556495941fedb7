"""Pathfinding by waves of activity over a graph memory."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from torch import Tensor, nn

from .graph import Edges, GraphMemory

Graph = GraphMemory | Edges
Vertices = Tensor | int


def _edges(graph: Graph) -> Edges:
    return graph if isinstance(graph, Edges) else graph.edges()


def _open(edges: Edges) -> Edges:
    kept = (edges.cost < math.inf).nonzero().squeeze(1)
    return Edges(*(column.index_select(0, kept) for column in edges[:3]), edges.size)


def _mask(name: str, vertices: Vertices, edges: Edges) -> Tensor:
    if isinstance(vertices, Tensor) and vertices.dtype == torch.bool:
        if vertices.shape != (edges.size,):
            raise ValueError(f"{name} must be a vertex or a mask of shape ({edges.size},)")
        return vertices
    if not 0 <= int(vertices) < edges.size:
        raise ValueError(f"{name} must be a vertex from 0 to {edges.size - 1}, not {int(vertices)}")
    mask = torch.zeros(edges.size, dtype=torch.bool, device=edges.src.device)
    mask[int(vertices)] = True
    return mask


def _hop(reached: Tensor, src: Tensor, dst: Tensor) -> Tensor:
    """``(G + I) @ reached``, binarised. Keeping what was reached is what lets cycles end."""
    return reached.scatter_add(0, dst, reached.index_select(0, src)).sign_()


def _midpoints(edges: Edges, forward: list[Tensor], goal: Tensor) -> tuple[Tensor, int] | None:
    """Where a wave from the start meets one from the goal, and the hops between start and goal.

    ``forward`` holds the start's wave after each hop so far, and is extended in place.
    """
    backward, hops, sizes = goal, 0, None
    while True:
        depth = (hops + 1) // 2
        if depth == len(forward):
            forward.append(_hop(forward[-1], edges.src, edges.dst))
        if forward[depth].dot(backward).item():
            return forward[depth] * backward, hops
        hops += 1
        if hops % 2 == 0:
            backward = _hop(backward, edges.dst, edges.src)
        if hops % 8 == 0:
            before, sizes = sizes, (forward[depth].sum().item(), backward.sum().item())
            if before and (before[0] == sizes[0] or before[1] == sizes[1]):
                return None


def _pick(vertices: Tensor, generator: torch.Generator | None) -> int:
    listed = vertices.nonzero().squeeze(1).tolist()
    return listed[0 if generator is None else int(torch.randint(len(listed), (), generator=generator))]


class WavePathfinder(nn.Module):
    """Shortest paths by waves. Starts and goals are vertices, or boolean masks for sets of them."""

    def forward(self, graph: Graph, start: Vertices, goal: Vertices) -> Tensor | None:
        """The cheapest path, from start to goal inclusive, or None if there is none."""
        edges = _edges(graph)
        path = self.cheapest(edges, start, goal)
        return None if path is None else torch.tensor(path).to(edges.src.device)

    def steps(
        self, graph: Graph, start: Vertices, goal: Vertices, generator: torch.Generator | None = None
    ) -> Iterator[int]:
        """A path of fewest hops, lazily, by recursive midpoints; nothing if there is no path.

        A ``generator`` breaks ties at random, as in the paper; without one the lowest vertex wins.
        """
        edges = _open(_edges(graph))
        forward, goals = [_mask("start", start, edges).float()], [_mask("goal", goal, edges).float()]
        started = False
        while goals and (met := _midpoints(edges, forward, goals[-1])) is not None:
            middle, hops = met
            if hops > 1:
                goals.append(middle)
                continue
            vertex = _pick(middle, generator)
            reached = _mask("goal", vertex, edges).float()
            if hops and not started:
                yield _pick(_hop(reached, edges.dst, edges.src) * forward[0], generator)
            yield vertex
            forward, started = [reached], True
            goals.pop()

    def arrivals(self, graph: Graph, start: Vertices, goal: Vertices | None = None) -> Tensor:
        """When a wave that takes an edge's cost to cross it reaches each vertex; infinite if never.

        Given a ``goal``, the wave stops once the first arrival there is certain, and later
        arrivals elsewhere may be too high.
        """
        edges = _edges(graph)
        times = torch.where(_mask("start", start, edges), 0.0, math.inf).to(edges.cost.dtype)
        barred = None if goal is None else torch.where(_mask("goal", goal, edges), 0.0, math.inf)
        hops = 2
        while True:
            for _ in range(hops):
                before = times
                times = times.scatter_reduce(
                    0, edges.dst, times.index_select(0, edges.src) + edges.cost, "amin"
                )
            front = times.masked_fill(times == before, math.inf).min().item()
            if front >= (math.inf if barred is None else (times + barred).min().item()):
                return times
            hops = min(hops + 2, 8)

    def spread(self, graph: Graph, start: Vertices, hops: int) -> Tensor:
        """The least cost of reaching each vertex in at most so many hops."""
        edges = _edges(graph)
        times = torch.where(_mask("start", start, edges), 0.0, math.inf).to(edges.cost.dtype)
        for _ in range(hops):
            times.scatter_reduce_(0, edges.dst, times.index_select(0, edges.src).add_(edges.cost), "amin")
        return times

    def cheapest(self, graph: Graph, start: Vertices, goal: Vertices) -> list[int] | None:
        """The path of least cost, traced back through :meth:`arrivals`."""
        edges = _edges(graph)
        goal = _mask("goal", goal, edges)
        times = self.arrivals(edges, start, goal)
        first, vertex = times.masked_fill(~goal, math.inf).min(0)
        if first.item() == math.inf:
            return None
        early, late = times.index_select(0, edges.src), times.index_select(0, edges.dst)
        tight = ((early + edges.cost <= late) & (early < late) & (late <= first)).nonzero().squeeze(1)
        parent = dict(zip(edges.dst[tight].tolist(), edges.src[tight].tolist(), strict=True))
        path = [int(vertex)]
        while path[-1] in parent:
            path.append(parent[path[-1]])
        return path[::-1]


class ScipyPathfinder(WavePathfinder):
    """Dijkstra's algorithm from scipy behind the interface of :class:`WavePathfinder`, on the CPU."""

    def _search(self, edges: Edges, start: Vertices) -> tuple[np.ndarray, np.ndarray]:
        src, dst, cost = (column.cpu().numpy() for column in _open(edges)[:3])
        matrix = csr_array((cost.astype(float), (src, dst)), shape=(edges.size, edges.size))
        sources = _mask("start", start, edges).nonzero().squeeze(1).tolist()
        return dijkstra(matrix, indices=sources, min_only=True, return_predecessors=True)[:2]

    def steps(
        self, graph: Graph, start: Vertices, goal: Vertices, generator: torch.Generator | None = None
    ) -> Iterator[int]:
        edges = _open(_edges(graph))
        yield from self.cheapest(edges._replace(cost=torch.ones_like(edges.cost)), start, goal) or []

    def arrivals(self, graph: Graph, start: Vertices, goal: Vertices | None = None) -> Tensor:
        edges = _edges(graph)
        return torch.from_numpy(self._search(edges, start)[0]).to(edges.cost)

    def cheapest(self, graph: Graph, start: Vertices, goal: Vertices) -> list[int] | None:
        edges = _edges(graph)
        times, parents = self._search(edges, start)
        times = np.where(_mask("goal", goal, edges).cpu().numpy(), times, math.inf)
        path = [int(times.argmin())]
        while parents[path[-1]] >= 0:
            path.append(int(parents[path[-1]]))
        return None if times.min() == math.inf else path[::-1]
