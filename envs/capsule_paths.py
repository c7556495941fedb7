"""True shortest paths through a union of capsules, in any dimension.

A capsule is convex, so a path through a chain of them is straight in each, and bends once in each overlap.
Placing those bends is a convex problem, which the primal-dual method of Chambolle and Pock solves.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from .layout import Skeleton

TOLERANCE = (
    1e-6  # the solver stops once no bend moves, or lies outside a capsule, by this share of its radius
)
_MAX_ITERATIONS = 5000
_STRIDE = 1.0  # the primal step, in capsule radii; it changes only how soon the solver ends


class CapsulePaths:
    """Shortest paths within ``half_width`` of a skeleton's centre lines."""

    def __init__(self, skeleton: Skeleton, half_width: float) -> None:
        self._skeleton, self._half_width = skeleton, half_width
        self._tails, heads = skeleton.nodes[skeleton.hallways.T]
        self._spans = heads - self._tails

    @cached_property
    def _overlaps(self) -> csr_array:
        """The distance between the middles of every two capsules that overlap."""
        skeleton, middles = self._skeleton, self._tails + self._spans / 2
        # Hallways of one lattice come closest at an end of one of them.
        near = np.array([skeleton.gaps(node) < 2 * self._half_width for node in skeleton.nodes])
        near = near[skeleton.hallways].any(axis=1)
        a, b = np.nonzero((near | near.T) & ~np.eye(len(near), dtype=bool))
        lengths = np.linalg.norm(middles[a] - middles[b], axis=1)
        return csr_array((lengths, (a.astype(np.int32), b.astype(np.int32))), shape=near.shape)

    def _chain(self, start: np.ndarray, goal: np.ndarray) -> list[int]:
        """The capsules that a path passes through."""
        first, last = (np.flatnonzero(self._skeleton.gaps(end) <= self._half_width) for end in (start, goal))
        lengths, before, _ = dijkstra(self._overlaps, indices=first, min_only=True, return_predecessors=True)
        chain = [int(last[lengths[last].argmin()])]
        while before[chain[-1]] >= 0:
            chain.append(int(before[chain[-1]]))
        return chain[::-1]

    def lengths(self, starts: np.ndarray, goals: np.ndarray) -> np.ndarray:
        """The length of each of the shortest paths between ``(n, dim)`` points."""
        # All trips are one list of points. Each has two capsules to stay in, or is an end and stays put.
        rows: list[tuple[int, int]] = []
        trips: list[int] = []
        for trip, (start, goal) in enumerate(zip(starts, goals, strict=True)):
            bends = [(-1, -1), *pairwise(self._chain(start, goal)), (-1, -1)]
            rows += bends
            trips += [trip] * len(bends)
        capsules, linked = np.array(rows).T, np.diff(trips) == 0
        tails, spans, radius = self._tails[capsules], self._spans[capsules], self._half_width
        ends = capsules[0] < 0
        tails[:, ends], spans[:, ends] = np.stack([starts, goals], 1).reshape(-1, starts.shape[1]), 0
        radii = np.where(ends, 0, radius)[:, None]
        points = _taut(tails, spans, radii, linked[:, None], radius)
        pieces = np.linalg.norm(np.diff(points, axis=0), axis=1)
        return np.bincount(np.array(trips[1:])[linked], pieces[linked], len(starts))


def _norms(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]


def _taut(
    tails: np.ndarray, spans: np.ndarray, radii: np.ndarray, linked: np.ndarray, size: float
) -> np.ndarray:
    """``(n, dim)`` points, each in two capsules, with the least total distance between linked neighbours.

    Shapes:
        tails, spans: ``(2, n, dim)``, the capsules' centre lines; radii: ``(n, 1)``; linked: ``(n - 1, 1)``.
    """
    inverses = spans / (spans * spans).sum(-1, keepdims=True).clip(1e-300)

    def into(which: int, points: np.ndarray) -> np.ndarray:
        offsets = points - tails[which]
        offsets -= np.einsum("ij,ij->i", offsets, inverses[which]).clip(0, 1)[:, None] * spans[which]
        return points - offsets * (1 - radii / _norms(offsets).clip(1e-300)).clip(0)

    primal, dual = (
        _STRIDE * size,
        0.199 / (_STRIDE * size),
    )  # their product is under 1 / 5, the operator's norm²
    ahead = points = into(0, into(1, tails[0] + spans[0] / 2))
    tension, pressure = np.zeros((len(points) + 1, points.shape[1])), np.zeros_like(points)
    for _ in range(_MAX_ITERATIONS):
        pull = linked * (tension[1:-1] + dual * (ahead[1:] - ahead[:-1]))
        tension[1:-1] = pull / _norms(pull).clip(1)
        excess = ahead - into(1, ahead + pressure / dual)
        pressure += dual * excess
        moved = into(0, points + primal * (tension[1:] - tension[:-1] - pressure))
        ahead, points = 2 * moved - points, moved
        if max(np.abs(ahead - points).max(), np.abs(excess).max()) < TOLERANCE * size:
            break
    return points
