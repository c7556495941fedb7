"""Where probes were stopped: all that the agent knows of walls."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from hebbgraph._base import Store


class Bumps(Store):
    """Each row holds a stopping point, the direction of travel, and the vertex that the probe left.

    Past ``capacity`` the oldest rows are overwritten.
    """

    _growing: ClassVar[dict[str, float]] = {"rays": 0.0, "owner": -1}
    _precise = ("rays",)
    rays: Tensor  # (n, 2, dim)
    owner: Tensor  # -1 in an empty row
    written: Tensor

    def __init__(self, dim: int, capacity: int) -> None:
        super().__init__()
        self.capacity = capacity
        self.register_buffer("rays", torch.zeros(0, 2, dim, dtype=torch.float64))
        self.register_buffer("owner", torch.zeros(0, dtype=torch.long))
        self.register_buffer("written", torch.zeros((), dtype=torch.long))

    def add(self, vertex: int, ray: Tensor) -> None:
        row = int(self.written) % self.capacity
        self._reserve(list(self._growing), row + 1, self.capacity)
        self.rays[row], self.owner[row] = ray, vertex
        self.written += 1

    def forget(self, vertex: int | None = None) -> None:
        """Drop one vertex's bumps, or all of them."""
        self.owner.masked_fill_(self.owner >= 0 if vertex is None else self.owner == vertex, -1)

    def of(self, vertices: Tensor) -> Tensor:
        """The rows that belong to a mask of vertices."""
        return torch.cat([vertices, vertices.new_zeros(1)]).take(self.owner).nonzero().view(-1)
