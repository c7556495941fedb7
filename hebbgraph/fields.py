"""Place fields: one-hot vertices bound to the keys of their centres."""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor

from ._base import Store
from ._checks import Indices, check_count, check_finite, check_points, inspectable, vertex_list
from ._lobes import Lobes
from ._ops import in_chunks, matmul, tensor_like
from ._widths import ANY, Sigma, widths
from .band_cells import BandCells

RIM = math.exp(-1)  # the activation one radius from a field's centre
GATE = 3.0  # in radii; beyond it the Gaussian is under 1.3e-4 and a row holds only cross-talk


class _Fields(Store):
    """Fields of any shape, each a sum of Gaussian lobes.

    A field that was placed as one ball has its vertex's row in ``centres`` and ``radii``, where a
    radius of 0 marks no ball. Every other lobe is in ``lobes``. Subclasses say how a lobe responds.
    """

    _growing: ClassVar[dict[str, float]] = {"centres": 0.0, "radii": 0.0, "weight": 0.0}
    _precise = ("centres", "radii")
    centres: Tensor
    radii: Tensor
    weight: Tensor

    def __init__(self, dim: int, capacity: int, weight: Tensor, bounds: tuple[float, float]) -> None:
        super().__init__()
        check_count("dim", dim)
        check_count("capacity", capacity)
        self.dim, self.capacity, self._bounds = dim, capacity, bounds
        self.register_buffer("centres", weight.new_zeros(0, dim, dtype=torch.float64))
        self.register_buffer("radii", weight.new_zeros(0, dtype=torch.float64))
        self.register_buffer("weight", weight)
        self.lobes = Lobes(weight, dim, capacity)

    def _encode(self, centres: Tensor, radii: Tensor) -> Tensor:
        """The rows of ``weight`` for new lobes."""
        raise NotImplementedError

    def _respond(self, table: _Fields | Lobes, rows: Tensor, points: Tensor) -> Tensor:
        """The ``(P, K)`` activations of some rows of a table."""
        raise NotImplementedError

    def place(self, vertices: Indices, centres: Tensor, radii: Sigma) -> None:
        """Give each vertex a field, in place of any that it had. One named twice gets two lobes.

        No gradient passes through placing.

        Shapes:
            vertices: ``(V,)``; centres: ``(V, dim)``; radii: a number, ``(V,)``, or for unequal axes
            ``(V, dim)`` or a tuple.
        """
        listed, centres, radii, weight = self._prepare(vertices, centres, radii)
        if radii.shape[-1] > 1 or len(set(listed)) < len(listed):
            self.remove(listed)
            self.lobes.add(self._indices(listed), centres, radii, weight)
        elif listed:
            self._reserve(list(self._growing), max(listed) + 1, self.capacity)
            rows = slice(listed[0], listed[0] + 1) if len(listed) == 1 else self._indices(listed)
            self.centres[rows], self.radii[rows], self.weight[rows] = centres, radii.view(-1), weight
            self._remove_lobes(listed)

    def add(self, vertices: Indices, centres: Tensor, radii: Sigma) -> None:
        """Give each vertex one more lobe. Arguments are those of :meth:`place`."""
        listed, centres, radii, weight = self._prepare(vertices, centres, radii)
        self.lobes.add(self._indices(listed), centres, radii, weight)

    def remove(self, vertices: Indices) -> None:
        """Take the vertices' fields away. Rows are zeroed, not subtracted, so no trace is left."""
        listed, held = vertex_list("vertices", vertices, self.capacity), self.radii.shape[0]
        rows = self._indices([vertex for vertex in listed if vertex < held])
        for name in self._growing:
            getattr(self, name).index_fill_(0, rows, 0)
        self._remove_lobes(listed)

    def forward(self, points: Tensor) -> Tensor:
        """Every vertex's activation: ``(..., dim) -> (..., capacity)``."""
        check_points("points", points, self.dim)

        def activate(chunk: Tensor) -> Tensor:
            vertices, activations = self._gather(chunk, GATE)
            return activations.new_zeros(chunk.shape[0], self.capacity).index_add(1, vertices, activations)

        width = self.weight.shape[1] // 2 + self.radii.shape[0] + self.lobes.radii.numel()
        return in_chunks(activate, width, points.reshape(-1, self.dim)).view(
            *points.shape[:-1], self.capacity
        )

    def contains(self, points: Tensor) -> Tensor:
        """Which fields hold each point, ``(..., capacity)``: where the activation is at least 1/e."""
        check_points("points", points, self.dim)
        held = in_chunks(
            lambda chunk: self(chunk) >= RIM, self.capacity // 16, points.detach().reshape(-1, self.dim)
        )
        return held.view(*points.shape[:-1], self.capacity)

    def near(self, points: Tensor, within: float = GATE) -> tuple[Tensor, Tensor]:
        """The sparse form of :meth:`forward`: only the vertices ``within`` so many radii of some point.

        Shapes:
            points: ``(P, dim)``; result: vertices ``(K,)``, ascending, and their activations ``(P, K)``.
        """
        check_points("points", points, self.dim)
        if points.dim() != 2:
            raise ValueError(f"points must have shape (P, {self.dim}), not {tuple(points.shape)}")
        return self._gather(points, within)

    def extra_repr(self) -> str:
        return f"dim={self.dim}, capacity={self.capacity}"

    def _gather(self, points: Tensor, within: float) -> tuple[Tensor, Tensor]:
        """The vertices near some point, and their activations. Under compile, every lobe's vertex."""
        points, lobes = points.double(), self.lobes
        distances = torch.cdist(points.detach(), self.centres, compute_mode="donot_use_mm_for_euclid_dist")
        vertices, activations = self._gated(self, distances.sub_(self.radii, alpha=within) < 0, points)
        if not lobes.vertices.shape[0]:
            return vertices, activations
        rows, more = self._gated(lobes, lobes.close(points.detach(), within), points)
        vertices = torch.cat([vertices, lobes.vertices[rows].clamp(min=0)])
        activations = torch.cat([activations, more], 1)
        if not inspectable(points):
            return vertices, activations
        vertices, columns = vertices.unique(return_inverse=True)
        return vertices, activations.new_zeros(len(points), len(vertices)).index_add(1, columns, activations)

    def _gated(self, table: _Fields | Lobes, close: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        if not inspectable(points):
            rows = torch.arange(close.shape[1], device=close.device)
        elif close.shape[0] == 1:
            rows = close.view(-1).nonzero().view(-1)
            return rows, self._respond(table, rows, points)
        else:
            rows = close.any(0).nonzero().view(-1)
        return rows, self._respond(table, rows, points).where(close.index_select(1, rows), 0)

    def _prepare(
        self, vertices: Indices, centres: Tensor, radii: Sigma
    ) -> tuple[list[int], Tensor, Tensor, Tensor]:
        """Check everything before anything is written, and give it a row for each vertex."""
        listed = vertex_list("vertices", vertices, self.capacity)
        check_points("centres", centres, self.dim)
        check_finite("centres", centres)
        if centres.numel() != len(listed) * self.dim:
            raise ValueError(
                f"centres must have shape ({len(listed)}, {self.dim}), not {tuple(centres.shape)}"
            )
        with torch.no_grad():
            radii = widths("radii", radii, self.radii, self.dim, self._bounds, centres)
            if radii.dim() > 1:
                if radii.shape[:-1].numel() > max(len(listed), 1):
                    raise ValueError(f"radii has more entries than the {len(listed)} vertices")
                radii = radii.expand(*centres.shape[:-1], -1).reshape(-1, radii.shape[-1])
            centres = centres.reshape(-1, self.dim).to(self.radii).detach()
            return listed, centres, radii.detach(), self._encode(centres, radii)

    def _indices(self, listed: list[int]) -> Tensor:
        return tensor_like(listed, self.lobes.vertices)

    def _remove_lobes(self, listed: list[int]) -> None:
        if self.lobes.vertices.shape[0]:
            self.lobes.remove(self._indices(listed))

    def _misfit(self, saved: dict[str, Tensor]) -> str | None:
        if len({len(column) for column in saved.values()}) > 1:
            return "centres, radii and weight differ in length"
        if len(saved["radii"]) > self.capacity:
            return f"the saved fields have {len(saved['radii'])} rows, beyond the capacity of {self.capacity}"
        return None


class PlaceFields(_Fields):
    """The matrix ``P = Σ one_hot(vertex) (gain(radius) ⊙ key(centre))*``, which grounds vertices in space.

    A vertex's activation is its entry of ``P @ key(point)``, close to ``exp(-|(point - centre) / radius|²)``
    summed over its lobes. More than three radii from a lobe the product is only cross-talk, which in a
    wide world would reach the rim now and then, so there it is neither computed nor counted.

    Example:
        >>> fields = PlaceFields(BandCells(dim=2), capacity=3)
        >>> fields.place([0, 1], torch.tensor([[0.0, 0.0], [3.0, 0.0]]), torch.tensor([1.0, 2.5]))
        >>> fields.contains(torch.tensor([0.8, 0.0]))
        tensor([ True,  True, False])
    """

    def __init__(self, cells: BandCells, capacity: int) -> None:
        super().__init__(
            cells.dim, capacity, cells.frequencies.new_zeros(0, cells.n_cells), cells.sigma_range
        )
        self.cells = cells

    def _encode(self, centres: Tensor, radii: Tensor) -> Tensor:
        cells, dtype = self.cells, self.weight.dtype

        def encode(centres: Tensor, radii: Tensor) -> Tensor:
            gain = cells._half_gain(radii, dtype)
            return cells._features(centres, dtype).mul_(torch.cat([gain, gain], -1))

        return in_chunks(encode, cells.n_cells // 2, centres, radii.view(-1, radii.shape[-1]))

    def _respond(self, table: _Fields | Lobes, rows: Tensor, points: Tensor) -> Tensor:
        weight = table.weight.index_select(0, rows)
        return matmul(self.cells._features(points, weight.dtype), weight.T)


class ExactFields(_Fields):
    """Closed-form Gaussian fields, in float64, behind the interface of :class:`PlaceFields`.

    Example:
        >>> fields = ExactFields(dim=1, capacity=1)
        >>> fields.place(0, torch.tensor([0.0]), 2.0)
        >>> fields(torch.tensor([2.0]))
        tensor([0.3679], dtype=torch.float64)
    """

    def __init__(self, dim: int, capacity: int) -> None:
        super().__init__(dim, capacity, torch.zeros(0, 0), ANY)

    def _encode(self, centres: Tensor, radii: Tensor) -> Tensor:
        return self.weight.new_empty(len(centres), 0)

    def _respond(self, table: _Fields | Lobes, rows: Tensor, points: Tensor) -> Tensor:
        radii = table.radii.index_select(0, rows)
        radii = radii.where(radii > 0, 1)
        offsets = points.unsqueeze(1) - table.centres.index_select(0, rows)
        return (-(offsets / (radii if radii.dim() == 2 else radii.unsqueeze(1))).square().sum(-1)).exp()
