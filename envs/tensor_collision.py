"""The collision rules for a batch of bodies: tensors of fixed shape, and no wait for the host.

The one-body mazes keep the same rules on Python floats, in ``collision.py`` and ``capsules.py``, because one
body's move takes less time there than a few tensor operations do. A property test holds the two together.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .capsules import SKIN, CapsuleLayout
from .collision import FLOAT32_SKIN
from .layout import Layout
from .walls import WalledLayout

MAX_PAIRS = 2**20  # of a body and a wall in one pass; more takes fewer passes and more memory
_TINY = 1e-18  # stands in for a length of zero; its square is still a float32


@dataclass(frozen=True)
class Placement:
    """Where tensors live. They hold a point as its offset from ``origin``, which spares float32's digits."""

    device: torch.device
    dtype: torch.dtype
    origin: np.ndarray

    def tensor(self, values: object) -> Tensor:
        """A copy on the device. Floats take ``dtype`` before they leave the host."""
        host = torch.from_numpy(np.array(values))
        return (host.to(self.dtype) if host.is_floating_point() else host).to(self.device)


class Collider(ABC):
    """Moves a batch of bodies through one layout, each as far as its first wall."""

    skin: float  # how far short of a wall a move stops

    @abstractmethod
    def move(self, positions: Tensor, delta: Tensor, hints: Tensor) -> tuple[Tensor, Tensor]:
        """``(B, dim)`` positions after a move, and their ``(B,)`` hints."""

    def hints(self, points: np.ndarray) -> np.ndarray:
        """For each of ``(n, dim)`` points of the layout, an integer that speeds the search for its walls."""
        return np.zeros(len(points), np.int64)


def collider_for(layout: Layout, placement: Placement, longest: float) -> Collider:
    """The collider of a layout, for moves no longer than ``longest``."""
    if isinstance(layout, WalledLayout):
        return WallCollider(layout, placement, longest)
    if isinstance(layout, CapsuleLayout):
        return CapsuleCollider(layout, placement, longest)
    raise TypeError(f"a {type(layout).__name__} has no collision rule for many bodies")


class WallCollider(Collider):
    """A disc among line segments. Each body meets only the walls filed in the squares along its move."""

    def __init__(self, layout: WalledLayout, placement: Placement, longest: float) -> None:
        walls, tensor = layout.walls, placement.tensor
        self._coarse = placement.dtype == torch.float32
        self.skin = FLOAT32_SKIN * walls.width if self._coarse else walls.skin
        self._gap, self._gated = layout.radius + self.skin, len(walls.gates) > 0
        table = walls.table.copy()
        table[:, :2] -= placement.origin
        self._table = tensor(np.ascontiguousarray(table.T))  # (6, walls)
        most, stretches = int(np.diff(walls.filed.indptr).max()), math.ceil(longest / walls.square)
        self._search = most * stretches < len(table)
        if self._search:
            # Every square is read `most` walls deep. Those past its own are real too, and so do no harm.
            self._filed = tensor(np.pad(walls.filed.indices, (0, most)).astype(np.int32))
            self._first, self._depth = tensor(walls.filed.indptr.astype(np.int64)), tensor(np.arange(most))
            self._middles = tensor((np.arange(stretches)[:, None] + 0.5) / stretches)
            self._corner, self._square = tensor(walls.corner - placement.origin), walls.square
            self._last, self._rows = tensor(np.array(walls.shape) - 1), walls.shape[1]
        self._bodies = max(1, MAX_PAIRS // min(most * stretches, len(table)))

    def move(self, positions: Tensor, delta: Tensor, hints: Tensor) -> tuple[Tensor, Tensor]:
        if len(positions) <= self._bodies:
            return self._move(positions, delta), hints
        parts = zip(positions.split(self._bodies), delta.split(self._bodies), strict=True)
        return torch.cat([self._move(*part) for part in parts]), hints

    def _near(self, positions: Tensor, delta: Tensor) -> Tensor:
        """The rows of ``Walls.table`` that each body may meet, as ``(6, B or 1, K)``."""
        if not self._search:
            return self._table[:, None]
        middles = (positions - self._corner)[:, None] + self._middles * delta[:, None]
        column, row = torch.minimum((middles / self._square).long().clamp(min=0), self._last).unbind(-1)
        slots = self._first[column * self._rows + row][..., None] + self._depth
        near = self._filed.index_select(0, slots.flatten()).long()
        return self._table.gather(1, near.expand(6, -1)).view(6, len(positions), -1)

    def _move(self, positions: Tensor, delta: Tensor) -> Tensor:
        walls, gap = self._near(positions, delta), self._gap
        _, _, ux, uy, length, gate = walls.unbind()
        distance = torch.linalg.vector_norm(delta, dim=1, keepdim=True).clamp(min=_TINY)
        dx, dy = (delta / distance).split(1, dim=1)
        along, side = _wall_frame(walls, positions)
        left, across = side > 0, uy * dx - ux * dy
        height, closing, sliding = side.abs(), torch.where(left, across, -across), ux * dx + uy * dy
        # The run to the line at `gap` from the wall. It ends on the flat side, or else may meet a round end.
        run = (height - gap).clamp(min=0) / closing.clamp(min=_TINY)
        met = along + run * sliding
        beyond = met > length
        from_end = along - length * beyond
        ahead, aside = height * closing - from_end * sliding, height * sliding + from_end * closing
        inside = gap * gap - aside * aside
        at_end = (met < 0) | beyond
        hit = torch.where(at_end, (ahead > 0) & (inside > 0), closing > 0) & (run < distance)
        if self._gated:
            hit = hit & ((gate == 0) | left)
        run = torch.where(at_end, ahead - inside.clamp(min=_TINY).sqrt(), run)
        free = torch.where(hit, run, distance).amin(1, keepdim=True)
        share = torch.where(free < distance, (free - self.skin).clamp(min=0) / distance, 1.0)
        ends = positions + share * delta
        if not self._coarse:
            return ends
        # Rounded to float32, many short moves along a wall could creep through it. None may end too close.
        after = _distance(*_wall_frame(walls, ends), length)
        close = (after < gap - self.skin / 2) & (after < _distance(along, side, length)) & (gate == 0)
        return torch.where(close.any(1, keepdim=True), positions, ends)


def _wall_frame(walls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """How far each point lies along each wall from its first end, and how far to its left: ``(B, K)``."""
    x, y, ux, uy = walls[:4].unbind()
    east, north = points[:, :1] - x, points[:, 1:] - y
    return ux * east + uy * north, ux * north - uy * east


def _distance(along: Tensor, side: Tensor, length: Tensor) -> Tensor:
    past = torch.maximum(-along, along - length).clamp(min=0)
    return (past * past + side * side).sqrt()


class CapsuleCollider(Collider):
    """A point in a union of capsules. A body's hint is a capsule that holds it.

    A line crosses each capsule in one interval, and a move goes as far as those intervals chain.
    """

    def __init__(self, layout: CapsuleLayout, placement: Placement, longest: float) -> None:
        self._skeleton, self.skin = layout.skeleton, SKIN * layout.half_width
        if placement.dtype == torch.float32:
            self.skin = max(self.skin, FLOAT32_SKIN * float(np.ptp(layout.bounds, axis=0).max()))
        self._stop = (layout.half_width - self.skin) ** 2
        self._held = (layout.half_width - self.skin / 2) ** 2
        tails, heads = layout.skeleton.nodes[layout.skeleton.hallways.T]
        lengths = np.linalg.norm(heads - tails, axis=1, keepdims=True)
        table = np.hstack([tails - placement.origin, (heads - tails) / lengths, lengths])
        near = [layout.near(capsule, longest) for capsule in range(len(table))]
        most = max(map(len, near))
        self._near = placement.tensor([np.resize(capsules, most) for capsules in near])
        self._table = placement.tensor(np.ascontiguousarray(table.T))  # (2 dim + 1, capsules)

    def hints(self, points: np.ndarray) -> np.ndarray:
        batches = np.array_split(points, 1 + len(points) * len(self._near) // MAX_PAIRS)
        return np.concatenate([self._skeleton.gaps(batch).argmin(-1) for batch in batches])

    def move(self, positions: Tensor, delta: Tensor, hints: Tensor) -> tuple[Tensor, Tensor]:
        near, dim = self._near.index_select(0, hints), positions.shape[1]
        rows = self._table.gather(1, near.flatten().expand(2 * dim + 1, -1)).view(-1, *near.shape)
        tails, axes, length = rows[:dim], rows[dim:-1], rows[-1]
        distance = torch.linalg.vector_norm(delta, dim=1, keepdim=True).clamp(min=_TINY)
        offsets, way = positions.T[..., None] - tails, (delta / distance).T[..., None]  # (dim, B, K or 1)
        along, sliding = (offsets * axes).sum(0), (way * axes).sum(0)
        radial, outward = offsets - along * axes, way - sliding * axes
        a, b, c = (outward * outward).sum(0), (radial * outward).sum(0), (radial * radial).sum(0)
        # The tube is a cylinder between two planes, and there is a ball at each end.
        enter, leave = _inside(a.clamp(min=_TINY), b, c - self._stop)
        ends = torch.stack([along, along - length])
        planes = -ends / torch.where(sliding.abs() < _TINY, _TINY, sliding)
        enter, leave = torch.maximum(enter, planes.amin(0)), torch.minimum(leave, planes.amax(0))
        missed = enter > leave
        first, last = _inside(1.0, b + ends * sliding, c + ends * ends - self._stop)
        enter = torch.minimum(enter.masked_fill(missed, math.inf), first.amin(0))
        leave = torch.maximum(leave.masked_fill(missed, -math.inf), last.amax(0))
        past = torch.maximum(-along, ends[1]).clamp(min=0)
        holds = (c + past * past <= self._held) & (enter < math.inf)
        enter, order = (enter - self.skin / 2).masked_fill(holds, 0).sort(dim=1)
        leave = leave.gather(1, order)
        reached = torch.nn.functional.pad(leave.clamp(min=0).cummax(1).values[:, :-1], (1, 0))
        chained = ((enter > reached) | (enter > distance)).cumsum(1) == 0
        free, last_one = (leave.clamp(min=0).masked_fill(~chained, 0)).max(1, keepdim=True)
        share = torch.where(free < distance, (free - self.skin).clamp(min=0) / distance, 1.0)
        hints = torch.where(free > 0, near.gather(1, order.gather(1, last_one)), hints[:, None])
        return positions + share * delta, hints[:, 0]


def _inside(a: Tensor | float, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the last t at which ``a t² + 2 b t + c <= 0``; with no such t, ``(inf, -inf)``."""
    square = b * b - a * c
    root = square.clamp(min=_TINY * _TINY).sqrt().masked_fill(square < 0, -math.inf)
    return (-b - root) / a, (root - b) / a
