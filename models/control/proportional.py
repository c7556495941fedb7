"""The simplest controller."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from .protocol import Controller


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
