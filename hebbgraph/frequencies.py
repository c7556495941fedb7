"""Which oriented frequencies a population of band cells should have."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import betaincinv, lambertw
from torch import Tensor

from ._checks import check_count

GATHERED = 3.0  # cells expected on a point, below which neighbouring points may have none
FINE = 0.1  # the gap expected between cells on a line, over |γ|, above which gaps are too rough a measure


def frequency_range(dim: int, sigma: float, eps: float = 1e-3) -> tuple[float, float]:
    """The frequency magnitudes between which the gain for ``sigma`` exceeds ``eps`` of its peak.

    They are ``√(-d W(-ε^(2/d) / e) / 2) / (π σ)`` on the branches 0 and -1 of Lambert's W.
    """
    check_count("dim", dim)
    if not 0 < sigma < math.inf:
        raise ValueError(f"sigma must be positive and finite, not {sigma}")
    if not 0 < eps < 1:
        raise ValueError(f"eps must lie between 0 and 1, not {eps}")
    level = -(eps ** (2 / dim)) / math.e
    low, high = (math.sqrt(-dim * lambertw(level, k).real / 2) / (math.pi * sigma) for k in (0, -1))
    return low, high


def random_frequencies(dim: int, count: int, low: float, high: float, seed: int) -> Tensor:
    """The paper's draw: log-uniform magnitudes and uniform directions, in ascending magnitude."""
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(count, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return _scaled(directions, np.sort(rng.random(count)), low, high)


def lattice_frequencies(dim: int, count: int, low: float, high: float, seed: int) -> Tensor:
    """The same distribution, covered evenly: log-midpoint magnitudes and Kronecker directions."""
    offsets = np.random.default_rng(seed).random(dim - 1)
    cube = (offsets + np.arange(count)[:, None] * _golden_steps(dim - 1)) % 1
    return _scaled(_onto_half_sphere(cube), (np.arange(count) + 0.5) / count, low, high)


def periodic_speeds(drawn: Tensor, periods: Sequence[float | None], span: float) -> Tensor:
    """For frequencies that will be rounded to whole turns per period, the |γ| to weigh each by.

    A cell's gain is the Gaussian's spectrum times ``|γ|^d``, the volume of frequencies that it stands
    for. Rounding gathers cells on points or lines. Where enough of them gather, their volumes are
    replaced by their exact shares of the point or the line, which makes the kernel several times closer.
    ``span`` is the logarithm of the fastest over the slowest frequency.
    """
    frequencies, laps = drawn.numpy(), np.array([period or 0.0 for period in periods])
    dim, wraps = len(laps), laps > 0
    unit = math.pi ** (dim / 2) / math.gamma(dim / 2) * span / len(frequencies)  # the volume at |γ| = 1
    volumes, slab = unit * np.linalg.norm(frequencies, axis=1) ** dim, 1 / laps[wraps].prod()
    if dim - wraps.sum() <= 1:
        turns = (frequencies * laps).round()[:, wraps]
        along = frequencies[:, ~wraps].sum(1)
        signs = np.sign(turns[np.arange(len(turns)), (turns != 0).argmax(1)])  # γ and -γ are one cell
        along = np.where(signs == 0, abs(along), signs * along)
        _, groups = np.unique(turns * signs[:, None] + 0.0, axis=0, return_inverse=True)
        for group in range(groups.max() + 1):
            members = np.flatnonzero(groups.ravel() == group)
            members, central = members[along[members].argsort()], signs[members[0]] == 0
            if wraps.all() and slab >= GATHERED * volumes[members].mean():
                volumes[members] = slab / len(members) / (2 if central else 1)
            elif not wraps.all() and len(members) > 1:
                line = along[members]
                gaps = np.gradient(line)
                gaps[0] = (line[0] + line[1]) / 2 if central else gaps[0]
                dense = volumes[members] / slab < FINE * np.linalg.norm(frequencies[members], axis=1)
                volumes[members[dense]] = slab * gaps[dense]
    return torch.from_numpy((volumes.clip(1e-30) / unit) ** (1 / dim))


def displacements(dim: int, count: int = 2048) -> Tensor:
    """Differences between pairs of points that are spread evenly over the unit cube, ``(count, dim)``."""
    pairs = np.arange(1, count + 1)[:, None] * _golden_steps(2 * dim) % 1
    return torch.from_numpy((pairs[:, :dim] - pairs[:, dim:]).astype(np.float32))


def _scaled(directions: np.ndarray, shares: np.ndarray, low: float, high: float) -> Tensor:
    return torch.from_numpy(directions * (low * (high / low) ** shares)[:, None])


def _golden_steps(count: int) -> np.ndarray:
    """Powers of the generalised golden ratio, the root of ``x^(count + 1) = x + 1``."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (count + 1))
    return ratio ** -np.arange(1.0, count + 1)


def _onto_half_sphere(cube: np.ndarray) -> np.ndarray:
    """Map ``(n, d - 1)`` points of the unit cube to ``(n, d)`` directions, keeping areas equal."""
    if cube.shape[1] == 0:
        return np.ones((len(cube), 1))
    directions = np.stack([np.cos(np.pi * cube[:, 0]), np.sin(np.pi * cube[:, 0])], axis=1)
    for axis in range(1, cube.shape[1]):
        height = 2 * betaincinv((axis + 1) / 2, (axis + 1) / 2, cube[:, axis, None]) - 1
        directions = np.hstack([directions * np.sqrt(1 - height**2), height])
    return directions
