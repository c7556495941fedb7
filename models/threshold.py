"""The paper's routes: fewest hops over the edges whose affordance passes a self-regulating threshold."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from random import Random

import torch
from torch import Tensor

from hebbgraph import WavePathfinder
from hebbgraph.graph import Edges

from .routing import Routing
from .segraph import Segraph
from .trip import Trip

RATE = 0.1  # β
RISE, FALL = 0.1, 0.5  # λ⁺ and λ⁻


@dataclass
class Threshold:
    """The paper's Λ, and the running average that eval mode starts from."""

    level: float = 0.0  # τ
    before: float = 0.0  # τ₀, the level before the present run of pathing failures
    rise: float = 0.0  # Δ⁺
    fall: float = 0.01  # Δ⁻
    failures: int = 0  # κ
    average: float = 0.0

    def nudge(self, amount: float, rng: Random) -> None:
        self.level = max(0.0, self.level + rng.uniform(0, 2) * amount)


class ThresholdRouting(Routing):
    """A failed move raises the threshold, and a failure to find a path lowers it."""

    def __init__(self, segraph: Segraph, planner: WavePathfinder) -> None:
        super().__init__(segraph, planner)
        self.state: Threshold = Threshold()
        self._trial = Threshold()

    def _threshold(self, trip: Trip) -> Threshold:
        return self.state if trip.learning else self._trial

    def affordance(self) -> Tensor:
        """Reliability times measure, for each slot."""
        return self.segraph.reliability() * self.segraph.measure()

    def reset(self, trip: Trip) -> None:
        self._trial = replace(self.state, level=self.state.average, failures=0)

    def edges(self, trip: Trip) -> Edges:
        edges = self.segraph.edges()
        usable = (self.affordance() >= self._threshold(trip).level) & edges.cost.isfinite()
        return edges._replace(cost=torch.where(usable, 1.0, math.inf))

    def path_found(self, trip: Trip) -> None:
        threshold = self._threshold(trip)
        threshold.average += 0.01 * (threshold.level - threshold.average)
        if threshold.failures:
            threshold.fall += RATE * (FALL * (threshold.before - threshold.level) - threshold.fall)
            threshold.failures = 0

    def crossed(self, trip: Trip, slot: int, success: bool, rng: Random) -> None:
        if not success:
            threshold = self._threshold(trip)
            margin = max(0.0, self.affordance()[slot].item() - threshold.level)
            threshold.rise += RATE * (RISE * margin - threshold.rise)
            threshold.nudge(threshold.rise, rng)

    def give_way(self, trip: Trip, rng: Random) -> bool:
        threshold = self._threshold(trip)
        opened = bool(trip.inhibited) or threshold.level > 0
        trip.inhibited.clear()
        if not threshold.failures:
            threshold.before = threshold.level
        threshold.failures += 1
        affordance = self.affordance()
        shut = (affordance < threshold.level) & self.segraph.edges().cost.isfinite()
        threshold.level = min(threshold.level, (affordance * shut).max().item()) if len(shut) else 0.0
        threshold.nudge(-threshold.failures * threshold.fall, rng)
        return opened
