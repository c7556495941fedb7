"""A controller that learns the body from the agent's own steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hebbgraph._checks import check_count

from ...body.frame import STEPS_PER_UNIT, Body
from ...body.spaces import Spaces, StateFunction
from ...storage.archive import CheckpointError, Format, read, restore, write
from ...storage.memo import pack, rebuild, unpack
from ..protocol import Controller, Outcome, Transition
from .attempt import Attempt, Driver
from .dynamics import Dynamics
from .fitting import Fitter
from .lookahead import Lookahead
from .replay import Replay, Sizes
from .skill import WINDOW, Skill
from .snapshot import Snapshot

FORMAT = Format("hebbgraph controller", 1)
PROBES = 30  # the newest rows of the replay that surely come from a new agent's probing steps
SOON, LATER = 4, 16  # steps between two looks at its errors: in practice or after a surprise, and otherwise
REHEARSAL = 32  # steps between updates while nothing surprises it
BATCH = 96
# In units. A network is never exact, yet it can learn most of what the body's linear fit took for noise.
PRECISION = 0.06, 0.1
RECENCY = 0.3  # the share of a batch that leans toward the newest steps


class LearnedController(Controller):
    """Learn what actions do from every step taken, and steer by looking ahead on what was learnt.

    It is what ``controller="learned"`` makes. It first practises with random actions until it can
    predict their effects, and it goes on learning wherever a step surprises it.

    Args:
        spaces: Those of the agent. :meth:`for_env` reads them from an env.
        seed: Fixes the first weights, the practice and the batches.
        updates: Gradient updates for each step of practice, and afterwards the most in any four
            steps. With 0 the weights stay as they are.
        capacity: The steps that the replay buffer holds.
    """

    needs_body = True

    def __init__(self, spaces: Spaces, *, seed: int = 0, updates: int = 2, capacity: int = 50_000) -> None:
        super().__init__()
        if not isinstance(spaces, Spaces):
            raise TypeError("to make a controller from an env, call LearnedController.for_env(env)")
        for name, value in (("seed", seed), ("updates", updates)):
            if isinstance(value, bool) or not hasattr(value, "__index__") or value < 0:
                raise ValueError(f"{name} must be an integer, 0 or more, not {value!r}")
        check_count("capacity", capacity)
        self.spaces, self.sizes = spaces, Sizes.of(spaces)
        self.seed, self.updates = int(seed), int(updates)
        with torch.inference_mode(False):
            self.model = Dynamics(self.sizes, self.seed)
            self.fitter = Fitter(self.model)
            self.replay = Replay(self.sizes, int(capacity))
        self.skill = Skill()
        self._attempts = {True: Attempt(), False: Attempt()}
        self._body: Body | None = None
        self._driver: Driver | None = None
        self._snapshot: Snapshot | None = None

    @classmethod
    def for_env(cls, env: Any, *, state: StateFunction | None = None, **options: int) -> Self:
        """An untrained controller for an env's spaces. ``state`` is the function that the agent is given."""
        return cls(Spaces.of(env, state), **options)

    @property
    def _options(self) -> dict[str, int]:
        """The keywords that make a blank controller like this one."""
        return {"seed": self.seed, "updates": self.updates, "capacity": self.replay.capacity}

    @property
    def loss(self) -> float | None:
        """A running mean over recent updates; None before the first."""
        return self.skill.loss

    @property
    def ready(self) -> bool:
        return self.skill.ready and self.skill.body == self._body

    @property
    def reach(self) -> float:
        return self.skill.reach

    def _check(self, spaces: Spaces) -> None:
        """Refuse spaces of other sizes than it was made for."""
        if (sizes := Sizes.of(spaces)) != self.sizes:
            raise ValueError(
                f"the controller's state, observation and action have sizes {tuple(self.sizes)}, "
                f"but this world's have {tuple(sizes)}"
            )

    def tune(self, spaces: Spaces, body: Body) -> None:
        self._check(spaces)
        self.spaces, self._body, self._driver = spaces, body, None
        least, most = PRECISION
        stops = not (body.inertia or body.drifts)
        self.precision = body.unit * max(least, min(body.precision, most) if stops else body.precision)

    def reset(self) -> None:
        self._attempts[self.training], self._snapshot = Attempt(), None
        if self.training:
            self.replay.interrupt()

    def begin(self, state: Tensor, target: Tensor, tolerance: float) -> None:
        body, last = self._driving().body, self._attempts[self.training]
        start, end = body.to_frame(state.tolist()), body.to_frame(target.tolist())
        self._attempts[self.training] = Attempt(start, end, tolerance / body.unit, last.state, last.action)

    def outcome(self, state: Tensor) -> Outcome:
        return self._driving().outcome(self._attempts[self.training], state.tolist(), self.skill.sure)

    def forward(self, state: Tensor, observation: Tensor) -> Tensor:
        driver, attempt = self._driving(), self._attempts[self.training]
        if attempt.target:
            sensed = self.sizes.sense(state, observation)
            action = driver.steer(attempt, self._weights(), sensed, self.skill.sure)
        else:
            action = driver.babble(attempt, self._rng())
        attempt.state, attempt.action = state.tolist(), action
        return torch.tensor(action, dtype=torch.float64).to(state.device)

    def _watch(self, state: Tensor, action: Tensor) -> None:
        """Be told, in place of ``forward``, of an action that another controller chose."""
        self._attempts[self.training] = Attempt(state=state.tolist(), action=action.flatten().tolist())

    def learn(self, step: Transition) -> bool:
        self.replay.add(step)
        body, skill = self._body, self.skill
        if body is None:
            return False
        moved = [x / scale for x, scale in zip(self.replay.echo, body.scale, strict=False)]
        skill.surprised |= STEPS_PER_UNIT * self._attempts[True].deflection(moved) > skill.tolerance
        wait = SOON if skill.surprised or not skill.ready else LATER
        if skill.body == body and len(self.replay.pending) < wait:
            return False
        with torch.inference_mode(False), torch.no_grad():
            rows = self.replay.flush()
            if skill.body == body:
                return self._study(body, rows)
            self._adopt(body)
            return False

    def _adopt(self, body: Body) -> None:
        """Meet a new agent. Steps from another world are dropped, and what they taught is put to the test."""
        if self.skill.body is not None:
            self.replay.keep(PROBES)
        misses, sizes = self.model.misses(self.replay.latest(PROBES), excused=1.0)
        self.skill.meet(body, misses.mean().item(), sizes.mean().item(), trained=bool(self.fitter.updates))
        if not self.skill.ready:
            self._standardise(body)

    def _study(self, body: Body, rows: Tensor) -> bool:
        """Judge the model by steps that it has not seen, then update it as much as they call for."""
        skill, rng = self.skill, self._rng()
        if not skill.ready and skill.steps % LATER == 0:
            self._standardise(body)
        misses, sizes = (values.tolist() for values in self.model.misses(rows, excused=1.0))
        verdicts = [skill.note(miss, size) for miss, size in zip(misses, sizes, strict=True)]
        if skill.lapsed and len(skill.window) < len(rows) and self.replay.revisits(WINDOW, body.scale):
            self.replay.keep(WINDOW)  # it fails where it used to do well, so the body itself has changed
            self.fitter.updates.clamp_(max=WINDOW)  # which also brings back a high learning rate
        if not skill.ready:
            count = self.updates * len(rows)
        elif max(misses) > skill.tolerance * skill.size:
            count = self.updates
        else:
            count = min(self.updates, skill.steps % REHEARSAL < len(rows))
        skill.surprised = False
        for _ in range(count):
            self._update(self.replay.sample(BATCH, rng, RECENCY))
        return any(verdicts)

    def _update(self, rows: Tensor, rate: float | None = None) -> None:
        """One gradient step on rows of a replay."""
        self.skill.note_loss(self.fitter.step(self.model, rows, rate))
        self._snapshot = None

    def _standardise(self, body: Body) -> None:
        self.model.standardise(self.replay.latest(2000), body)
        self._driver = self._snapshot = None

    def _rng(self) -> np.random.Generator:
        """A stream that follows from the step count, so that there is none to save."""
        return np.random.default_rng([self.seed, self.replay.written, len(self.replay.pending)])

    def _weights(self) -> Snapshot:
        if self._snapshot is None:
            self._snapshot = Snapshot(self.model)
        return self._snapshot

    def _driving(self) -> Driver:
        if self._body is None:
            raise RuntimeError("the controller has no body yet: give it to an agent, which calls tune")
        if self._driver is None:
            self._driver = Driver(Lookahead(self.spaces, self._body, self._weights().plain))
        return self._driver

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._snapshot = None
        return super()._apply(fn, recurse)

    def get_extra_state(self) -> Tensor:
        return pack([self.skill, self._attempts[True]])

    def set_extra_state(self, state: Tensor) -> None:
        skill, attempt = unpack(state)
        self.skill, self._driver, self._snapshot = rebuild(Skill, skill), None, None
        self._attempts = {True: rebuild(Attempt, attempt), False: Attempt()}

    def save(self, path: str | Path) -> None:
        """Write the network and its optimiser, but not the steps taken, to one safetensors file."""
        header = {"spaces": asdict(self.spaces), "options": self._options}
        write(path, FORMAT, self._portable().state_dict(), header)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read what :meth:`save` wrote, for a new agent."""
        state, header = read(path, FORMAT)
        try:
            controller = cls(Spaces(**header["spaces"]), **header["options"])
            restore(controller._portable(), state)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise CheckpointError(f"{path} is damaged: {' '.join(str(error).split()):.200}") from None
        return controller

    def _portable(self) -> torch.nn.Module:
        return torch.nn.ModuleDict({"model": self.model, "fitter": self.fitter})
