"""Cost-to-go between any two vertices, from waves that were sent when the agent was frozen.

With up to ``EXACT`` vertices there is a wave from each, and routes are the cheapest. A larger segraph is
cut into cells, each of the vertices nearest to one *hub*. A route heads for the hub of the goal's cell
until it enters that cell. One wave inside the cells serves the r-th vertex of every cell at once. So the
tables hold ``V · (hubs + vertices in the largest cell)`` numbers: about 60 MB for 20,000 vertices.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from hebbgraph import Edges, WavePathfinder

EXACT = 768  # vertices up to which every pair has its own entry; more take longer to freeze
HUBS = 512  # in a larger segraph; as many again may go to islands that none of these is on


class Atlas(nn.Module):
    """``atlas(vertices, goals)`` is the cost from each vertex to its goal, for tensors that broadcast."""

    far: Tensor  # (hubs, V) from each vertex to each hub
    near: Tensor | None  # (ranks, V) from each vertex to the vertex of each rank in its own cell
    cell: Tensor  # (V,)
    rank: Tensor
    outward: Tensor  # (V,) from its cell's hub to each vertex

    def __init__(self, edges: Edges, waves: WavePathfinder) -> None:
        super().__init__()
        size = edges.size
        every = torch.arange(size, device=edges.src.device)

        def send(over: Edges, rows: Tensor, sources: Tensor, count: int) -> Tensor:
            times = edges.cost.new_full((count, size), math.inf)
            times[rows, sources] = 0.0
            return waves.cost_to_go(over, times)

        hubs = every if size <= EXACT else every[:HUBS] * size // HUBS
        far = send(edges, every[: len(hubs)], hubs, len(hubs))
        if size <= EXACT:
            self.register_buffer("far", far)
            self.register_buffer("near", None)
            return
        if len(islands := every[far.amin(0) == math.inf]):
            islands = islands[:: math.ceil(len(islands) / HUBS)]
            far = torch.cat([far, send(edges, every[: len(islands)], islands, len(islands))])
            hubs = torch.cat([hubs, islands])
        nearest, cell = far.min(0)
        # A vertex that leads to no hub, as a prize does, joins the cell of one that leads to it.
        entering = (
            (edges.cost < math.inf) & (nearest[edges.src] < math.inf) & (nearest[edges.dst] == math.inf)
        )
        cell.scatter_reduce_(0, edges.dst[entering], cell[edges.src[entering]], "amax", include_self=False)
        ordered, order = cell.sort(stable=True)
        rank = torch.empty_like(cell).scatter_(0, order, every - torch.searchsorted(ordered, ordered))
        rank.clamp_(max=8 * size // HUBS + EXACT // 8)  # a bound, should very many islands fall into one cell
        inside = edges._replace(cost=edges.cost.where(cell[edges.src] == cell[edges.dst], math.inf))
        near = send(inside, rank, every, int(rank.max()) + 1)
        tables = {"far": far, "near": near, "cell": cell, "rank": rank, "outward": near[rank, hubs[cell]]}
        for name, table in tables.items():
            self.register_buffer(name, table)

    def forward(self, vertices: Tensor, goals: Tensor) -> Tensor:
        if self.near is None:
            return self.far[goals, vertices]
        cells = self.cell[goals]
        inside = self.near[self.rank[goals], vertices].where(self.cell[vertices] == cells, math.inf)
        return inside.minimum(self.far[cells, vertices] + self.outward[goals])
