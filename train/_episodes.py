"""Play a frozen agent's episodes, many at a time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.utils import EzPickle
from torch import Tensor

from ._bookmark import interrupt
from ._copies import copy_of
from ._driver import Driver, VectorDriver, bodies_of, core_of, driver_for, on_host, stacked
from ._pilot import Pilot

EPISODE_LIMIT = 10_000  # steps, for an env with no time limit of its own
COPIES, REBUILT_COPIES = 50, 10  # envs played side by side; fewer where each copy builds a simulator anew
VERDICTS = "success", "is_success"  # the names under which an env gives its own


class Episode(NamedTuple):
    total: float  # the return
    success: bool | None  # None if the env gave no verdict, and the episode had no ending that paid


def play(pilot: Pilot, env: Any, twin: Any, episodes: int, seed: int) -> list[Episode]:
    """Episode i is seeded with ``seed + i``. They are played in ``twin``, or with None in the env itself."""
    if twin is None:
        interrupt(env)
    played: list[Episode] = []
    with ExitStack() as closing:
        bodies: _Vector | _Copies
        if bodies_of(env) is None:
            bodies = _Copies(pilot, env if twin is None else twin, twin is not None)
            closing.callback(bodies.close)
        else:
            bodies = _Vector(pilot, env if twin is None else twin)
        while (left := episodes - len(played)) > 0:
            played += _round(pilot, bodies, bodies.reset(seed + len(played), int(min(left, pilot.width))))
    return played


def _round(pilot: Pilot, bodies: _Vector | _Copies, going: np.ndarray) -> Iterator[Episode]:
    """One episode for each body that is going. An ending pays if no other step of it paid as much."""
    playing, (totals, best), verdicts = going, np.zeros((2, len(going))), np.full(len(going), np.nan)
    pilot.begin(len(going))
    for _ in range(EPISODE_LIMIT):
        rewards, terminated, truncated, verdict = bodies.step(pilot.act(*bodies.seen(), going)[0], going)
        totals += np.where(going, rewards, 0.0)
        verdicts = np.where(going, np.fmax(verdicts, verdict), verdicts)
        verdicts[going & np.isnan(verdicts) & (terminated > 0) & (rewards > best)] = 1.0
        best = np.maximum(best, rewards)
        if not (going := going & (terminated + truncated == 0)).any():
            break
    for total, verdict in zip(totals[playing].tolist(), verdicts[playing].tolist(), strict=True):
        yield Episode(total, None if np.isnan(verdict) else verdict > 0)


class _Vector:
    def __init__(self, pilot: Pilot, env: Any) -> None:
        driver = driver_for(pilot.agent, env)
        assert isinstance(driver, VectorDriver)
        self.driver = driver

    def reset(self, seed: int, wanted: int) -> np.ndarray:
        self.driver.reset(seed)
        return np.arange(self.driver.bodies) < wanted

    def seen(self) -> tuple[Any, Tensor | None]:
        return self.driver.observation, self.driver.goal

    def step(self, actions: Tensor, going: np.ndarray) -> np.ndarray:
        """The rewards, terminations, truncations and verdicts, as four rows."""
        tick = self.driver.step(actions)
        verdicts = np.fmax(*(self.driver.verdicts(tick, name) for name in VERDICTS))
        return np.array([*(on_host(column).reshape(-1) for column in tick[1:4]), verdicts], float)


class _Copies:
    """Copies of a one-body env. Each is taken from the last after its reset, so that the episodes
    differ even in an env that passes over its seed."""

    def __init__(self, pilot: Pilot, env: Any, copyable: bool) -> None:
        self.agent, self.envs, self._given = pilot.agent, [env], env
        self._rebuilt = isinstance(core_of(env), EzPickle)
        alone = not copyable or getattr(env, "render_mode", None) == "human"
        self._width = 1 if alone else REBUILT_COPIES if self._rebuilt else COPIES

    def reset(self, seed: int, wanted: int) -> np.ndarray:
        if not self._rebuilt:
            self.close(keep=1)
        self._drivers: list[Driver] = []
        for row in range(min(wanted, self._width)):
            if row == len(self.envs):
                if (twin := copy_of(self.envs[-1])) is None:
                    break
                self.envs.append(twin)
            if self._width > 1:
                self.envs[row].action_space.seed(seed + row)  # OGBench's reset draws actions from it
            self._drivers.append(Driver(self.agent, self.envs[row]))
            self._drivers[row].reset(seed + row)
        self._seen = [driver.observation for driver in self._drivers]
        return np.ones(len(self._drivers), bool)

    def seen(self) -> tuple[Any, Tensor | None]:
        goals = [driver.goal for driver in self._drivers if driver.goal is not None]
        if 0 < len(goals) < len(self._drivers):
            raise ValueError(
                'the env gives info["goal"] in some episodes and not in others: give it in each reset'
            )
        return stacked(self._seen), torch.stack(goals) if goals else None

    def step(self, actions: Tensor, going: np.ndarray) -> np.ndarray:
        table = np.zeros((4, len(going)))
        for row in np.flatnonzero(going):
            tick = self._drivers[row].step(actions[row])
            verdict = next((tick.info[name] for name in VERDICTS if tick.info.get(name) is not None), None)
            table[:, row] = (
                tick.reward,
                bool(tick.terminated),
                bool(tick.truncated),
                np.nan if verdict is None else bool(verdict),
            )
            self._seen[row] = tick.observation
        return table

    def close(self, keep: int = 0) -> None:
        """Close the copies made here, but for so many of the latest."""
        while len(self.envs) > keep:
            if (env := self.envs.pop(0)) is not self._given:
                env.close()
