"""Place fields: one-hot vertices bound to the keys of their centres."""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor

from ._base import Indices, Store, check_count, check_finite, check_width, vertex_list
from .band_cells import BandCells

RIM = math.exp(-1)  # the activation one radius from a field's centre
GATE = 3.0  # in radii; beyond it the Gaussian is under 1.3e-4 and a row holds only cross-talk


class _Fields(Store):
    """Where each vertex's field lies. A radius of 0 marks a vertex with no field."""

    growing: ClassVar[dict[str, float]] = {"centres": 0.0, "radii": 0.0}
    centres: Tensor
    radii: Tensor

    def __init__(self, dim: int, capacity: int) -> None:
        super().__init__()
        check_count("capacity", capacity)
        self.dim, self.capacity = dim, capacity
        self.register_buffer("centres", torch.zeros(0, dim, dtype=torch.float64))
        self.register_buffer("radii", torch.zeros(0, dtype=torch.float64))

    def _write(self, rows: Tensor, centres: Tensor, radii: Tensor) -> None:
        self.centres[rows], self.radii[rows] = centres, radii

    def _read(self, rows: Tensor, points: Tensor) -> Tensor:
        raise NotImplementedError

    def place(self, vertices: Indices, centres: Tensor, radii: Tensor | float) -> None:
        """Give each vertex a field, in place of any that it had.

        Shapes:
            vertices: ``(V,)``; centres: ``(V, dim)``; radii: ``(V,)`` or one number.
        """
        listed = vertex_list("vertices", vertices, self.capacity)
        check_width("centres", centres, self.dim)
        check_finite("centres", centres)
        if listed:
            self._reserve(list(self.growing), max(listed) + 1, self.capacity)
            radii = torch.as_tensor(radii).to(self.radii).expand(len(listed))
            rows = torch.tensor(listed).to(self.radii.device)
            self._write(rows, centres.reshape(-1, self.dim).to(self.centres), radii)

    def remove(self, vertices: Indices) -> None:
        """Take the vertices' fields away, leaving no trace."""
        rows = [row for row in vertex_list("vertices", vertices, self.capacity) if row < len(self.radii)]
        for name in self.growing:
            getattr(self, name)[rows] = 0

    def _distances(self, points: Tensor) -> Tensor:
        return torch.cdist(points.to(self.centres), self.centres, compute_mode="donot_use_mm_for_euclid_dist")

    def forward(self, points: Tensor) -> Tensor:
        """Every vertex's activation: ``(..., dim) -> (..., capacity)``."""
        check_width("points", points, self.dim)
        flat = points.reshape(-1, self.dim)
        rows, held = self.near(flat)
        return (
            held.new_zeros(len(flat), self.capacity)
            .index_copy(1, rows, held)
            .view(*points.shape[:-1], self.capacity)
        )

    def contains(self, points: Tensor) -> Tensor:
        """Which fields hold each point: where the activation is at least 1/e."""
        return self(points) >= RIM

    def near(self, points: Tensor, within: float = GATE) -> tuple[Tensor, Tensor]:
        """Read only the vertices that lie ``within`` so many radii of some point.

        Shapes:
            points: ``(P, dim)``; result: vertices ``(K,)`` and their activations ``(P, K)``.
        """
        close = self._distances(points) < within * self.radii
        rows = close.any(0).nonzero().squeeze(1)
        return rows, self._read(rows, points) * close.index_select(1, rows)


class PlaceFields(_Fields):
    """The matrix P: row v is the key of v's centre, weighted by the gain for v's radius."""

    growing: ClassVar[dict[str, float]] = {**_Fields.growing, "weight": 0.0}
    weight: Tensor

    def __init__(self, cells: BandCells, capacity: int) -> None:
        super().__init__(cells.dim, capacity)
        self.cells = cells
        self.register_buffer("weight", cells.frequencies.new_zeros(0, cells.n_cells))

    def _write(self, rows: Tensor, centres: Tensor, radii: Tensor) -> None:
        self.weight[rows] = 2 * self.cells.gain(radii) * self.cells.features(centres)
        super()._write(rows, centres, radii)

    def _read(self, rows: Tensor, points: Tensor) -> Tensor:
        return self.cells.features(points) @ self.weight.index_select(0, rows).T


class ExactFields(_Fields):
    """Closed-form Gaussian fields behind the interface of :class:`PlaceFields`."""

    def _read(self, rows: Tensor, points: Tensor) -> Tensor:
        offsets = points.unsqueeze(1) - self.centres.index_select(0, rows)
        return (-offsets.square().sum(-1) / self.radii.index_select(0, rows).square().clamp(min=1e-300)).exp()
