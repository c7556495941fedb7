"""Graph working memory: a directed graph as a sum of binds of one-hot vertices."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ._base import Indices, Store, check_count, check_width, vertex_list


class Edges(NamedTuple):
    """Edges as a pathfinder takes them. An infinite cost shuts an edge."""

    src: Tensor
    dst: Tensor
    cost: Tensor
    size: int  # the number of vertices


class GraphMemory(Store):
    """``G = Σ bind(one_hot(src), one_hot(dst))``, stored as one slot for each non-zero entry.

    An edge keeps its slot until it is unlinked, so a caller can keep data of its own by slot.
    """

    growing: ClassVar[dict[str, float]] = {"src": 0, "dst": 0, "cost": math.inf, "inhibited": False}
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

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._index()

    def _pairs(self, src: Indices, dst: Indices) -> list[tuple[int, int]]:
        tails, heads = vertex_list("src", src, self.capacity), vertex_list("dst", dst, self.capacity)
        if len(tails) != len(heads):
            raise ValueError(f"src and dst must be equally long, not {len(tails)} and {len(heads)}")
        return list(zip(tails, heads, strict=True))

    def _slots(self, src: Indices, dst: Indices) -> list[int]:
        return [self._out[tail][head] for tail, head in self._pairs(src, dst) if head in self._out[tail]]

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
        pairs = self._pairs(src, dst)
        if cost is not None:
            cost = torch.as_tensor(cost).to(self.cost)
            if not ((cost >= 0) & (cost < math.inf)).all():
                raise ValueError("cost must be finite and not negative")
        fresh = [(tail, head) for tail, head in dict.fromkeys(pairs) if head not in self._out[tail]]
        held = len(self.cost)
        self._reserve(list(self.growing), self.n_edges + len(fresh))
        self._free += range(held, len(self.cost))
        for tail, head in fresh:
            self._out[tail][head] = self._in[head][tail] = heapq.heappop(self._free)
        device = self.src.device
        if fresh:
            rows = torch.tensor([(self._out[tail][head], tail, head) for tail, head in fresh]).to(device)
            new, tails, heads = rows.unbind(1)
            self.src[new], self.dst[new], self.cost[new] = tails, heads, 1.0
        slots = torch.tensor([self._out[tail][head] for tail, head in pairs], dtype=torch.long).to(device)
        if cost is not None:
            self.cost[slots] = cost
        return slots

    def unlink(self, src: Indices, dst: Indices) -> None:
        """Remove edges. Those that do not exist are passed over."""
        slots = []
        for tail, head in self._pairs(src, dst):
            if head in self._out[tail]:
                del self._in[head][tail]
                slots.append(self._out[tail].pop(head))
                heapq.heappush(self._free, slots[-1])
        for name, blank in self.growing.items():
            getattr(self, name)[slots] = blank

    def inhibit(self, src: Indices, dst: Indices) -> None:
        """Stop edges from carrying activity, without forgetting them."""
        self.inhibited[self._slots(src, dst)] = True

    def release(self, src: Indices, dst: Indices) -> None:
        """Undo :meth:`inhibit`."""
        self.inhibited[self._slots(src, dst)] = False

    def edges(self) -> Edges:
        """Every slot, with the empty and the inhibited ones shut."""
        return Edges(self.src, self.dst, self.cost.masked_fill(self.inhibited, math.inf), self.capacity)

    def forward(self, activity: Tensor) -> Tensor:
        """One hop, ``G @ activity``, for ``(..., capacity)`` real or complex activity."""
        check_width("activity", activity, self.capacity)
        carrying = self.edges().cost.isfinite()
        sent = activity.index_select(-1, self.src[carrying])
        return torch.zeros_like(activity).index_add(-1, self.dst[carrying], sent)
