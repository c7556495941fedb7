"""Choose an action by trying short plans on a model of the body.

Arrays have one plan to a column: plans are ``(legs, actuators, n)`` and paths ``(steps, dim, n)``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...body.frame import Body, action_reach, rest_action
from ...body.spaces import Spaces
from ...body.vectors import Matrix, Point
from .snapshot import Snapshot

PLANS = 64  # tried in each round
ELITE = 4  # the best of them, about whose mean half of the next round is drawn
STRAY = 0.5  # the cost of straying from the straight line, against that of being as far from the target
CREEP = 0.03  # a predicted step shorter than this, in units, is taken for standing still
THRIFT = 0.02  # the squared miss, in units, that a drifting body accepts to save a step of full effort


class Horizon(NamedTuple):
    """The shape of a plan."""

    legs: int  # its actions
    hold: int  # the steps that each lasts
    commitment: int  # the steps taken before planning again

    @classmethod
    def of(cls, body: Body, plain: bool) -> Horizon:
        """One step where nothing carries over to the next, else time enough to turn or to brake."""
        if body.drifts:
            return cls(8, 2, 4)
        hold = 1 + round(2 * body.inertia**8)
        return cls(1, 1, 1) if plain else cls(6, hold, max(2, hold))

    @property
    def steps(self) -> int:
        return self.legs * self.hold


class Choice(NamedTuple):
    """The best plan found."""

    plan: Matrix  # an action for each leg, scaled to lie between -1 and 1
    steps: Matrix  # the motion expected of each step, in units; a drifting body's end where it lands


class Lookahead:
    """The cross-entropy method on a fixed set of draws, so that it needs no random stream."""

    def __init__(self, spaces: Spaces, body: Body, plain: bool) -> None:
        self.body, self.horizon = body, Horizon.of(body, plain)
        rest, reach = np.array(rest_action(spaces)), np.array(action_reach(spaces))
        low = np.where(np.isfinite(spaces.action_low), spaces.action_low, rest - reach)
        high = np.where(np.isfinite(spaces.action_high), spaces.action_high, rest + reach)
        self.middle, self.half = _column((low + high) / 2), _column((high - low) / 2)
        self.rest = _column((2 * rest - low - high) / (high - low).clip(1e-30))
        self.scale = _column(body.scale)
        rng, shape = np.random.default_rng(0), (self.horizon.legs, len(low), PLANS)
        rounds = min(max(1, len(low) - 1), 5)  # more actuators take more rounds
        self.guesses = _guesses(shape, 1.0 if plain or body.drifts else 3.0, rng)
        width = 0.2 * rounds**0.5 if plain or body.drifts else 0.4
        self.nudges = [_nudges(shape, width * 0.6**index, rng) for index in range(rounds)]
        steps = self.horizon.steps  # later steps count for less, since they will be planned again
        self.straying = (STRAY * steps * 0.7 ** np.arange(steps)).astype(np.float32)

    def action(self, shares: Point) -> Point:
        """One leg of a plan in the action space's own units."""
        return (self.middle[:, 0] + self.half[:, 0] * shares).tolist()

    def choose(self, model: Snapshot, sensed: Point, echo: Point, ends: Matrix, last: Matrix) -> Choice:
        """Plan a move between two ``ends``, which are in units and measured from the present state.

        ``last`` is what remains of the plan before.
        """
        past = _column([0.0] * model.sizes.seen + echo + [0.0] * len(self.half))
        plans, (start, target) = self.guesses, _column(ends)
        if len(last) > 1:
            plans = np.concatenate([_column(last), plans[..., 1:]], 2)
        with np.errstate(all="ignore"):  # a poor model may overflow, and such plans sort last
            predict = model.near(sensed)
            for nudges in [*self.nudges, None]:
                steps = self._steps(predict, past, plans)
                if self.body.drifts:
                    landings = self._landing_costs(steps.cumsum(0), target, plans)
                    order = landings.min(0).argsort(kind="stable")
                    steps = steps[: 1 + landings[:, order[0]].argmin()]
                else:
                    order = self._costs(steps.cumsum(0), start, target).argsort(kind="stable")
                if nudges is not None:
                    plans = _about(plans[..., order[:ELITE]], nudges)
        return Choice(plans[..., order[0]].tolist(), steps[..., order[0]].tolist())

    def _steps(
        self, predict: Callable[[np.ndarray], np.ndarray], past: np.ndarray, plans: np.ndarray
    ) -> np.ndarray:
        """The motion, in units, that each step of each plan would cause."""
        dim, actuators, causes = len(self.scale), len(self.half), past.repeat(PLANS, 1)
        seen, moved = causes[: -dim - 2 * actuators], causes[-dim - 2 * actuators : -2 * actuators]
        before, action = causes[-2 * actuators : -actuators], causes[-actuators:]
        steps = np.empty((self.horizon.steps, dim, PLANS), np.float32)
        actions = self.middle + self.half * plans
        for index, step in enumerate(steps):
            action[:] = actions[index // self.horizon.hold]
            effects = predict(causes)
            step[:] = moved[:] = effects[:dim]
            seen += effects[dim:]
            before[:] = action
        steps /= self.scale
        if len(steps) > 1 and not (self.body.inertia or self.body.drifts):
            steps *= (_lengths(steps) > CREEP)[:, None]  # or it would wait for the model's error to carry it
        return steps

    def _costs(self, paths: np.ndarray, start: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The distance left after each step, and a charge for leaving the line that the segraph knows."""
        left = _lengths(paths - target)
        if len(paths) > 1 and not self.body.inertia:  # it can stop at once, where it comes closest
            left = np.minimum.accumulate(left)
        line, offsets = target - start, paths - start
        feet = np.maximum(line.T @ offsets / (line.T @ line + 1e-12), 0)
        return left.sum(0) + self.straying @ _lengths(offsets - feet * line)

    def _landing_costs(self, paths: np.ndarray, target: np.ndarray, plans: np.ndarray) -> np.ndarray:
        """For a body that can only pass through a target: miss and effort, were it to end at each step."""
        efforts = np.square(plans - self.rest).sum(1).repeat(self.horizon.hold, 0) + 0.1
        return np.square(paths - target).sum(1) + THRIFT * efforts.cumsum(0)


def _column(values: Point | Matrix | np.ndarray) -> np.ndarray:
    return np.array(values, np.float32)[..., None]


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt((vectors * vectors).sum(1))


def _guesses(shape: tuple[int, int, int], boldness: float, rng: np.random.Generator) -> np.ndarray:
    """Plans of one action and then another. A ``boldness`` above 1 puts many of them at the bounds."""
    legs, actuators, count = shape
    strata = rng.permuted(np.tile(np.linspace(-boldness, boldness, count), (2 * actuators, 1)), axis=1)
    first, second = np.split(strata, 2)
    plans = np.where(np.arange(legs)[:, None, None] <= np.arange(count) % legs, first, second)
    return plans.clip(-1, 1).astype(np.float32)


def _nudges(shape: tuple[int, int, int], width: float, rng: np.random.Generator) -> np.ndarray:
    """Changes to a plan, large and small. The first two change nothing."""
    nudges = rng.normal(size=shape) * rng.uniform(0, 2 * width, shape[2])
    if shape[0] > 1:
        nudges *= rng.random(shape) < 0.4
    nudges[..., :2] = 0
    return nudges.astype(np.float32)


def _about(elite: np.ndarray, nudges: np.ndarray) -> np.ndarray:
    """Plans near the best one, alternating with plans near the mean of the best few."""
    plans = nudges.copy()
    plans[..., ::2] += elite[..., :1]
    plans[..., 1::2] += elite.sum(2, keepdims=True) / ELITE
    return np.minimum(np.maximum(plans, -1), 1)
