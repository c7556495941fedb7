"""Start from a given controller, and replace it by a learned one only where that proves better."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from hebbgraph import BandCells, HaRKMemory

from ..body.frame import Body
from ..body.spaces import Spaces, as_tensor
from ..body.vectors import Point
from ..storage.memo import pack, rebuild, unpack
from .learned.controller import LearnedController
from .protocol import ARRIVED, GAVE_UP, MOVING, Controller, Outcome, Transition

SPREAD = 4.0  # how far, in units, a rescue speaks for the learner
PROVEN = 0.3  # the merit, from 0 to 1, above which the learner goes first
RESCUES = 5  # after this many, the failures of the given controller alone no longer count


@dataclass
class Turn:
    """A move in hand, in the world's coordinates, and whose it is."""

    start: Point = field(default_factory=list)
    target: Point = field(default_factory=list)
    tolerance: float = 0.0
    learner: bool = False
    rescue: bool = False  # the learner has it because the given controller gave up
    judged: bool = False


class Handover(Controller):
    """The given controller drives, and the learner learns the body from its steps.

    When the given one gives up, the learner tries to finish the move. If it arrives, it earns merit
    around that place, and where it has enough it drives from the start. Giving up wears merit away.

    Args:
        given: Any controller.
        learner: For example ``LearnedController.for_env(env)``.
    """

    needs_body = True
    rescues: Tensor

    def __init__(self, given: nn.Module, learner: LearnedController) -> None:
        super().__init__()
        if not isinstance(given, nn.Module) or not all(hasattr(given, name) for name in ("begin", "outcome")):
            raise TypeError("given must be an nn.Module with the methods begin, forward and outcome")
        if not isinstance(learner, LearnedController):
            raise TypeError(f"learner must be a LearnedController, not {learner!r:.60}")
        self.given: Any = given
        self.learner = learner
        dim = learner.sizes.state
        self.merits = HaRKMemory(BandCells(dim, 256 * dim, (SPREAD, SPREAD), learner.seed), 1)
        self.register_buffer("rescues", torch.zeros((), dtype=torch.long))
        self._turns = {True: Turn(), False: Turn()}
        self._told: Turn | None = None  # the move that the given controller was last told to begin
        self._body: Body | None = None

    @property
    def loss(self) -> float | None:
        return self.learner.loss

    def merit(self, state: Point) -> float:
        """How far the learner has proved itself around a state, from about 0 to about 1."""
        return self.merits(self._place(state)).item() if self.rescues else 0.0

    def tune(self, spaces: Spaces, body: Body) -> None:
        self._body = body
        self.learner.tune(spaces, body)
        if isinstance(self.given, Controller):
            self.given.tune(spaces, body)
        asked = getattr(self.given, "precision", None) or body.unit * body.precision
        self.precision = max(asked, self.learner.precision or 0.0)

    def reset(self) -> None:
        self._turns[self.training] = Turn()
        self.learner.reset()
        if isinstance(self.given, Controller):
            self.given.reset()

    def begin(self, state: Tensor, target: Tensor, tolerance: float) -> None:
        last, start = self._turns[self.training], state.tolist()
        proven = self.learner.ready and self.merit(start) > PROVEN
        turn = self._turns[self.training] = Turn(start, target.tolist(), tolerance, proven)
        if proven:
            self.learner.begin(state, target, tolerance)
            return
        if last.learner and isinstance(self.given, Controller):
            self.given.reset()  # it has missed some steps
        self.given.begin(state, target, tolerance)
        self._told = turn

    def outcome(self, state: Tensor) -> Outcome:
        if self._turns[self.training].learner:
            return self.learner.outcome(state)
        outcome = self._briefed(state).outcome(state)
        return MOVING if outcome is GAVE_UP and self.learner.ready else outcome

    def forward(self, state: Tensor, observation: Tensor) -> Tensor:
        turn = self._turns[self.training]
        if not turn.learner and self._briefed(state).outcome(state) is GAVE_UP and self.learner.ready:
            turn.learner = turn.rescue = True
            self.learner.begin(state, torch.tensor(turn.target, dtype=torch.float64), turn.tolerance)
        if turn.learner:
            return self.learner(state, observation)
        action = as_tensor("a controller's action", self.given(state, observation))
        self.learner._watch(state, action)
        return action

    def learn(self, step: Transition) -> bool:
        improved = self.learner.learn(step) and bool(self.rescues)
        if isinstance(self.given, Controller):
            improved |= self.given.learn(step)
        turn = self._turns[True]
        if not turn.learner or turn.judged or (outcome := self.learner.outcome(step.next_state)) is MOVING:
            return improved
        turn.judged, rescued = True, turn.rescue and outcome is ARRIVED
        if rescued or (outcome is GAVE_UP and not turn.rescue):
            merit = self.merit(turn.start)
            change = 0.5 * (1 - merit) if rescued else -0.05 * merit
            place = self._place(turn.start)
            self.merits.write(place, torch.tensor([[change]]).to(place.device), SPREAD)
            self.rescues.add_(rescued)
        return improved or (rescued and int(self.rescues) == RESCUES)

    def _briefed(self, state: Tensor) -> Any:
        """The given controller. Unless it keeps a move for each mode, it is told again after a switch."""
        turn = self._turns[self.training]
        if turn is not self._told and not isinstance(self.given, Controller):
            target = torch.tensor(turn.target, dtype=torch.float64).to(state.device)
            self.given.begin(state, target, turn.tolerance)
            self._told = turn
        return self.given

    def _place(self, state: Point) -> Tensor:
        assert self._body is not None
        return torch.tensor([self._body.to_frame(state)]).to(self.rescues.device)

    def get_extra_state(self) -> Tensor:
        return pack(self._turns[True])

    def set_extra_state(self, state: Tensor) -> None:
        self._turns = {True: rebuild(Turn, unpack(state)), False: Turn()}
