"""Band cells: points of space as vectors of unit complex numbers."""

from __future__ import annotations

import math
from typing import Literal

import torch
from torch import Tensor

from ._base import Store, check_width
from .frequencies import frequency_range, lattice_frequencies, random_frequencies

Sigma = Tensor | float


class BandCells(Store):
    """Encode a point ``x`` as the key ``exp(2πi Γx)``.

    Each frequency γ is paired with -γ, which makes the kernel real. The second half of a key is
    therefore the conjugate of the first, and only the first half's frequencies are stored.

    Args:
        dim: The dimension of the space (d).
        n_cells: The length of a key (N), an even number.
        sigma_range: The narrowest and the widest Gaussian that the cells must serve.
        seed: Fixes the frequencies.
        sampling: An even lattice, or the paper's independent draws.
    """

    frequencies: Tensor

    def __init__(
        self,
        dim: int,
        n_cells: int = 4096,
        sigma_range: tuple[float, float] = (0.1, 10.0),
        seed: int = 0,
        *,
        sampling: Literal["lattice", "random"] = "lattice",
    ) -> None:
        super().__init__()
        if n_cells < 2 or n_cells % 2:
            raise ValueError(f"n_cells must be a positive even number, not {n_cells}")
        if not 0 < sigma_range[0] <= sigma_range[1] < math.inf:
            raise ValueError(f"sigma_range must be (low, high) with 0 < low <= high, not {sigma_range}")
        if sampling not in ("lattice", "random"):
            raise ValueError(f"sampling must be 'lattice' or 'random', not {sampling!r}")
        self.dim, self.n_cells, self.sigma_range = dim, n_cells, sigma_range
        low, high = frequency_range(dim, sigma_range[1])[0], frequency_range(dim, sigma_range[0])[1]
        draw = lattice_frequencies if sampling == "lattice" else random_frequencies
        self.register_buffer("frequencies", draw(dim, n_cells // 2, low, high, seed).float())

    def _angles(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        """Phases of the first half. Whole turns are dropped in the points' own precision."""
        check_width("points", points, self.dim)
        exact = torch.promote_types(points.dtype, self.frequencies.dtype)
        turns = points.to(exact) @ self.frequencies.to(exact).T
        return turns.frac().to(dtype) * math.tau

    def features(self, points: Tensor) -> Tensor:
        """The cosines, then the sines, of the phases: ``(..., dim) -> (..., N)``, real."""
        angles = self._angles(points, self.frequencies.dtype)
        return torch.cat([angles.cos(), angles.sin()], -1)

    def forward(self, points: Tensor) -> Tensor:
        """``(..., dim)`` real points to ``(..., N)`` complex keys."""
        angles = self._angles(points, torch.promote_types(points.dtype, self.frequencies.dtype))
        half = torch.complex(angles.cos(), angles.sin())
        return torch.cat([half, half.conj()], -1)

    def shift(self, keys: Tensor, delta: Tensor) -> Tensor:
        """Path integration: turn the key of ``x`` into the key of ``x + delta``."""
        check_width("keys", keys, self.n_cells)
        return keys * self(delta)

    def gain(self, sigma: Sigma) -> Tensor:
        """The weights ``softmax(d ln|γ| - π²σ²|γ|²)``: ``(...) -> (..., N)``."""
        sigma = torch.as_tensor(sigma).to(self.frequencies)
        low, high = self.sigma_range
        if not ((sigma >= low * 0.999) & (sigma <= high * 1.001)).all():
            raise ValueError(f"sigma must lie in the cells' range, {low} to {high}")
        squares = self.frequencies.square().sum(-1)
        half = (self.dim / 2 * squares.log() - (math.pi * sigma.unsqueeze(-1)).square() * squares).softmax(-1)
        return torch.cat([half, half], -1) / 2

    def kernel(self, delta: Tensor, sigma: Sigma) -> Tensor:
        """The similarity of keys ``delta`` apart, close to ``exp(-|delta / sigma|²)``."""
        return (self(delta).real * self.gain(sigma)).sum(-1)
