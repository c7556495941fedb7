"""HaRK memory: values stored at points of space, at a chosen resolution."""

from __future__ import annotations

from torch import Tensor

from ._base import Store, check_finite, check_width
from .band_cells import BandCells, Sigma


class HaRKMemory(Store):
    """Bind real values to harmonic relational keys.

    A ``sigma`` on writing or on reading spreads each value as a Gaussian of peak 1.
    """

    weight: Tensor

    def __init__(self, cells: BandCells, value_dim: int) -> None:
        super().__init__()
        self.cells, self.value_dim = cells, value_dim
        self.register_buffer("weight", cells.frequencies.new_zeros(value_dim, cells.n_cells))

    def write(self, points: Tensor, values: Tensor, sigma: Sigma | None = None) -> None:
        """Store ``(..., value_dim)`` values at ``(..., dim)`` points."""
        check_width("values", values, self.value_dim)
        check_finite("points", points)
        check_finite("values", values)
        keys = self._keys(points, sigma).reshape(-1, self.cells.n_cells)
        self.weight = self.weight + values.reshape(-1, self.value_dim).to(keys).T @ keys

    def forward(self, points: Tensor, sigma: Sigma | None = None) -> Tensor:
        """Read at ``(..., dim)`` points, giving ``(..., value_dim)``."""
        return self._keys(points, sigma) @ self.weight.T * 2 / self.cells.n_cells

    def _keys(self, points: Tensor, sigma: Sigma | None) -> Tensor:
        features = self.cells.features(points)
        return features if sigma is None else features * self.cells.gain(sigma) * self.cells.n_cells
