"""Graph working memory: a directed graph as a sum of binds of one-hot vertices."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ._base import Store
from ._checks import Indices, check_count, check_width, vertex_list
from ._ops import tensor_like


class Edges(NamedTuple):
    """Edges as a pathfinder takes them, in ``(E,)`` tensors. An infinite cost shuts an edge."""

    src: Tensor
    dst: Tensor
    cost: Tensor
    size: int  # the number of vertices


class GraphMemory(Store):
    """``G = Σ bind(one_hot(src), one_hot(dst))``, stored as one slot for each non-zero entry.

    An edge keeps its slot until it is unlinked, so a caller can keep data of its own by slot. Memory
    grows with the edges, not with the capacity. Methods take ``src`` and ``dst`` as equally many
    vertices, or one vertex for all of the other's.

    Example:
        >>> graph = GraphMemory(capacity=3)
        >>> graph.link(0, [1, 2])
        tensor([0, 1])
        >>> graph.inhibit(0, 2)
        >>> graph(torch.tensor([1.0, 0.0, 0.0]))
        tensor([0., 1., 0.])
    """

    _growing: ClassVar[dict[str, float]] = {"src": 0, "dst": 0, "cost": math.inf, "inhibited": False}
    src: Tensor
    dst: Tensor
    cost: Tensor  # infinite in an empty slot
    inhibited: Tensor

    def __init__(self, capacity: int) -> None:
        super().__init__()
        check_count("capacity", capacity)
        self.capacity = capacity
        self.register_buffer("src", torch.zeros(0, dtype=torch.long))
        self.register_buffer("dst", torch.zeros(0, dtype=torch.long))
        self.register_buffer("cost", torch.zeros(0))
        self.register_buffer("inhibited", torch.zeros(0, dtype=torch.bool))
        self._index()

    def _index(self) -> None:
        """Rebuild the look-up from an edge's ends to its slot."""
        self._out: defaultdict[int, dict[int, int]] = defaultdict(dict)
        self._in: defaultdict[int, dict[int, int]] = defaultdict(dict)
        self._free: list[int] = []
        rows = zip(self.src.tolist(), self.dst.tolist(), self.cost.tolist(), strict=True)
        for slot, (src, dst, cost) in enumerate(rows):
            if cost == math.inf:
                self._free.append(slot)
            else:
                self._out[src][dst] = self._in[dst][src] = slot

    def _misfit(self, saved: dict[str, Tensor]) -> str | None:
        if len({len(column) for column in saved.values()}) > 1:
            return "src, dst, cost and inhibited differ in length"
        ends = torch.cat([saved["src"], saved["dst"]])
        if ((ends < 0) | (ends >= self.capacity)).any():
            return f"the saved graph has vertices beyond the capacity of {self.capacity}"
        return None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._index()

    def _pairs(self, src: Indices, dst: Indices) -> list[tuple[int, int]]:
        tails, heads = vertex_list("src", src, self.capacity), vertex_list("dst", dst, self.capacity)
        if len(tails) == 1:
            tails = tails * len(heads)
        elif len(heads) == 1:
            heads = heads * len(tails)
        elif len(tails) != len(heads):
            raise ValueError(f"src and dst must be equally long, not {len(tails)} and {len(heads)}")
        return list(zip(tails, heads, strict=True))

    def _gate(self, src: Indices, dst: Indices, shut: bool) -> None:
        slots = [self._out[tail][head] for tail, head in self._pairs(src, dst) if head in self._out[tail]]
        if slots:
            self._put(slots, inhibited=[shut] * len(slots))

    @property
    def n_edges(self) -> int:
        """How many edges there are, inhibited ones included."""
        return len(self.cost) - len(self._free)

    def slot(self, src: int, dst: int) -> int | None:
        """The slot of one edge, or None if there is no such edge."""
        return self._out[src].get(dst)

    def successors(self, vertex: int) -> Mapping[int, int]:
        """The head of each edge that leaves a vertex, with that edge's slot."""
        return dict(sorted(self._out[vertex].items()))

    def predecessors(self, vertex: int) -> Mapping[int, int]:
        """The tail of each edge that enters a vertex, with that edge's slot."""
        return dict(sorted(self._in[vertex].items()))

    def link(
        self, src: Indices, dst: Indices, cost: Tensor | Sequence[float] | float | None = None
    ) -> Tensor:
        """Add edges, at a cost of 1 unless told, and return their slots.

        Linking an edge again changes at most its cost.
        """
        pairs, out = self._pairs(src, dst), self._out
        costs = None if cost is None else self._costs(cost, len(pairs))
        fresh = [(tail, head) for tail, head in dict.fromkeys(pairs) if head not in out[tail]]
        if len(fresh) > len(self._free):
            held = len(self.cost)
            self._reserve(list(self._growing), self.n_edges + len(fresh))
            self._free += range(held, len(self.cost))
        new = [heapq.heappop(self._free) for _ in fresh]
        for (tail, head), slot in zip(fresh, new, strict=True):
            out[tail][head] = self._in[head][tail] = slot
        if fresh:
            tails, heads = zip(*fresh, strict=True)
            self._put(new, src=tails, dst=heads, cost=[1.0] * len(new))
        slots = [out[tail][head] for tail, head in pairs]
        if costs:
            latest = dict(zip(slots, costs, strict=True))
            self._put(list(latest), cost=list(latest.values()))
        return tensor_like(slots, self.src)

    def _costs(self, cost: Tensor | Sequence[float] | float, count: int) -> list[float]:
        if isinstance(cost, int | float):
            costs = [cost]
        else:
            costs = torch.as_tensor(cost, dtype=torch.float64).flatten().tolist()
        if len(costs) not in (1, count):
            raise ValueError(f"cost must be one number, or one for each of {count} edges, not {len(costs)}")
        largest = torch.finfo(self.cost.dtype).max
        if not all(0 <= each <= largest for each in costs):
            raise ValueError("cost must be finite and not negative")
        return costs if len(costs) == count else costs * count

    def _put(self, slots: list[int], **columns: Sequence[float]) -> None:
        """Write values by slot. For one slot, indexing is quicker than building tensors."""
        rows = None if len(slots) == 1 else tensor_like(slots, self.src)
        for name, values in columns.items():
            column = getattr(self, name)
            if rows is None:
                column[slots[0]].fill_(values[0])
            else:
                column[rows] = tensor_like(values, column)

    def unlink(self, src: Indices, dst: Indices) -> None:
        """Remove edges. Those that do not exist are passed over."""
        slots = []
        for tail, head in self._pairs(src, dst):
            if head in self._out[tail]:
                del self._in[head][tail]
                slots.append(self._out[tail].pop(head))
                heapq.heappush(self._free, slots[-1])
        if slots:
            self._put(slots, **{name: [blank] * len(slots) for name, blank in self._growing.items()})

    def inhibit(self, src: Indices, dst: Indices) -> None:
        """Stop edges from carrying activity, without forgetting them."""
        self._gate(src, dst, True)

    def release(self, src: Indices, dst: Indices) -> None:
        """Undo :meth:`inhibit`."""
        self._gate(src, dst, False)

    def edges(self) -> Edges:
        """Every slot, with the empty and the inhibited ones shut. ``cost`` is a copy, the ends are not."""
        return Edges(self.src, self.dst, self.cost.masked_fill(self.inhibited, math.inf), self.capacity)

    def forward(self, activity: Tensor) -> Tensor:
        """One hop, ``G @ activity``, for ``(..., capacity)`` real or complex activity. Costs play no part."""
        check_width("activity", activity, self.capacity)
        src, dst, cost, _ = self.edges()
        if activity.requires_grad:  # the graph may be edited before the backward pass
            src, dst = src.clone(), dst.clone()
        sent = activity.index_select(-1, src).masked_fill(cost == math.inf, 0)
        return torch.zeros_like(activity).index_add(-1, dst, sent)

    def extra_repr(self) -> str:
        return f"capacity={self.capacity}, n_edges={self.n_edges}"
