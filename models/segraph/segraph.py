"""The segraph: place fields for vertices, a graph memory for edges, and what happened on each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from hebbgraph import BandCells, ExactFields, GraphMemory, PlaceFields
from hebbgraph._base import Store
from hebbgraph.graph import Edges

from ..body.frame import Body
from ..body.vectors import Point
from ..config import ARMSConfig
from .bumps import Bumps
from .export import arrays, node_link

SMALLEST, LARGEST = 1 / 8, 6.0  # the radii, in units, that the band cells serve
HORIZON = 12.0  # in units
MANY_EDGES = 4000  # from here on, picking out the nearby edges saves more than it costs

_PER_VERTEX = dict.fromkeys(("visits", "transits", "last_seen", "promise", "reward", "dwell", "prize"), 0.0)
_PER_EDGE = dict.fromkeys(("successes", "failures", "trust", "snubs", "toll", "delicate"), 0.0)


class Segraph(Store):
    """A directed graph whose vertices segment the state space, in the body's frame.

    Vertex buffers are indexed by vertex, and edge buffers by the graph memory's slots.
    """

    _growing: ClassVar[dict[str, float]] = _PER_VERTEX | _PER_EDGE
    visits: Tensor
    transits: Tensor  # times left again by a successful move
    last_seen: Tensor  # the step of the last visit
    promise: Tensor  # the widest unexplored gap within a probe's reach
    reward: Tensor  # earned in the field
    dwell: Tensor  # steps spent in the field
    prize: Tensor  # the worth of ending an episode here; 0 for an ordinary vertex
    successes: Tensor
    failures: Tensor
    trust: Tensor  # the chance of success, weighted toward recent attempts
    snubs: Tensor  # pathing failures with this edge as the goal (n_ε)
    toll: Tensor  # the reward lost in crossing
    delicate: Tensor  # 1 if it fails unless begun from the very centre

    def __init__(self, dim: int, config: ARMSConfig, seed: int) -> None:
        super().__init__()
        self.dim, self.capacity = dim, config.max_vertices
        # The activation down to which a field is worth trying; probes leave the wider fields.
        self.fringe = 0.2 if config.search == "frontier" else 0.1
        self.fields: PlaceFields | ExactFields
        if config.fields == "hark":
            n_cells = config.n_cells or min(1024 << max(dim - 2, 0), 4096)
            self.fields = PlaceFields(BandCells(dim, n_cells, (SMALLEST, LARGEST), seed), self.capacity)
        else:
            self.fields = ExactFields(dim, self.capacity)
        self.graph = GraphMemory(self.capacity)
        self.bumps = Bumps(dim, 8 * dim * max(self.capacity, 1000))
        self.body: Body | None = None
        for name in self._growing:
            self.register_buffer(name, torch.zeros(0))

    @property
    def device(self) -> torch.device:
        return self.visits.device

    @property
    def n_vertices(self) -> int:
        return int(self.fields.radii.count_nonzero())

    @property
    def n_edges(self) -> int:
        return self.graph.n_edges

    def arrays(self) -> dict[str, np.ndarray]:
        """Copies of the centres, radii, edges and counts, in the world's own coordinates."""
        return arrays(self)

    def node_link(self) -> dict[str, Any]:
        """The same as JSON-ready data, which ``networkx.node_link_graph`` opens."""
        return node_link(self)

    def reading(self) -> AbstractContextManager:
        """A context in which small operations cost less. Not every device's tensors can be viewed in it."""
        return torch.inference_mode() if self.visits.is_cpu else nullcontext()

    def tensor(self, values: Sequence) -> Tensor:
        """Points or lengths as a tensor beside the fields'."""
        return torch.tensor(values, dtype=torch.float64).to(self.fields.centres)

    def rows(self, indices: Sequence[int]) -> Tensor:
        """Vertices or slots as an index tensor."""
        return torch.tensor(indices, dtype=torch.long).to(self.device)

    def centre(self, vertex: int) -> Point:
        return self.fields.centres[vertex].tolist()

    def radius(self, vertex: int) -> float:
        return self.fields.radii[vertex].item()

    def edges(self) -> Edges:
        """The open edges, over only as many vertices as have been allotted."""
        src, dst, cost, _ = self.graph.edges()
        return Edges(src, dst, cost, len(self.visits))

    def around(self, vertex: int, edges: Edges) -> Edges:
        """Enough of some edges for every route of a cost under ``HORIZON`` from a vertex.

        A hop of a wave costs time for each edge, so in a large segraph local waves run on these.
        """
        if len(edges.src) < MANY_EDGES:
            return edges
        offsets = self.fields.centres - self.fields.centres[vertex]
        inside = offsets.square_().mv(offsets.new_ones(self.dim)) < HORIZON**2
        slots = inside.index_select(0, edges.src).nonzero().view(-1)
        src, dst, cost = (column.index_select(0, slots) for column in edges[:3])
        return Edges(src, dst, cost, edges.size)

    def active(self, point: Point, floor: float | None = None) -> dict[int, float]:
        """The vertices whose fields fire at a point, with their activations."""
        floor = floor or self.fringe
        rows, activations = self.fields.near(self.tensor([point]), math.sqrt(-math.log(floor)) + 0.25)
        return {row: a for row, a in zip(rows.tolist(), activations[0].tolist(), strict=True) if a >= floor}

    def add(self, centre: Point, radius: float) -> int:
        """A new, unvisited vertex. Its radius is held to the range that the band cells serve."""
        return self.add_all([centre], [radius])[0]

    def add_all(self, centres: list[Point], radii: list[float]) -> list[int]:
        """Several new vertices at once, in the lowest free rows."""
        held = len(self.fields.radii)
        free = (self.fields.radii == 0).nonzero().view(-1).tolist()
        vertices = [*free, *range(held, held + len(centres))][: len(centres)]
        self.fields.place(vertices, self.tensor(centres), self.tensor(radii).clamp(SMALLEST, LARGEST))
        self._match(_PER_VERTEX, len(self.fields.radii))
        return vertices

    def remove(self, *vertices: int) -> None:
        """Delete vertices with their fields, their edges and their counts."""
        edges: dict[int, tuple[int, int]] = {}
        for vertex in vertices:
            edges |= {slot: (vertex, head) for head, slot in self.graph.successors(vertex).items()}
            edges |= {slot: (tail, vertex) for tail, slot in self.graph.predecessors(vertex).items()}
            self.bumps.forget(vertex)
        self._blank(_PER_EDGE, list(edges))
        self._blank(_PER_VERTEX, list(vertices))
        self.graph.unlink([tail for tail, _ in edges.values()], [head for _, head in edges.values()])
        self.fields.remove(list(vertices))

    def link(self, tails: list[int], heads: list[int]) -> Tensor:
        """Add any of these edges that are missing, and return the slots of all."""
        slots = self.graph.link(tails, heads)
        self._match(_PER_EDGE, len(self.graph.cost))
        return slots

    def slot(self, tail: int, head: int) -> int:
        """The slot of an edge, which is added if it is missing."""
        slot = self.graph.slot(tail, head)
        return int(self.link([tail], [head])) if slot is None else slot

    def visit(self, vertex: int, step: int) -> int:
        """Count a visit, and return how many there have been."""
        visits = int(self.visits[vertex].item()) + 1
        self.visits[vertex], self.last_seen[vertex] = visits, step
        return visits

    def record(self, tail: int, head: int, success: bool) -> int:
        """Count an attempt on an edge, and return its slot."""
        slot = self.slot(tail, head)
        (self.successes if success else self.failures)[slot].add_(1)
        if success:
            self.transits[tail].add_(1)
        return slot

    def reliability(self) -> Tensor:
        """Each slot's chance of being crossed (r̃). The pseudo-counts keep an untried edge usable."""
        return (self.successes + 1) / (self.successes + self.failures + 2)

    def measure(self) -> Tensor:
        """Each slot's size: the product of its two fields' volumes, in those of a unit field."""
        volumes = self.fields.radii.to(self.successes) ** self.dim
        return volumes.index_select(0, self.graph.src) * volumes.index_select(0, self.graph.dst)

    def _match(self, names: dict[str, float], rows: int) -> None:
        self._reserve(list(names), rows, limit=rows)

    def _blank(self, names: dict[str, float], rows: list[int]) -> None:
        index = self.rows(rows)
        for name, blank in names.items():
            getattr(self, name).index_fill_(0, index, blank)


class _Shortcut:
    """Reads a buffer or child directly, which ``nn.Module`` does only after a slow failed look-up."""

    def __init__(self, table: str, name: str) -> None:
        self.table, self.name = table, name

    def __get__(self, module: nn.Module | None, owner: type) -> Any:
        try:
            return module.__dict__[self.table][self.name]
        except KeyError:
            raise AttributeError(self.name) from None


for _table, _names in (("_buffers", Segraph._growing), ("_modules", ("fields", "graph", "bumps"))):
    for _name in _names:
        setattr(Segraph, _name, _Shortcut(_table, _name))
