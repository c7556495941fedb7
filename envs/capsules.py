"""Free space in any dimension, as a union of capsules."""

from __future__ import annotations

import numpy as np
import shapely

from .layout import Layout, Point, Problem, Skeleton
from .walls import boundary

SKIN = 1e-7  # how far short of a wall a move stops, as a share of the half-width


def _within(offsets: np.ndarray, motions: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The times between which ``|offset + t motion| <= radius``, row by row; NaN if never."""
    a = (motions * motions).sum(-1) + 1e-300
    b, c = (offsets * motions).sum(-1), (offsets * offsets).sum(-1) - radius**2
    root = np.sqrt(b * b - a * c)
    return (-b - root) / a, (root - b) / a


class CapsuleLayout(Layout):
    """Every point within ``half_width`` of a skeleton's centre lines."""

    def __init__(self, skeleton: Skeleton, half_width: float) -> None:
        if not half_width > 0:
            raise ValueError(f"half_width must be positive, not {half_width}")
        self.skeleton, self.half_width, nodes = skeleton, half_width, skeleton.nodes
        self.start = nodes[0].copy()
        self.bounds = np.stack([nodes.min(0) - half_width, nodes.max(0) + half_width])
        self._tails, heads = nodes[skeleton.hallways.T]
        self._lengths = np.linalg.norm(heads - self._tails, axis=1)
        self._axes = (heads - self._tails) / self._lengths[:, None]
        self._likely = 0  # the capsule that held the last move; trying it first only saves time

    def _gaps(self, points: np.ndarray) -> np.ndarray:
        """The squared distance from each point to each centre line."""
        offsets = points[..., None, :] - self._tails
        along = np.clip((offsets * self._axes).sum(-1), 0, self._lengths)
        return ((offsets - along[..., None] * self._axes) ** 2).sum(-1)

    def _holds(self, capsule: int, point: Point) -> bool:
        offset = [p - t for p, t in zip(point, self._tails[capsule].tolist(), strict=True)]
        along = sum(o * a for o, a in zip(offset, self._axes[capsule].tolist(), strict=True))
        foot = min(max(along, 0.0), float(self._lengths[capsule]))
        return (
            sum(o * o for o in offset) - foot * (2 * along - foot) < (self.half_width * (1 - SKIN / 2)) ** 2
        )

    def is_free(self, points: np.ndarray) -> np.ndarray:
        return self._gaps(points).min(-1) <= self.half_width**2

    def clearance(self, position: Point, delta: Point) -> float:
        end = [p + d for p, d in zip(position, delta, strict=True)]
        if self._holds(self._likely, end) and self._holds(self._likely, position):  # a capsule is convex
            return 1.0
        here, motion = np.array(position), np.array(delta)
        share = 0.0
        for enter, leave in self._stays(here, motion, self.half_width * (1 - SKIN)):
            if enter <= share or self._touches(here + share * motion, here + enter * motion):
                share = max(share, leave)
        self._likely = int(self._gaps(here + share * motion).argmin())
        return share

    def _touches(self, a: np.ndarray, b: np.ndarray) -> bool:
        """Whether one capsule holds both points, as after a stop in the skin of a wall."""
        return bool((self._gaps(np.stack([a, b])) < (self.half_width * (1 - SKIN / 2)) ** 2).all(0).any())

    def _stays(self, here: np.ndarray, motion: np.ndarray, radius: float) -> list[tuple[float, float]]:
        """When a move enters and leaves each ball and cylinder that it meets, earliest first."""
        offsets = here - self._tails
        along, sliding = (offsets * self._axes).sum(-1), self._axes @ motion
        with np.errstate(all="ignore"):
            balls = _within(here - self.skeleton.nodes, motion, radius)
            tubes = _within(
                offsets - along[:, None] * self._axes, motion - sliding[:, None] * self._axes, radius
            )
            ends = -along / sliding, (self._lengths - along) / sliding
        enter = np.concatenate([balls[0], np.maximum(tubes[0], np.minimum(*ends))]).clip(min=0)
        leave = np.concatenate([balls[1], np.minimum(tubes[1], np.maximum(*ends))]).clip(max=1)
        met = enter < leave
        return sorted(zip(enter[met].tolist(), leave[met].tolist(), strict=True))

    def problems(self, count: int, rng: np.random.Generator) -> list[Problem]:
        return self.skeleton.problems(count, rng)

    def outline(self) -> np.ndarray:
        flat = np.pad(self.skeleton.nodes, ((0, 0), (0, 1)))[:, :2]
        return boundary(shapely.multilinestrings(flat[self.skeleton.hallways]).buffer(self.half_width))
