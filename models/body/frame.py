"""The body as probing has measured it, and the frame in which the rest of the agent works.

The frame's unit is the natural radius of a field: the ground that three steps cover, or more where
momentum makes the body slow to turn.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from .spaces import Spaces

STEPS_PER_UNIT = 3
Point = list[float]
Matrix = list[list[float]]


@dataclass(frozen=True)
class Body:
    """A frame, and within it the fit ``Δ = push·a + carry·Δ₋₁ + echo·a₋₁ + bias`` of one step.

    Actions ``a`` are measured from :func:`rest_action`.
    """

    origin: Point
    scale: Point  # the world's length of one unit, along each axis
    push: Matrix = field(default_factory=list)
    carry: Matrix = field(default_factory=list)
    echo: Matrix = field(default_factory=list)
    bias: Point = field(default_factory=list)
    inertia: float = 0.0  # the share of a step's motion that carries over to the next
    noise: float = 0.0  # the typical miss of the fit, in units
    drifts: bool = False  # too few actuators to stand still or to go straight back
    linear: bool = True  # whether the fit explains the steps, so that a PID can steer by it
    axes: list[int] | None = None  # the k axes of the state that the frame keeps; None for all
    periods: list[float | None] | None = None  # for each axis of the state, in the world's units

    @property
    def unit(self) -> float:
        """The world's length of one unit along the longest axis."""
        return max(self.scale)

    @property
    def precision(self) -> float:
        """How close to a target the agent can expect to come, in units."""
        return 0.5 if self.drifts else 0.015 + min(1.5 * self.noise, 0.145) + 0.18 * self.inertia

    def to_frame(self, state: Point) -> Point:
        return [(x - o) / s for x, o, s in zip(state, self.origin, self.scale, strict=True)]

    def to_world(self, point: Point) -> Point:
        return [x * s + o for x, o, s in zip(point, self.origin, self.scale, strict=True)]


class Frame(nn.Module):
    """Turns ``(..., dim)`` states into ``(..., k)`` float32 points, and back."""

    origin: Tensor  # (2, k): a float32 value and its remainder, so that no device needs float64
    scale: Tensor

    def __init__(self, body: Body) -> None:
        super().__init__()
        self.dim = len(body.origin)
        self.periods: tuple[float | None, ...] | None = None  # in units, for the k axes, if any wraps
        origin = torch.tensor(body.origin, dtype=torch.float64, device="cpu")
        self.register_buffer("origin", torch.stack([origin.float(), (origin - origin.float()).float()]), False)
        self.register_buffer("scale", torch.tensor(body.scale, dtype=torch.float32, device="cpu"), False)

    def forward(self, states: Tensor) -> Tensor:
        return (states - self.origin[0] - self.origin[1]).float() / self.scale

    def to_world(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        return (points * self.scale).to(dtype) + self.origin[1] + self.origin[0]

    def difference(self, to: Tensor, start: Tensor) -> Tensor:
        """The shortest displacement between points, which may cross the seam of an axis that wraps."""
        return to - start


def rest_action(spaces: Spaces) -> Point:
    """Zero where that is inside the bounds, else their middle."""
    return list(map(_rest, spaces.action_low, spaces.action_high))


def _rest(low: float, high: float) -> float:
    if low < 0 < high:
        return 0.0
    if high - low < math.inf:
        return (low + high) / 2
    return min(max(0.0, low + 1), high - 1)  # one bound only, so keep clear of it


def action_reach(spaces: Spaces) -> Point:
    """How far each action component can go from rest, in both directions."""
    rests = zip(rest_action(spaces), spaces.action_low, spaces.action_high, strict=True)
    return [1.0 if (room := min(rest - low, high - rest)) == math.inf else room for rest, low, high in rests]
