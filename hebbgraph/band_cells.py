"""Band cells: points of space as vectors of unit complex numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor, nn

from ._base import Store
from ._checks import check_count, check_points, check_width, common_batch, inspectable
from ._decoding import locate
from ._ops import CPU_CHUNK, MOST_KEPT, in_chunks
from ._widths import Sigma, widths
from .frequencies import frequency_range, lattice_frequencies, random_frequencies


class BandCells(Store):
    """Encode a point ``x`` as the key ``exp(2πi Γx)``, so that ``key(x) * key(y) = key(x + y)``.

    Each frequency γ is paired with -γ, which makes the kernel real. The second half of a key is
    therefore the conjugate of the first, and ``frequencies`` holds only the first half's.

    A ``sigma`` is a number, a tensor with one for each point, or one for each axis: a tuple, or a
    tensor with as many dimensions as the points.

    Args:
        dim: The dimension of the space (d).
        n_cells: The length of a key (N), an even number.
        sigma_range: The narrowest and the widest Gaussian that the cells must serve.
        seed: Fixes the frequencies.
        sampling: An even lattice, or the paper's independent draws.
        learnable: Make the frequencies a parameter. Whatever a memory holds was written with the
            frequencies of its time, so write it again after they change.

    Example:
        >>> cells = BandCells(dim=2)
        >>> key = cells.shift(cells(torch.tensor([1.0, 2.0])), torch.tensor([0.5, -4.0]))
        >>> cells.decode(key)
        tensor([ 1.5000, -2.0000])
        >>> cells.kernel(torch.tensor([0.0, 2.0]), sigma=(1.0, 2.0)).round(decimals=3)
        tensor(0.3680)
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
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_count("n_cells", n_cells)
        if n_cells % 2:
            raise ValueError(f"n_cells must be even, not {n_cells}")
        if len(sigma_range) != 2 or not 0 < sigma_range[0] <= sigma_range[1] < math.inf:
            raise ValueError(f"sigma_range must be (low, high) with 0 < low <= high, not {sigma_range}")
        if sampling not in ("lattice", "random"):
            raise ValueError(f"sampling must be 'lattice' or 'random', not {sampling!r}")
        self.dim, self.n_cells = dim, n_cells
        self.sigma_range = narrowest, widest = float(sigma_range[0]), float(sigma_range[1])
        low, high = frequency_range(dim, widest)[0], frequency_range(dim, narrowest)[1]
        draw = lattice_frequencies if sampling == "lattice" else random_frequencies
        # Rounded to float32 whatever the dtype, so that no later cast can move a stored phase.
        drawn = draw(dim, n_cells // 2, low, high, seed).float()
        drawn = drawn.to(torch.get_default_device(), torch.get_default_dtype())
        if learnable:
            self.frequencies = nn.Parameter(drawn)
        else:
            self.register_buffer("frequencies", drawn)

    def forward(self, points: Tensor) -> Tensor:
        """``(..., dim)`` real points to ``(..., N)`` complex keys, as precise as the points or the cells."""
        check_points("points", points, self.dim)
        dtype = self._dtype(points)
        tracked = torch.is_grad_enabled() and (points.requires_grad or self.frequencies.requires_grad)
        if (
            inspectable(points)
            and points.is_cpu
            and not tracked
            and points.numel() * self.n_cells > MOST_KEPT
        ):
            return self._keys_in_place(points, dtype)

        def keys(chunk: Tensor) -> Tensor:
            angles = self._angles(chunk, dtype)
            half = torch.complex(angles.cos(), angles.sin())
            return torch.cat([half, half.conj_physical()], -1)

        return self._each(keys, points)

    def features(self, points: Tensor) -> Tensor:
        """The key for ordinary layers: the cosines, then the sines, of its first half.

        Shapes:
            points: ``(..., dim)``; result: ``(..., N)``, real, in the cells' dtype.
        """
        check_points("points", points, self.dim)
        return self._each(lambda chunk: self._features(chunk, self.frequencies.dtype), points)

    def shift(self, keys: Tensor, delta: Tensor) -> Tensor:
        """Path integration: turn the ``(..., N)`` key of ``x`` into that of ``x + delta``."""
        check_width("keys", keys, self.n_cells)
        check_points("delta", delta, self.dim)
        common_batch(keys=keys.shape[:-1], delta=delta.shape[:-1])
        return keys * self(delta)

    def gain(self, sigma: Sigma) -> Tensor:
        """The weights ``softmax(d ln|γ| - π²|σ⊙γ|²)``, which sum to 1: ``(...) -> (..., N)``."""
        half = self._half_gain(self._widths(sigma), self._dtype(sigma))
        return torch.cat([half, half], -1) / 2

    def kernel(self, delta: Tensor, sigma: Sigma) -> Tensor:
        """``Σ gain(sigma) * key(delta)``, close to ``exp(-|delta / sigma|²)``: ``(..., dim) -> (...)``."""
        check_points("delta", delta, self.dim)
        dtype, spreads = self._dtype(delta), self._widths(sigma, delta)

        def similarity(chunk: Tensor, spread: Tensor) -> Tensor:
            return (self._angles(chunk, dtype).cos() * self._half_gain(spread, dtype)).sum(-1, keepdim=True)

        batch, rows, spreads = flatten_with(delta, spreads)
        return in_chunks(similarity, self.n_cells // 2, rows, spreads).view(batch)

    def decode(self, keys: Tensor, near: Tensor | None = None) -> Tensor:
        """The position that a key stands for, even if the key is noisy, rescaled or has dead cells.

        The slowest cells fix the position up to their wavelength, so it must lie within
        ``0.3 / frequency_range(dim, sigma_range[1])[0]`` of ``near``, by default the origin. The
        result is NaN for a key that matches no position found.

        Shapes:
            keys: ``(..., N)``, complex; near and result: ``(..., dim)``.
        """
        check_width("keys", keys, self.n_cells)
        if not keys.is_complex():
            raise TypeError(f"keys must be complex, not {keys.dtype}")
        frequencies = self.frequencies.double()
        near = self.frequencies.new_zeros(self.dim) if near is None else near
        check_points("near", near, self.dim)
        common_batch(keys=keys.shape[:-1], near=near.shape[:-1])
        first, second = keys.to(torch.complex128).chunk(2, -1)
        found = locate(frequencies, first + second.conj(), near.double())
        return found.to(torch.promote_types(keys.real.dtype, near.dtype))

    def extra_repr(self) -> str:
        return f"dim={self.dim}, n_cells={self.n_cells}, sigma_range={self.sigma_range}"

    # What the memories build on. Arguments are already checked.

    def _dtype(self, given: object) -> torch.dtype:
        mine = self.frequencies.dtype
        return torch.promote_types(given.dtype, mine) if isinstance(given, Tensor) else mine

    def _keys_in_place(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        """For a large batch with no gradient: writing straight into the result saves three copies."""
        keys = points.new_empty(*points.shape[:-1], self.n_cells, dtype=dtype.to_complex())
        rows = max(2 * CPU_CHUNK // self.n_cells, 1)
        chunks = points.detach().reshape(-1, self.dim).split(rows)
        for chunk, out in zip(chunks, keys.view(-1, self.n_cells).split(rows), strict=True):
            angles, (first, second) = self._angles(chunk, dtype), out.chunk(2, -1)
            torch.conj_physical(torch.complex(angles.cos(), angles.sin_(), out=first), out=second)
        return keys

    def _each(self, encode: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        encoded = in_chunks(encode, self.n_cells // 2, points.reshape(-1, self.dim))
        return encoded.view(*points.shape[:-1], self.n_cells)

    def _angles(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        """The first half's phases. Whole turns are dropped in float64, safe from autocast and TF32."""
        turns = nn.functional.linear(points.double(), self.frequencies.double())
        return turns.frac_().to(dtype).mul_(math.tau)

    def _features(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        angles = self._angles(points, dtype)
        return torch.cat([angles.cos(), angles.sin()], -1)

    def _widths(self, sigma: Sigma, points: Tensor | None = None) -> Tensor:
        like = self.frequencies.new_empty(0, dtype=torch.float64)
        return widths("sigma", sigma, like, self.dim, self.sigma_range, points)

    def _half_gain(self, spreads: Tensor, dtype: torch.dtype) -> Tensor:
        """The first half's gain, summing to 1, for ``(..., 1)`` or ``(..., dim)`` float64 widths."""
        frequencies = self.frequencies.double()
        speeds = torch.linalg.vector_norm(frequencies, dim=1)
        scaled = spreads * speeds if spreads.shape[-1] == 1 else (spreads**2 @ frequencies.T**2).sqrt()
        logits = torch.addcmul(speeds.log().mul_(self.dim), scaled, scaled, value=-(math.pi**2))
        return logits.softmax(-1).to(dtype)


def flatten_with(points: Tensor, spreads: Tensor) -> tuple[torch.Size, Tensor, Tensor]:
    """Points and their widths as rows, with the batch shape of both. One width for all stays one row."""
    batch = common_batch(points=points.shape[:-1], sigma=spreads.shape[:-1])
    if spreads.shape[:-1].numel() != 1:
        points, spreads = points.expand(*batch, -1), spreads.expand(*batch, -1)
    return batch, points.reshape(-1, points.shape[-1]), spreads.reshape(-1, spreads.shape[-1])
