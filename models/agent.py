"""ARMS as a policy module: observations in, actions out."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from hebbgraph import ScipyPathfinder, WavePathfinder

from .arms import Loop
from .body.frame import STEPS_PER_UNIT, Body, Calibration, rest_action
from .body.spaces import Percept, Spaces, StateFunction, as_tensor
from .body.vectors import Point
from .checkpoint import load, save
from .config import ARMSConfig
from .control.protocol import Controller, Transition
from .paper.epistemic import EpistemicSearch
from .paper.threshold import ThresholdRouting
from .parts import find_device, make_controller
from .pilot import Pilot
from .search.drift import DriftSearch
from .search.frontier import FrontierSearch
from .segraph.growth import Search
from .segraph.plans import Plan, make_plan
from .segraph.priors import Prior, Reachable
from .segraph.rewards import RouteRewards, VertexRewards
from .segraph.routing import CostRouting
from .segraph.segraph import Segraph
from .segraph.trip import Status, Trip
from .storage.memo import pack, rebuild, unpack

_NO_HOOKS = Controller()


@dataclass
class _Life:
    """The training state that is not in a buffer or a rule."""

    trip: Trip = field(default_factory=lambda: Trip(learning=True))
    calibration: Calibration = field(default_factory=Calibration)
    body: Body | None = None
    steps: int = 0


class ARMS(nn.Module):
    """A policy that grows a graph over a continuous world until it can go from anywhere to anywhere.

    Build one with :meth:`for_env`. In training mode, follow each call with :meth:`observe`.
    """

    def __init__(
        self,
        spaces: Spaces,
        config: ARMSConfig | None = None,
        *,
        seed: int = 0,
        controller: nn.Module | str | None = None,
        state: StateFunction | None = None,
        reachable: Reachable | None = None,
    ) -> None:
        super().__init__()
        config = ARMSConfig() if config is None else config
        if not isinstance(config, ARMSConfig):
            raise TypeError(f"config must be an ARMSConfig, not {config!r}")
        if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"seed must be an integer, 0 or more, not {seed!r}")
        self.spaces, self.config, self.seed = spaces, config, int(seed)
        self.segraph = Segraph(spaces.state_dim, config, self.seed)
        self.planner = WavePathfinder() if config.planner == "waves" else ScipyPathfinder()
        self.controller = make_controller(controller, spaces, self.seed)
        self._state_function, self._life, self._trial = state, _Life(), Trip(learning=False)
        self._rngs = {True: Random(self.seed), False: Random(self.seed)}
        rule = CostRouting if config.routing == "cost" else ThresholdRouting
        self._routing = rule(self.segraph, self.planner)
        self._prior = Prior(config.prior, self.segraph, reachable)
        self._choose_rules(FrontierSearch if config.search == "frontier" else EpistemicSearch)
        self._pilot: Pilot | None = None  # until the body is measured
        self._pending: list[tuple[Percept, Tensor]] = []  # the step, if any, that awaits its observe
        self.notes: dict[str, Any] = {}
        """Anything that JSON can hold. It is saved with the agent, but is not in the ``state_dict``."""

    def _choose_rules(self, search: type[Search]) -> None:
        self._search = search(self._routing, self.config, self._prior, self._rngs[True])
        self._rewards = (RouteRewards if self.config.rewards == "routes" else VertexRewards)(self._search)

    @classmethod
    def for_env(
        cls,
        env: Any,
        config: ARMSConfig | None = None,
        *,
        seed: int = 0,
        controller: nn.Module | str | None = None,
        state: StateFunction | None = None,
        reachable: Reachable | None = None,
        device: torch.device | str = "cpu",
    ) -> Self:
        """An untrained agent for an env's spaces. It keeps nothing else of the env.

        Args:
            controller: ``"learned"``, or a module with ``begin``, ``forward`` and ``outcome``.
                By default a PID that tunes itself.
            state: From an observation to the point at which the graph lives.
            reachable: From ``(n, dim)`` points to ``(n,)`` values from 0 to 1, for the astute and
                misled priors.
        """
        agent = cls(
            Spaces.of(env, state), config, seed=seed, controller=controller, state=state, reachable=reachable
        )
        return agent.to(find_device(device))

    @property
    def device(self) -> torch.device:
        return self.segraph.device

    @property
    def steps(self) -> int:
        """The training steps observed so far."""
        return self._life.steps

    @property
    def status(self) -> Status:
        """How things stand with the goal of the last call."""
        return Status.CALIBRATING if self._pilot is None else self._trip.status

    @property
    def _hooks(self) -> Controller:
        """The controller, or if it has only the three required methods, one whose hooks do nothing."""
        controller = self._modules["controller"]
        return controller if isinstance(controller, Controller) else _NO_HOOKS

    @property
    def _trip(self) -> Trip:
        return self._life.trip if self.training else self._trial

    def reset(self) -> None:
        """Begin a new trip: the next observation need not follow from the last."""
        if self.training:
            self._life.trip, self._pending = Trip(learning=True), []
            self._life.calibration.interrupt()
        else:
            self._trial = Trip(learning=False)
            self._rngs[False].seed(self.seed)
        self._routing.reset(self._trip)
        self._hooks.reset()

    def forward(self, observation: Any, goal: Any = None) -> Tensor:
        """The next action. With no ``goal``, nor one in a goal dict, the agent follows its own aims."""
        percept = self.spaces.perceive(observation, self._state_function, self.device)
        goal = percept.goal if goal is None else goal
        goal = None if goal is None else self.spaces.point("goal", goal).tolist()
        training, hooks = self.training, self._hooks
        if self._pilot is None and training:
            self._calibrate(percept.state.tolist())
        if self._pilot is None:
            probe = self._life.calibration.probe
            values = probe(self.spaces, self._rngs[True]) if training else rest_action(self.spaces)
        else:
            if hooks.ready or not training:
                self._search.reach = hooks.reach
                self._pilot.advance(self.controller, self._trip, percept.state, goal, self._rngs[training])
            values = self._ask_controller(percept)
        action = self._bounded(values, percept.state.device)
        if training:
            self._pending[:] = [(percept, action)]
            if self._trial.move is not None:  # its route may not outlive what is learnt now
                self._trial = Trip(learning=False)
        return action

    def observe(
        self, observation: Any, reward: float = 0.0, terminated: bool = False, truncated: bool = False
    ) -> None:
        """Report what the last action led to. In eval mode only the end of an episode matters."""
        percept = self.spaces.perceive(observation, self._state_function, self.device)
        if not math.isfinite(reward):
            raise ValueError(f"reward must be finite, not {reward}")
        if self.training and self._pending:
            (before, action), life = self._pending.pop(), self._life
            life.steps = self._search.now = life.steps + 1
            if action.device != percept.state.device:  # it was loaded or moved since it acted
                state, seen, action = (tensor.to(self.device) for tensor in (*before[:2], action))
                before = Percept(state, seen, None)
            step = Transition(*before[:2], action, *percept[:2], bool(terminated or truncated))
            if self._hooks.learn(step):
                self._search.doubt()
            if self._pilot is None and step.last:
                life.calibration.record(percept.state.tolist())
            elif self._pilot is not None and (reward or step.last):
                loop, here = self._pilot.loop, self._pilot.body.to_frame(percept.state.tolist())
                loop.reward(life.trip, here, float(reward), terminated, self._rngs[True])
                if truncated and not terminated:
                    loop.interrupted(life.trip, here, self._rngs[True])
        if terminated or truncated:
            self.reset()

    def plan(self, start: Any, goal: Any) -> Plan | None:
        """The waypoints from one state to another and their reliability, or None if it knows no route."""
        start, goal = self.spaces.point("start", start).tolist(), self.spaces.point("goal", goal).tolist()
        return None if self._life.body is None else make_plan(self._routing, self._life.body, start, goal)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """The frozen agent's action, as Stable-Baselines3 asks for it: for one observation or a batch of one.

        The agent remembers its own trip, so ``state`` is only handed back, and ``episode_start``
        begins a new one. A frozen agent never explores, whatever ``deterministic`` says.
        """
        observation, batched = self.spaces.unbatch(observation)
        training = self.training
        try:
            self.eval()
            if episode_start is not None and np.any(episode_start):
                self.reset()
            action = self(observation).cpu().numpy()
        finally:
            self.train(training)
        return action[None] if batched else action, state

    def _calibrate(self, state: Point) -> None:
        life, step = self._life, self.config.step
        if step is not None and not self._hooks.needs_body:
            life.body = Body(state, [STEPS_PER_UNIT * step] * len(state))
        else:
            life.calibration.record(state)
            life.body = life.calibration.fit(self.spaces, step)
        if life.body is not None:
            life.calibration = Calibration()
            self._embody()

    def _embody(self) -> None:
        """Hand the measured body to the parts that work in its frame."""
        body = self.segraph.body = self._life.body
        self._pilot = None
        if body is None:
            return
        search = DriftSearch if body.drifts else FrontierSearch
        if self.config.search == "frontier" and not isinstance(self._search, search):
            self._choose_rules(search)
        self._hooks.tune(self.spaces, body)
        precision = self._hooks.precision / body.unit if self._hooks.precision else body.precision
        self._pilot = Pilot(Loop(self._search, self._rewards, body, precision), body)

    def _ask_controller(self, percept: Percept) -> Point:
        action = as_tensor("a controller's action", self.controller(percept.state, percept.observation))
        values = (action if action.dim() == 1 else action.flatten()).tolist()
        if len(values) != len(self.spaces.action_low) or not math.isfinite(sum(values)):
            raise ValueError(
                f"a controller's action must be {len(self.spaces.action_low)} finite numbers, not {values}"
            )
        return values

    def _bounded(self, action: Point, device: torch.device) -> Tensor:
        spaces = self.spaces
        clipped = list(map(min, map(max, action, spaces.action_low), spaces.action_high))
        tensor = torch.tensor(clipped, dtype=getattr(torch, spaces.action_dtype))
        return (tensor if len(spaces.action_shape) == 1 else tensor.view(spaces.action_shape)).to(device)

    def _rules(self) -> dict[str, Any]:
        return {"search": self._search, "routing": self._routing, "rewards": self._rewards}

    def get_extra_state(self) -> Tensor:
        rules = {name: rule.state for name, rule in self._rules().items()}
        held = [tensor for percept, action in self._pending for tensor in (*percept[:2], action)]
        pending = [(tensor.tolist(), str(tensor.dtype).removeprefix("torch.")) for tensor in held]
        return pack({"life": self._life, "rng": self._rngs[True].getstate()[1], "pending": pending, **rules})

    def set_extra_state(self, state: Tensor) -> None:
        saved = unpack(state)
        self._life, self._trial = rebuild(_Life, saved["life"]), Trip(learning=False)
        self._rngs[True].setstate((Random.VERSION, tuple(saved["rng"]), None))
        self._embody()
        for name, rule in self._rules().items():
            if rule.state is not None:
                rule.state = rebuild(type(rule.state), saved[name])
        self._search.now = self._life.steps
        held = [torch.tensor(values, dtype=getattr(torch, dtype)) for values, dtype in saved["pending"]]
        self._pending = [(Percept(held[0], held[1], None), held[2])] if held else []

    def save(self, path: str | Path) -> None:
        """Write the whole agent to one safetensors file."""
        save(self, path)

    @classmethod
    def load(
        cls,
        path: str | Path,
        device: torch.device | str = "cpu",
        *,
        controller: nn.Module | None = None,
        state: StateFunction | None = None,
        reachable: Reachable | None = None,
    ) -> Self:
        """Read what :meth:`save` wrote. A user's own parts are passed again."""
        agent = load(cls, path, controller=controller, state=state, reachable=reachable)
        return agent.to(find_device(device))
