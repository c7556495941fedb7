"""The interface between ARMS and whatever moves the body, and the simplest thing that meets it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..body.frame import Body
from ..body.spaces import Spaces
from ..body.vectors import Matrix, Point, minus
from ..storage.memo import pack, rebuild, unpack


class Outcome(Enum):
    """How a move stands."""

    MOVING = "moving"
    ARRIVED = "arrived"
    GAVE_UP = "gave up"


MOVING, ARRIVED, GAVE_UP = Outcome.MOVING, Outcome.ARRIVED, Outcome.GAVE_UP


class Transition(NamedTuple):
    """One training step, in the world's own coordinates."""

    state: Tensor
    observation: Tensor
    action: Tensor
    next_state: Tensor
    next_observation: Tensor
    last: bool  # whether it ended an episode


class Controller(nn.Module):
    """The paper's triple (K, K_s, K_f). States and targets are in the world's own coordinates.

    Any module with ``begin``, ``forward`` and ``outcome`` will do. Subclass this one to be told
    of the body, of new episodes and of each training step as well.
    """

    precision: float | None = None
    """The least tolerance to be asked of it. By default the agent goes by the noise it measured."""

    needs_body = False
    """Whether the agent must probe its body even when the config gives it a step."""

    @property
    def ready(self) -> bool:
        """While False in training, it has the body to itself: ``forward`` comes with no ``begin``."""
        return True

    @property
    def reach(self) -> float:
        """The share of a probe's full length that it can be trusted with just now."""
        return 1.0

    def begin(self, state: Tensor, target: Tensor, tolerance: float) -> None:
        """Start a move. Where axes differ in scale, the tolerance is that along the longest."""
        raise NotImplementedError

    def forward(self, state: Tensor, observation: Tensor) -> Tensor:
        """The next action of the move."""
        raise NotImplementedError

    def outcome(self, state: Tensor) -> Outcome:
        """Asked before every step. It must not change the controller."""
        raise NotImplementedError

    def tune(self, spaces: Spaces, body: Body) -> None:
        """Called when the agent has measured its body, and again after loading."""

    def reset(self) -> None:
        """Called when the next state will not follow from the last."""

    def learn(self, step: Transition) -> bool:
        """Called after each training step. Return True once earlier failures no longer count."""
        return False


@dataclass
class Effort:
    """A move in hand, and the motion that led up to it."""

    target: Point = field(default_factory=list)
    tolerance: float = 0.0
    best: float = math.inf  # the least distance so far
    stalls: int = 0
    state: Point | None = None
    velocity: Point | None = None
    age: int = 0  # steps taken
    push: Point | None = None  # the last action, measured from rest
    integral: Point | None = None
    to_go: int = 0  # the steps that a drifting body expects to need
    carry: Matrix | None = None  # its present estimate of how velocity carries over
    forecast: Matrix | None = None  # its last velocity, and the next one that it expects


class Steering(Controller):
    """A controller that gives up after ``patience`` steps with no progress.

    Eval mode has a move of its own, so that it leaves the training move as it was.
    """

    patience = 1

    def __init__(self) -> None:
        super().__init__()
        self._efforts = {True: Effort(), False: Effort()}

    @property
    def _effort(self) -> Effort:
        return self._efforts[self.training]

    def get_extra_state(self) -> Tensor:
        return pack(self._efforts[True])

    def set_extra_state(self, state: Tensor) -> None:
        self._efforts = {True: rebuild(Effort, unpack(state)), False: Effort()}

    def reset(self) -> None:
        self._efforts[self.training] = Effort()

    def begin(self, state: Tensor, target: Tensor, tolerance: float) -> None:
        effort = self._effort
        effort.target, effort.tolerance = self._local(target), tolerance / self._unit()
        effort.best, effort.stalls, effort.age, effort.integral = math.inf, 0, 0, None

    def outcome(self, state: Tensor) -> Outcome:
        here, effort = self._local(state), self._effort
        if math.dist(here, effort.target) <= effort.tolerance:
            return ARRIVED
        return GAVE_UP if effort.stalls + 1 >= self.patience and not self._progressed(here) else MOVING

    def forward(self, state: Tensor, observation: Tensor) -> Tensor:
        here, effort = self._local(state), self._effort
        effort.stalls = 0 if self._progressed(here) else effort.stalls + 1
        effort.best = min(effort.best, math.dist(here, effort.target))
        effort.state, effort.velocity, effort.age = here, minus(here, effort.state or here), effort.age + 1
        action = self._act(minus(effort.target, here), effort.velocity)
        return torch.tensor(action, dtype=torch.float64).to(state.device)

    def _local(self, state: Tensor) -> Point:
        return state.tolist()

    def _unit(self) -> float:
        return 1.0

    def _progressed(self, here: Point) -> bool:
        return math.dist(here, self._effort.target) < 0.99 * self._effort.best

    def _act(self, error: Point, velocity: Point) -> Point:
        raise NotImplementedError


class ProportionalController(Steering):
    """``action = gain * (target - state)``, cut to a length of ``limit``."""

    def __init__(self, gain: float = 1.0, limit: float = math.inf, patience: int = 1) -> None:
        super().__init__()
        for name, value in (("gain", gain), ("limit", limit), ("patience", patience)):
            if not value > 0:
                raise ValueError(f"{name} must be positive, not {value}")
        self.gain, self.limit, self.patience = gain, limit, patience

    def _act(self, error: Point, velocity: Point) -> Point:
        gain = min(self.gain, self.limit / (math.hypot(*error) or 1.0))
        return [gain * x for x in error]
